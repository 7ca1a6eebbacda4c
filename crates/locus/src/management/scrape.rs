//! Building metrics at scrape time, from counts that are kept elsewhere.

use prometheus::{IntCounterVec, IntGaugeVec, Opts, Registry, Result};

/// The metrics of one scrape. As Prometheus has it, a name that ends in `_total` is a counter's.
#[derive(Default)]
pub(crate) struct Scrape(pub(super) Registry);

impl Scrape {
    /// Adds a metric without labels.
    pub(crate) fn single(&self, name: &str, help: &str, value: u64) -> Result<()> {
        self.add(name, help, [], [([""; 0], value)])
    }

    /// Adds a metric with one label.
    pub(crate) fn labelled<S: AsRef<str> + std::fmt::Debug>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (S, u64)>,
    ) -> Result<()> {
        self.add(name, help, [label], samples.into_iter().map(|(value, sample)| ([value], sample)))
    }

    fn add<S: AsRef<str> + std::fmt::Debug, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([S; N], u64)>,
    ) -> Result<()> {
        let (options, samples) = (Opts::new(name, help), samples.into_iter());
        if name.ends_with("_total") {
            let metric = IntCounterVec::new(options, &labels)?;
            samples.for_each(|(values, count)| metric.with_label_values(&values).inc_by(count));
            self.0.register(Box::new(metric))
        } else {
            let metric = IntGaugeVec::new(options, &labels)?;
            samples.for_each(|(values, level)| metric.with_label_values(&values).set(level as i64));
            self.0.register(Box::new(metric))
        }
    }
}
