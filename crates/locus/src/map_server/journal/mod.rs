//! Keeps the registrations and subscriptions on disk, without making requests wait for the disk.
//!
//! Changes are appended to a file. When most of that is out of date, or a write has been lost, the
//! server's thread hands over its state a page at a time, between requests, for a new file.

mod format;
#[cfg(test)]
mod tests;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_map_server::{MapServer, Saved, SavedCursor};

use self::writer::{Job, Progress, Writer};

const FILE: &str = "registrations.journal";
/// The most jobs that wait for the disk. Changes beyond that are left to the next rewrite.
const MAX_BACKLOG: usize = 4096;
const PAGE: usize = 256;
/// Pages are handed over while the backlog is shorter than this.
const PAGES_AHEAD: usize = 4;
/// The file is rewritten when it has this many lines more than twice those that it needs.
const SLACK: usize = 4096;
/// Between a failure and the next try.
const PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Journal {
    jobs: SyncSender<Job>,
    writer: JoinHandle<()>,
    progress: Arc<Progress>,
    lines: usize,
    /// How far a rewrite has come.
    cursor: Option<SavedCursor>,
    /// When the next is due, if the file lacks something.
    repair_at: Option<Instant>,
}

impl Journal {
    /// Gives the server what an earlier run has saved in `folder`.
    pub(super) fn open(folder: &Path, server: &mut MapServer) -> Result<Self> {
        let path = folder.join(FILE);
        if let Some(contents) = format::read(&path)? {
            let refused = server.restore(Instant::now(), contents.saved, contents.downtime);
            let (prefixes, subscriptions) = server.sizes();
            tracing::info!(prefixes, subscriptions, no_longer_allowed = refused, "restored");
        }
        let (progress, (jobs, receiver)) = (Arc::default(), mpsc::sync_channel(MAX_BACKLOG));
        let writer = Writer::new(path, Arc::clone(&progress));
        let writer =
            thread::Builder::new().name("journal".into()).spawn(move || writer.run(&receiver))?;
        let now = Instant::now();
        let mut journal =
            Self { jobs, writer, progress, lines: 0, cursor: None, repair_at: Some(now) };
        // A server without a file has nothing to hand over, so it has one before its first change.
        journal.rewrite(now, server);
        Ok(journal)
    }

    /// Whether all that has been handed over is written.
    pub(super) fn is_idle(&self) -> bool {
        self.backlog() == 0
    }

    pub(super) fn is_rewriting(&self) -> bool {
        self.cursor.is_some()
    }

    fn backlog(&self) -> usize {
        self.progress.backlog.load(Ordering::Acquire)
    }

    /// Has changes written, and calls `then` when they are or cannot be.
    pub(super) fn append(&mut self, changes: Vec<Saved>, then: impl FnOnce() + Send + 'static) {
        if self.backlog() >= MAX_BACKLOG {
            self.progress.has_failed.fetch_or(!changes.is_empty(), Ordering::Relaxed);
            return then();
        }
        self.lines += changes.len();
        self.submit(Job::Append(changes, Box::new(then)));
    }

    fn submit(&self, job: Job) {
        self.progress.backlog.fetch_add(1, Ordering::Relaxed);
        self.jobs.send(job).expect("the writer outlives its queue");
    }

    /// Takes the next step of a rewrite, if one is under way or due.
    pub(super) fn rewrite(&mut self, now: Instant, server: &MapServer) {
        if self.progress.has_failed.swap(false, Ordering::Relaxed) {
            self.cursor = None;
            self.repair_at.get_or_insert(now + PAUSE);
        }
        if self.backlog() >= PAGES_AHEAD {
            return;
        }
        let (prefixes, subscriptions) = server.sizes();
        let is_long = self.lines > 2 * (prefixes + subscriptions) + SLACK;
        if self.cursor.is_none() && self.repair_at.map_or(is_long, |at| now >= at) {
            (self.cursor, self.repair_at, self.lines) = (Some(SavedCursor::default()), None, 0);
            self.submit(Job::BeginRewrite);
        }
        let Some(cursor) = &mut self.cursor else { return };
        let page = server.saved_page(cursor, PAGE);
        let is_last = page.len() < PAGE;
        self.lines += page.len();
        self.submit(Job::Page(page));
        if is_last {
            self.cursor = None;
            self.submit(Job::FinishRewrite);
        }
    }

    /// Writes what is left.
    pub(super) fn close(mut self, server: &mut MapServer) {
        self.append(server.take_unsaved(), || ());
        self.await_writer();
        let now = Instant::now();
        if self.progress.has_failed.swap(false, Ordering::Relaxed) || self.repair_at.is_some() {
            (self.cursor, self.repair_at) = (None, Some(now));
        }
        self.rewrite(now, server);
        while self.is_rewriting() {
            self.await_writer();
            self.rewrite(now, server);
        }
        drop(self.jobs);
        let _ = self.writer.join();
    }

    fn await_writer(&self) {
        while !self.is_idle() {
            thread::sleep(Duration::from_micros(200));
        }
    }
}
