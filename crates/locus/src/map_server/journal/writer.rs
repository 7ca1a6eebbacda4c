//! The thread that writes the journal.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant, SystemTime};

use locus_map_server::Saved;

use super::format;

/// How often the file is flushed to the disk, and its time is set to show that the server is alive.
const TICK: Duration = Duration::from_secs(1);

pub(super) enum Job {
    /// Appends changes, and then sends the Map-Notifies that have waited for that.
    Append(Vec<Saved>, Box<dyn FnOnce() + Send>),
    /// Starts a file that is to take the journal's place. Changes go to both meanwhile.
    BeginRewrite,
    Page(Vec<Saved>),
    FinishRewrite,
}

/// What the server's thread sees of the writer.
#[derive(Default)]
pub(super) struct Progress {
    /// How many jobs are not yet done.
    pub(super) backlog: AtomicUsize,
    /// Whether something has not been written.
    pub(super) has_failed: AtomicBool,
}

pub(super) struct Writer {
    path: PathBuf,
    current: Option<File>,
    next: Option<File>,
    is_flushed: bool,
    has_warned: bool,
    progress: Arc<Progress>,
}

impl Writer {
    pub(super) fn new(path: PathBuf, progress: Arc<Progress>) -> Self {
        // The last run may have ended in the middle of a line.
        let current = File::options().append(true).open(&path).ok();
        let current = current.filter(|file| { file }.write_all(b"\n").is_ok());
        Self { path, current, next: None, is_flushed: false, has_warned: false, progress }
    }

    /// Works until the sender is dropped.
    pub(super) fn run(mut self, jobs: &Receiver<Job>) {
        let mut next_tick = Instant::now() + TICK;
        loop {
            match jobs.recv_timeout(next_tick.saturating_duration_since(Instant::now())) {
                Ok(job) => {
                    let result = self.work(job);
                    self.note(result);
                    self.progress.backlog.fetch_sub(1, Ordering::Release);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return self.tick(),
            }
            if Instant::now() >= next_tick {
                self.tick();
                next_tick = Instant::now() + TICK;
            }
        }
    }

    fn work(&mut self, job: Job) -> io::Result<()> {
        let (folder, new) =
            (self.path.parent().unwrap_or(&self.path), self.path.with_extension("new"));
        match job {
            Job::Append(items, then) => {
                let lines = format::lines(&items);
                let written = [&mut self.current, &mut self.next].map(|file| append(file, &lines));
                self.is_flushed = false;
                then();
                written.into_iter().collect()
            }
            Job::BeginRewrite => {
                self.next = None;
                fs::create_dir_all(folder)?;
                self.next = Some(File::create(new)?);
                append(&mut self.next, format::HEADER)
            }
            Job::Page(items) => append(&mut self.next, &format::lines(&items)),
            Job::FinishRewrite => {
                let Some(file) = self.next.take() else { return Ok(()) };
                file.sync_all()?;
                fs::rename(new, &self.path)?;
                (self.current, self.has_warned) = (Some(file), false);
                File::open(folder)?.sync_all()
            }
        }
    }

    fn tick(&mut self) {
        let Some(file) = &self.current else { return };
        // Only the file's owner may do that. Without it, the next run takes longer to trust what it has.
        let _ = file.set_modified(SystemTime::now());
        if !std::mem::replace(&mut self.is_flushed, true) {
            self.note(file.sync_data());
        }
    }

    fn note(&mut self, result: io::Result<()>) {
        let Err(error) = result else { return };
        // On a full disk, half a file would keep the smaller ones from being saved.
        self.next = None;
        let _ = fs::remove_file(self.path.with_extension("new"));
        self.progress.has_failed.store(true, Ordering::Relaxed);
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "cannot save {}: {error}; set `state_dir` to a writable folder",
                self.path.display()
            );
        }
    }
}

/// Closes the file if that fails, since it may end in half a line.
fn append(file: &mut Option<File>, lines: &[u8]) -> io::Result<()> {
    file.as_mut().map_or(Ok(()), |open| open.write_all(lines)).inspect_err(|_| *file = None)
}
