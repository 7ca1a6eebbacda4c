//! The log: one line an event on standard error, as text or JSON, at a limited rate.

use std::collections::HashMap;
use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use clap::{Args, ValueEnum};
use locus_config::Loaded;
use locus_timing::RateLimit;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

/// For each statement that logs, so that a flood of one kind of line hides no other.
const LINES_PER_SECOND: u32 = 5;
const BURST: u32 = 50;

static IS_JSON: AtomicBool = AtomicBool::new(false);
static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

#[derive(Args)]
pub(crate) struct Options {
    /// The form of each log line
    #[arg(long, env = "LOCUS_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    log_format: Format,
    /// The least that is logged: error, warn or info
    #[arg(long, env = "LOCUS_LOG_LEVEL", default_value = "info", value_name = "LEVEL")]
    log_level: LevelFilter,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

pub(crate) fn start(&Options { log_format, log_level }: &Options) {
    IS_JSON.store(log_format == Format::Json, Relaxed);
    let lines =
        tracing_subscriber::fmt::layer().with_target(false).with_writer(|| OneLine(io::stderr()));
    let lines = match log_format {
        Format::Text => lines.boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(Throttle::default()).with(log_level).init();
}

/// Logs the warnings about a file.
pub(crate) fn accept<T>(Loaded { config, warnings }: Loaded<T>) -> T {
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    config
}

/// Reports the error that ends the program.
pub(crate) fn fatal(error: &anyhow::Error) {
    if IS_JSON.load(Relaxed) {
        tracing::error!("{error:#}");
    } else {
        let message = format!("{error:#}");
        eprintln!("error: {}", Vec::from_iter(message.lines().map(escape)).join("\n"));
    }
}

/// How many lines the rate has left out.
pub(crate) fn suppressed() -> u64 {
    SUPPRESSED.load(Relaxed)
}

/// Spells out control characters, so that no text can forge a line or steer a terminal.
pub(crate) fn escape(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default())
        } else {
            escaped.push(character)
        }
    }
    escaped
}

/// Takes one whole event in each write.
struct OneLine<W>(W);

impl<W: Write> Write for OneLine<W> {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = escape(&String::from_utf8_lossy(event).trim_end().replace("\n  fix:", "; fix:"));
        // A log that is gone must not take the router with it.
        let _ = self.0.write_all((line + "\n").as_bytes());
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[derive(Default)]
struct Throttle(Mutex<HashMap<Identifier, RateLimit>>);

impl<S: Subscriber> Layer<S> for Throttle {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let mut limits = self.0.lock().expect("a panic aborts");
        let limit = limits.entry(event.metadata().callsite());
        let is_allowed =
            limit.or_insert(RateLimit::per_second(LINES_PER_SECOND, BURST)).allow(Instant::now());
        SUPPRESSED.fetch_add((!is_allowed).into(), Relaxed);
        is_allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_one_line_without_control_characters() {
        let mut line = OneLine(Vec::new());
        line.write_all(b"from \x1b[2Jthe\nnetwork\r\n  fix: none\n").unwrap();
        assert_eq!(line.0, b"from \\u{1b}[2Jthe\\nnetwork\\r; fix: none\n");
    }
}
