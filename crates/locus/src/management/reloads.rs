//! How reloads have gone.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::Scrape;

#[derive(Default)]
pub(crate) struct Reloads {
    applied: AtomicU64,
    refused: AtomicU64,
    was_last_refused: AtomicBool,
}

impl Reloads {
    /// Counts and logs one.
    pub(crate) fn note<T>(&self, outcome: &anyhow::Result<T>) {
        self.was_last_refused.store(outcome.is_err(), Relaxed);
        if outcome.is_ok() { &self.applied } else { &self.refused }.fetch_add(1, Relaxed);
        match outcome {
            Ok(_) => tracing::info!("reloaded"),
            Err(error) => tracing::error!("not reloaded: {error:#}"),
        }
    }

    pub(crate) fn applied(&self) -> u64 {
        self.applied.load(Relaxed)
    }

    pub(crate) fn collect(&self, scrape: &Scrape) -> prometheus::Result<()> {
        let counts =
            [("applied", self.applied.load(Relaxed)), ("refused", self.refused.load(Relaxed))];
        scrape.labelled(
            "locus_reloads_total",
            "Reloads of the configuration.",
            "result",
            counts,
        )?;
        let is_current = u8::from(!self.was_last_refused.load(Relaxed));
        scrape.single(
            "locus_last_reload_successful",
            "0 while the last reload was refused.",
            is_current,
        )
    }
}
