//! The results, as they are printed and as JSON.

use std::fs;
use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::chart;

/// The middle and the ends of some measurements.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Spread {
    pub(crate) median: f64,
    least: f64,
    most: f64,
}

impl Spread {
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let mut values = Vec::from_iter(values);
        values.sort_by(f64::total_cmp);
        let [median, least, most] = [values.len() / 2, 0, values.len() - 1].map(|at| values[at]);
        Self { median, least, most }
    }

    /// Of the ratios within each round.
    pub(crate) fn of_ratios(rates: &[f64], others: &[f64]) -> Self {
        Self::of(rates.iter().zip(others).map(|(rate, other)| rate / other))
    }
}

/// One kind of forwarding, against testpmd.
#[derive(Serialize)]
pub(crate) struct Share {
    pub(crate) work: &'static str,
    pub(crate) locus_mpps: f64,
    pub(crate) testpmd_mpps: f64,
    pub(crate) locus: Spread,
    pub(crate) vpp: Option<Spread>,
    pub(crate) locus_over_vpp: Option<Spread>,
    pub(crate) target: Option<f64>,
    pub(crate) target_over_vpp: Option<f64>,
    /// Why VPP is left out of a run that has it.
    pub(crate) without_vpp: Option<&'static str>,
}

#[derive(Serialize)]
struct Figure {
    what: String,
    unit: &'static str,
    #[serde(flatten)]
    value: Spread,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<f64>,
}

#[derive(Default, Serialize)]
pub(crate) struct Report {
    forwarding: Vec<Share>,
    figures: Vec<Figure>,
}

impl Report {
    pub(crate) fn add_share(&mut self, share: Share) {
        let Share { work, locus_mpps, testpmd_mpps, .. } = share;
        let Spread { median, least, most } = share.locus;
        let notes = [
            note("target", share.target),
            note("VPP", share.vpp.map(|it| it.median)),
            note("Locus over VPP", share.locus_over_vpp.map(|it| it.median)),
            note("target", share.target_over_vpp),
            share.without_vpp.map(|reason| format!("; no VPP, as {reason}")).unwrap_or_default(),
        ]
        .concat();
        println!(
            "{work:<58} {median:>8.2} of testpmd ({least:.2} to {most:.2}), {locus_mpps:.1} of {testpmd_mpps:.1} Mpps{notes}"
        );
        self.forwarding.push(share);
    }

    pub(crate) fn add(&mut self, what: impl Into<String>, unit: &'static str, value: Spread) {
        self.add_with_target(what, unit, value, None);
    }

    pub(crate) fn add_with_target(
        &mut self,
        what: impl Into<String>,
        unit: &'static str,
        value: Spread,
        target: Option<f64>,
    ) {
        let (what, Spread { median, least, most }) = (what.into(), value);
        let digits = if median < 10.0 && median.fract() != 0.0 { 2 } else { 0 };
        let range = if least == most {
            String::new()
        } else {
            format!(" ({least:.digits$} to {most:.digits$})")
        };
        println!("{what:<58} {median:>8.digits$} {unit}{range}{}", note("target", target));
        self.figures.push(Figure { what, unit, value, target });
    }

    pub(crate) fn write(&self, folder: &Path) -> Result<()> {
        fs::create_dir_all(folder)?;
        fs::write(folder.join("results.json"), serde_json::to_string_pretty(self)?)?;
        fs::write(folder.join("forwarding.svg"), chart::draw(&self.forwarding)?)?;
        println!("\nresults.json and forwarding.svg are in {}", folder.display());
        Ok(())
    }
}

/// The end of a line, if there is such a value.
fn note(name: &str, value: Option<f64>) -> String {
    value.map(|value| format!("; {name} {value:.2}")).unwrap_or_default()
}
