//! The thread that changes the database. It reads the configuration and waits for the disk, so that
//! the control thread never has to, and hands a change over only once its versions are saved.

use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Instant;

use anyhow::{Result, ensure};
use locus_config::{Config, Loaded, Running};
use locus_control::ledger::{Change, Edition, Ledger, Millis, Outcome};

use crate::management::{Page, Reply};
use crate::rows;
use crate::state::{StateFile, unix_time};

/// A long list of changes is cut short in the log.
const MAX_LOGGED: usize = 20;

/// What the steward is asked for.
pub(super) enum Order {
    Reload,
    Change(Change),
}

/// A change that has been saved.
pub(super) struct Delivery {
    pub(super) edition: Edition,
    /// Who is to be told what, once it is in force.
    pub(super) report: Option<(Reply, Page)>,
}

/// The control thread's ends of the queues. The steward stops when they go.
pub(super) struct Desk {
    orders: Sender<(Order, Option<Reply>)>,
    deliveries: Receiver<Delivery>,
}

impl Desk {
    pub(super) fn order(&self, order: Order, reply: Option<Reply>) {
        let _ = self.orders.send((order, reply));
    }

    pub(super) fn collect(&self) -> Option<Delivery> {
        self.deliveries.try_recv().ok()
    }
}

pub(super) struct Steward {
    config_file: PathBuf,
    state: StateFile,
    ledger: Ledger,
    /// The wall clock is read once, so that a step in it cuts no TTL short.
    epoch: (Instant, Millis),
}

impl Steward {
    /// Brings the versions of the last run together with the configuration.
    pub(super) fn open(config_file: &Path, config: &Config) -> Result<Self> {
        let state = StateFile::new(&config.management.state_dir, "versions.json");
        let epoch = (Instant::now(), unix_time().as_millis() as Millis);
        let outcome = Ledger::start(epoch.1, config, state.load()?);
        outcome.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        save(&state, &outcome)?;
        Ok(Self { config_file: config_file.into(), state, ledger: outcome.ledger, epoch })
    }

    fn now(&self) -> Millis {
        self.epoch.1 + self.epoch.0.elapsed().as_millis() as Millis
    }

    pub(super) fn edition(&self) -> Edition {
        self.ledger.edition(self.now())
    }

    pub(super) fn spawn(mut self, running: Running) -> Result<Desk> {
        let ((orders, waiting), (done, deliveries)) = (channel(), channel());
        std::thread::Builder::new().name("steward".into()).spawn(move || {
            for (order, reply) in waiting {
                if let Some(delivery) = self.serve(order, reply, &running) {
                    let _ = done.send(delivery);
                }
            }
        })?;
        Ok(Desk { orders, deliveries })
    }

    fn serve(&mut self, order: Order, reply: Option<Reply>, running: &Running) -> Option<Delivery> {
        let (is_reload, outcome) = match order {
            Order::Reload => (true, self.reload(running)),
            Order::Change(change) => (false, self.change(change)),
        };
        match outcome {
            Ok(page) => {
                page.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                is_reload.then(|| tracing::info!("reloaded"));
                let is_awaited = reply.is_some() || is_reload || !page.rows.is_empty();
                is_awaited
                    .then(|| Delivery { edition: self.edition(), report: reply.zip(Some(page)) })
            }
            Err(error) => {
                tracing::error!(
                    "not {}: {error:#}",
                    if is_reload { "reloaded" } else { "changed" }
                );
                reply?.send(Err(error));
                None
            }
        }
    }

    fn reload(&mut self, running: &Running) -> Result<Page> {
        let Loaded { config, warnings } = Config::load(&self.config_file)?;
        let keys = running.restart_keys(&config).join(", ");
        ensure!(
            keys.is_empty(),
            "only a restart can change {keys}\n  fix: put that back as it was, or restart"
        );
        let mut page = self.change(Change::Reload(config.into()))?;
        page.warnings.extend(warnings.iter().map(ToString::to_string));
        Ok(page)
    }

    fn change(&mut self, change: Change) -> Result<Page> {
        let outcome = self.ledger.apply(self.now(), change)?;
        save(&self.state, &outcome)?;
        let Outcome { ledger, effects, warnings, .. } = outcome;
        self.ledger = ledger;
        for (eid, effect) in effects.iter().take(MAX_LOGGED) {
            tracing::info!("{eid} {effect}");
        }
        Ok(Page { warnings, ..Page::whole(effects.iter().map(rows::effect)) })
    }
}

fn save(state: &StateFile, outcome: &Outcome) -> Result<()> {
    let is_saved = !outcome.is_unsaved || state.save(outcome.ledger.history());
    ensure!(
        is_saved || !outcome.must_be_saved,
        "a new version or drain cannot be saved, so a restart would take it back\n  fix: make `state_dir` writable"
    );
    Ok(())
}
