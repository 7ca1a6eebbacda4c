//! Building metrics at scrape time, from counts that are kept elsewhere.

use prometheus::core::Collector;
use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result};

/// A sample. Prometheus takes every one as a float.
pub(crate) trait Number: Copy {
    fn get(self) -> f64;
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Number for $type {
            fn get(self) -> f64 {
                self as f64
            }
        }
    )*};
}
numbers!(u8, u16, u32, u64, usize, f64);

/// The metrics of one scrape. As Prometheus has it, a name that ends in `_total` is a counter's.
#[derive(Default)]
pub(crate) struct Scrape(pub(super) Registry);

impl Scrape {
    /// Adds a metric without labels.
    pub(crate) fn single(&self, name: &str, help: &str, value: impl Number) -> Result<()> {
        self.add(name, help, [], [([""; 0], value)])
    }

    /// Adds a metric with one label.
    pub(crate) fn labelled<S: AsRef<str> + std::fmt::Debug>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (S, impl Number)>,
    ) -> Result<()> {
        self.add(name, help, [label], samples.into_iter().map(|(value, sample)| ([value], sample)))
    }

    /// Adds a metric that keeps its own counts.
    pub(crate) fn include(&self, metric: impl Collector + 'static) -> Result<()> {
        self.0.register(Box::new(metric))
    }

    pub(crate) fn add<S: AsRef<str> + std::fmt::Debug, const N: usize>(
        &self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([S; N], impl Number)>,
    ) -> Result<()> {
        let (options, samples) = (Opts::new(name, help), samples.into_iter());
        if name.ends_with("_total") {
            let metric = CounterVec::new(options, &labels)?;
            samples
                .for_each(|(values, count)| metric.with_label_values(&values).inc_by(count.get()));
            self.include(metric)
        } else {
            let metric = GaugeVec::new(options, &labels)?;
            samples.for_each(|(values, level)| metric.with_label_values(&values).set(level.get()));
            self.include(metric)
        }
    }
}
