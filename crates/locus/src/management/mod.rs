//! The management thread: `/metrics` and `/healthz`.
//!
//! It only reads what other threads publish, so no client can delay them.

mod health;
mod http;
mod router_status;
mod scrape;

pub(crate) use health::Heartbeat;
pub(crate) use http::{bind, serve};
pub(crate) use router_status::{RouterStatus, WorkerStatus};
pub(crate) use scrape::Scrape;

/// What the management thread reports on.
pub(crate) trait Status: Send + Sync + 'static {
    /// Adds the current metrics.
    fn collect(&self, scrape: &Scrape) -> prometheus::Result<()>;

    /// The threads that must keep running, by name.
    fn heartbeats(&self) -> Vec<(String, &Heartbeat)>;
}
