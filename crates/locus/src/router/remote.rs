//! How other threads have things done to the control logic, which the control thread alone touches.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use locus_control::{CachedMapping, Control, Selection};
use locus_wire::EidPrefix;

/// About how many entries one call lists or changes, so that it is over in a millisecond or two.
pub(super) const CHUNK: usize = 512;

/// Changes wait while a stalled worker keeps so many bytes from being freed.
const PAUSING_BACKLOG: usize = 16 << 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(super) type Job = Box<dyn FnOnce(&mut Control, Instant) + Send>;

#[derive(Clone)]
pub(super) struct Remote(Arc<dyn Fn(Job) + Send + Sync>);

pub(super) fn channel() -> (Remote, Receiver<Job>) {
    let (sender, jobs) = mpsc::channel();
    (Remote::new(move |job| drop(sender.send(job))), jobs)
}

impl Remote {
    /// `submit` has a job done, or drops it if the router is stopping.
    pub(super) fn new(submit: impl Fn(Job) + Send + Sync + 'static) -> Self {
        Self(Arc::new(submit))
    }

    /// Waits until the control thread has done `job`. Each caller so has one job in the queue at most.
    pub(super) fn call<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Control, Instant) -> T + Send + 'static,
    ) -> Result<T> {
        let (done, result) = mpsc::sync_channel(1);
        self.0(Box::new(move |control, now| drop(done.send(job(control, now)))));
        result.recv().ok().context("the router is stopping")
    }

    /// Does `job` for each item, a chunk at a time.
    pub(super) fn call_each<T: Send + 'static>(
        &self,
        items: impl IntoIterator<Item = T>,
        job: fn(&mut Control, Instant, T),
    ) -> Result<()> {
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            await_readers();
            let chunk: Vec<_> = items.by_ref().take(CHUNK).collect();
            self.call(move |control, now| chunk.into_iter().for_each(|it| job(control, now, it)))?;
        }
        Ok(())
    }

    /// The Map-Cache in order of its keys, or just the provisioned entries.
    pub(super) fn entries(
        &self,
        with_learned: bool,
    ) -> impl Iterator<Item = Result<CachedMapping>> {
        let mut cursor: Option<Option<EidPrefix>> = Some(None);
        let pages = std::iter::from_fn(move || {
            let after = cursor.take()?;
            let selection =
                move || Selection { after, count: CHUNK, with_learned, ..Selection::ALL };
            Some(
                match self.call(move |control, now| control.inspect().map_cache(now, selection())) {
                    Ok((page, next)) => {
                        cursor = next.map(Some);
                        page.into_iter().map(Ok).collect()
                    }
                    Err(error) => vec![Err(error)],
                },
            )
        });
        pages.flatten()
    }
}

/// A change that is half made cannot be refused, and all others queue behind it. So this does not wait for good.
fn await_readers() {
    let (began, mut has_warned) = (Instant::now(), false);
    while locus_tables::backlog() > PAUSING_BACKLOG {
        if began.elapsed() > LONGEST_PAUSE {
            super::exit_at_once(&anyhow!(
                "a stalled worker has held up a change for {LONGEST_PAUSE:?}"
            ));
        }
        if began.elapsed() > LONGEST_PAUSE / 10 && !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("changes wait for a stalled worker");
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
