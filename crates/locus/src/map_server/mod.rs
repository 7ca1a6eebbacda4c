//! `locus map-server`: the Map-Server's logic on ordinary UDP sockets.

mod sockets;
mod status;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use locus_config::ServerConfig;
use locus_map_server::{LastNonces, MapServer};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::sockets::Sockets;
use self::status::ServerStatus;
use crate::management::protocol::{Request, Table};
use crate::management::{Cursor, Listeners, PAGE, Page, Query};
use crate::signals::Flag;
use crate::state::{self, StateFile};
use crate::{logging, rows};

/// The longest that a question from `locus show` waits.
const LONGEST_WAIT: Duration = Duration::from_millis(20);
const HOUSEKEEPING: Duration = Duration::from_millis(100);

pub(crate) fn run(file: &Path) -> Result<()> {
    let (terminate, hang_up) = (Flag::on(&[SIGTERM, SIGINT])?, Flag::on(&[SIGHUP])?);
    let config = logging::accept(ServerConfig::load(file)?);
    let _lock = state::lock(&config.management.state_dir, "map-server")?;
    let mut sockets = Sockets::bind(&config.listen)?;
    let (listeners, mut queries) = Listeners::bind(&config.management)?;
    let mut saver = Saver {
        file: Arc::new(StateFile::new(&config.management.state_dir, "replay.json")),
        writer: None,
    };
    let last_nonces = saver.file.load()?;
    ensure!(
        !config.sites.iter().any(|site| site.replay_check) || saver.file.save(&last_nonces),
        "`replay_check` needs its nonces saved\n  fix: set `state_dir` to a writable folder"
    );
    let mut server = MapServer::new(Instant::now(), &config, last_nonces);
    let status = Arc::new(ServerStatus::default());
    listeners.serve(Arc::clone(&status))?;
    tracing::info!(listen = ?config.listen, sites = config.sites.len(), "serving");

    let (mut next_housekeeping, mut is_asked) = (Instant::now(), false);
    while !terminate.is_raised() {
        let now = Instant::now();
        if now >= next_housekeeping {
            next_housekeeping = now + HOUSEKEEPING;
            status.publish(&server, sockets.unsent);
            saver.save_in_background(&mut server);
        }
        if hang_up.take() {
            let _ = reload(file, &config, &mut server, &status);
        }
        if server.next_deadline().is_some_and(|deadline| deadline <= now) {
            server.handle_timeout(now);
        }
        sockets.send(&mut server, None);
        let due = server
            .next_deadline()
            .map_or(LONGEST_WAIT, |deadline| deadline.duration_since(now).min(LONGEST_WAIT));
        // The question for the next page of a table comes straight after the answer to the last.
        sockets.serve(&mut server, if is_asked { Duration::from_millis(1) } else { due })?;
        is_asked = queries
            .take()
            .map(|Query { request, after, reply }| {
                reply.send(match &*request {
                    Request::Show(listing) => page(&server, now, listing.table, after),
                    Request::Reload { dry_run: true } => {
                        reread(file, &config).map(|_| Page::default())
                    }
                    Request::Reload { dry_run: false } => {
                        reload(file, &config, &mut server, &status)
                    }
                    _ => Err(anyhow!("that is a Map-Server, which forwards nothing")),
                })
            })
            .is_some();
        status.heartbeat.beat();
    }
    saver.finish();
    saver.save_in_background(&mut server);
    saver.finish();
    tracing::info!("stopped");
    Ok(())
}

fn page(server: &MapServer, now: Instant, table: Table, after: Cursor) -> Result<Page> {
    Ok(match table {
        Table::Registrations => {
            let items = server.registrations(now, after.eid, PAGE).into_iter();
            Page::of(items, |item| item.mapping.eid, Cursor::at, rows::listing)
        }
        Table::Subscriptions => {
            let items = server.subscriptions(after.eid, PAGE).into_iter();
            Page::of(items, |item| item.eid, Cursor::at, rows::subscription)
        }
        _ => bail!("that is a Map-Server, whose tables are registrations and subscriptions"),
    })
}

/// Applies the file as it is now, or nothing of it.
fn reload(
    file: &Path,
    running: &ServerConfig,
    server: &mut MapServer,
    status: &ServerStatus,
) -> Result<Page> {
    let outcome = reread(file, running).map(|new| server.reconfigure(Instant::now(), &new));
    status.reloads.note(&outcome);
    outcome.map(|()| Page::default())
}

fn reread(file: &Path, running: &ServerConfig) -> Result<ServerConfig> {
    let new = logging::accept(ServerConfig::load(file)?);
    ensure!(
        (&new.listen, &new.management) == (&running.listen, &running.management),
        "listen, metrics, control_socket and state_dir change only with a restart"
    );
    Ok(new)
}

/// Keeps the replay check's nonces on disk, without making requests wait for the disk.
struct Saver {
    file: Arc<StateFile>,
    writer: Option<JoinHandle<()>>,
}

impl Saver {
    /// After a failure, so that the log is not flooded.
    const PAUSE: Duration = Duration::from_secs(10);

    fn save_in_background(&mut self, server: &mut MapServer) {
        if self.writer.as_ref().is_none_or(JoinHandle::is_finished)
            && let Some(nonces) = server.take_last_nonces()
        {
            let file = Arc::clone(&self.file);
            self.writer = Some(std::thread::spawn(move || Self::save(&file, &nonces)));
        }
    }

    fn save(file: &StateFile, nonces: &LastNonces) {
        if !file.save(nonces) {
            std::thread::park_timeout(Self::PAUSE);
        }
    }

    fn finish(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.thread().unpark();
            let _ = writer.join();
        }
    }
}
