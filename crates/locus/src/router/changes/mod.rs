//! The thread that makes the operator's changes: reloads, drains and `locus map-cache`. It reads files, waits for
//! the disk and works out differences, so that the control thread never has to, and hands them over in small pieces.

mod load;
mod provision;
mod reload;
mod show_config;

use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use locus_config::{Config, Diagnostic, Loaded};
use locus_control::versions::{Change, DatabaseSnapshot, Millis, Outcome, VersionedDatabase};
use locus_control::{PortFacts, Station};
use locus_wire::Rloc;

use super::kernel::Kernel;
use super::remote::Remote;
use super::saved_map_cache::SaveRequest;
use super::status::RouterStatus;
use crate::management::protocol::Request;
use crate::management::{Page, Query, Reply};
use crate::rows;
use crate::state::{StateFile, unix_time};

/// A long list of changes is cut short in the log.
const MAX_LOGGED: usize = 20;
/// How long a change waits for the neighbours that it is about to use.
const NEIGHBOR_TIMEOUT: Duration = Duration::from_millis(500);

/// What the change thread is asked for.
pub(super) enum Task {
    Request(Arc<Request>, Option<Reply>),
    ShowConfig(Query),
    /// Something has happened to the router that may change its mappings.
    Follow(Change),
    /// Have the Map-Cache saved with all changes so far, and make no more.
    Stop,
}

/// The database's versions, and their file.
pub(super) struct Versions {
    state: StateFile,
    database: VersionedDatabase,
    /// The wall clock is read once, so that a step in it cuts no TTL short.
    epoch: (Instant, Millis),
}

impl Versions {
    /// Brings the versions of the last run together with the configuration.
    pub(super) fn open(config: &Config) -> Result<Self> {
        let state = StateFile::new(&config.management.state_dir, "versions.json");
        let epoch = (Instant::now(), unix_time().as_millis() as Millis);
        let outcome = VersionedDatabase::start(epoch.1, config, state.load()?);
        outcome.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        save(&state, &outcome)?;
        Ok(Self { state, database: outcome.database, epoch })
    }

    fn now(&self) -> Millis {
        self.epoch.1 + self.epoch.0.elapsed().as_millis() as Millis
    }

    pub(super) fn snapshot(&self) -> DatabaseSnapshot {
        self.database.snapshot(self.now())
    }

    /// What a change would do.
    fn plan(&self, change: Change) -> Result<(Outcome, Page)> {
        let outcome = self.database.apply(self.now(), change)?;
        let page = Page {
            warnings: outcome.warnings.clone(),
            ..Page::whole(outcome.effects.iter().map(rows::effect))
        };
        Ok((outcome, page))
    }

    /// Nobody may hear of a version before this.
    fn commit(&mut self, outcome: Outcome) -> Result<()> {
        save(&self.state, &outcome)?;
        self.database = outcome.database;
        Ok(())
    }
}

fn save(state: &StateFile, outcome: &Outcome) -> Result<()> {
    let is_saved = !outcome.is_unsaved || state.save(outcome.database.history());
    ensure!(
        is_saved || !outcome.must_be_saved,
        "a new version or drain cannot be saved, so a restart would take it back\n  fix: make `state_dir` writable"
    );
    Ok(())
}

pub(super) struct ChangeThread {
    /// Gives the configuration for a reload.
    pub(super) read_config: Box<dyn Fn() -> Result<Loaded<Config>, Diagnostic> + Send>,
    /// What is in force, without the static mappings, which may be millions.
    pub(super) running: Arc<Config>,
    pub(super) ports: Vec<PortFacts>,
    pub(super) kernel: Kernel,
    pub(super) versions: Versions,
    pub(super) control: Remote,
    pub(super) saver: Sender<SaveRequest>,
    pub(super) status: Arc<RouterStatus>,
}

impl ChangeThread {
    /// It stops when the result is dropped.
    pub(super) fn spawn(mut self) -> Result<Sender<Task>> {
        let (tasks, waiting) = channel();
        let work = move || while waiting.recv().is_ok_and(|task| self.serve(task)) {};
        std::thread::Builder::new().name("changes".into()).spawn(work)?;
        Ok(tasks)
    }

    /// Returns whether to go on.
    pub(super) fn serve(&mut self, task: Task) -> bool {
        match task {
            Task::Stop => {
                let _ = self.saver.send(SaveRequest::Stop);
                return false;
            }
            Task::Follow(change) => {
                let outcome = self.change(change);
                outcome.err().inspect(|error| tracing::error!("not changed: {error:#}"));
            }
            Task::ShowConfig(Query { request, after, reply }) => {
                if let Request::Show(listing) = &*request {
                    reply.send(self.show_config(listing, &after));
                }
            }
            Task::Request(request, reply) => {
                let outcome = self.answer(&request);
                if let Some(reply) = reply {
                    reply.send(outcome);
                }
            }
        }
        true
    }

    fn answer(&mut self, request: &Request) -> Result<Page> {
        match request {
            Request::Reload { dry_run: true } => Ok(self.plan_reload()?.report),
            Request::Reload { dry_run: false } => {
                let outcome = self.plan_reload().and_then(|plan| self.reload(plan));
                self.status.reloads.note(&outcome);
                outcome
            }
            &Request::Drain(rloc) => self.change(Change::Drain(Rloc(rloc))),
            &Request::Undrain(rloc) => self.change(Change::Undrain(Rloc(rloc))),
            Request::Add(entries) => self.provision(|it| it.add(entries, provision::read_entry)),
            Request::AddRecords(records) => {
                self.provision(|it| it.add(records, provision::read_record))
            }
            Request::CheckRecords(records) => self.check_records(records),
            Request::Restore(records) => self.provision(|it| it.restore(records)),
            Request::Remove(key) => self.provision(|it| it.remove(key)),
            Request::Clear(clearing) => self.provision(|it| it.clear(clearing)),
            Request::Show(_) | Request::Explain(_) | Request::Ping(_) | Request::Capture(_) => {
                bail!("that changes nothing")
            }
        }
    }

    fn change(&mut self, change: Change) -> Result<Page> {
        let is_drain = matches!(change, Change::Drain(_) | Change::Undrain(_));
        let (outcome, report) = self.versions.plan(change)?;
        self.commit(outcome)?;
        if is_drain || !report.rows.is_empty() {
            self.publish_database()?;
        }
        log(&report);
        Ok(report)
    }

    fn commit(&mut self, outcome: Outcome) -> Result<()> {
        let changes = outcome.effects.len();
        self.versions.commit(outcome).map(|()| self.status.database_changes.add(changes))
    }

    fn publish_database(&self) -> Result<()> {
        let snapshot = self.versions.snapshot();
        self.control.call(|control, now| control.set_database(now, snapshot))
    }

    /// Has these gateways and the next hops toward these RLOCs resolved, unless they are slow to answer.
    /// Only a few packets can wait for a neighbour, so a busy route must not be the first to need one.
    fn resolve_neighbors(&self, gateways: Vec<Station>, rlocs: Vec<Rloc>) -> Result<()> {
        let (wanted, end) = (Arc::new((gateways, rlocs)), Instant::now() + NEIGHBOR_TIMEOUT);
        while Instant::now() < end {
            let wanted = Arc::clone(&wanted);
            if self.control.call(move |control, now| control.prepare(now, &wanted.0, &wanted.1))? {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

fn log(report: &Page) {
    report.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    report
        .rows
        .iter()
        .take(MAX_LOGGED)
        .for_each(|row| tracing::info!("{}", rows::change_in_words(row)));
}
