//! `locus map-server`: the Map-Server's logic on ordinary UDP sockets.

mod journal;
mod nonces;
mod sockets;
mod status;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use locus_config::ServerConfig;
use locus_map_server::MapServer;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::journal::Journal;
use self::nonces::NonceSaver;
use self::sockets::{Outlet, Sockets};
use self::status::ServerStatus;
use crate::management::protocol::{Listing, Request, Table};
use crate::management::{Cursor, Listeners, PAGE, Page, Query};
use crate::signals::Flag;
use crate::{logging, rows, state};

/// The longest that a question from `locus show` waits.
const LONGEST_WAIT: Duration = Duration::from_millis(20);
const SHORTEST_WAIT: Duration = Duration::from_millis(1);
const HOUSEKEEPING: Duration = Duration::from_millis(100);

pub(crate) fn run(file: &Path) -> Result<()> {
    let (terminate, hang_up) = (Flag::on(&[SIGTERM, SIGINT])?, Flag::on(&[SIGHUP])?);
    let mut config = logging::accept(ServerConfig::load(file)?);
    let _lock = state::lock(&config.management.state_dir, "map-server")?;
    let mut sockets = Sockets::bind(&config.listen)?;
    let (listeners, mut queries) = Listeners::bind(&config.management)?;
    let (mut nonces, last_nonces) = NonceSaver::open(&config)?;
    let mut server = MapServer::new(Instant::now(), &config, last_nonces);
    let mut journal = Journal::open(&config.management.state_dir, &mut server)?;
    let status = Arc::new(ServerStatus::default());
    listeners.serve(Arc::clone(&status))?;
    tracing::info!(listen = ?config.listen, sites = config.sites.len(), "serving");

    let (mut next_housekeeping, mut is_asked) = (Instant::now(), false);
    while !terminate.is_raised() {
        let now = Instant::now();
        if now >= next_housekeeping {
            next_housekeeping = now + HOUSEKEEPING;
            status.publish(&server, sockets.unsent());
            nonces.save_in_background(&mut server);
        }
        if hang_up.take() {
            let _ = reload(file, &mut config, &mut server, &status);
        }
        if server.next_deadline().is_some_and(|deadline| deadline <= now) {
            server.handle_timeout(now);
        }
        flush(&mut server, &mut journal, sockets.outlet(None));
        journal.rewrite(now, &server);
        // The question for the next page of a table comes straight after the answer to the last.
        let longest = if is_asked || journal.is_rewriting() { SHORTEST_WAIT } else { LONGEST_WAIT };
        let due = server.next_deadline().map_or(longest, |it| it.duration_since(now).min(longest));
        for index in sockets.wait(due)? {
            sockets.receive(index, &mut server);
            flush(&mut server, &mut journal, sockets.outlet(Some(index)));
        }
        is_asked = queries
            .take()
            .map(|Query { request, after, reply }| {
                reply.send(match &*request {
                    Request::Show(listing @ Listing { table: Table::Config, .. }) => after
                        .in_config(listing, &status.reloads)
                        .and_then(|at| config_page(&config, at)),
                    Request::Show(listing) => page(&server, now, listing.table, after),
                    Request::Reload { dry_run: true } => {
                        reread(file, &config).map(|_| Page::default())
                    }
                    Request::Reload { dry_run: false } => {
                        reload(file, &mut config, &mut server, &status)
                    }
                    _ => Err(anyhow!("that is a Map-Server, which forwards nothing")),
                })
            })
            .is_some();
        status.heartbeat.beat();
    }
    nonces.close(&mut server);
    journal.close(&mut server);
    tracing::info!("stopped");
    Ok(())
}

/// Saves what has changed, and sends what is ready. A registration is acknowledged only when the kernel has
/// it for the journal, since the ETR will then not repeat it for a minute.
fn flush(server: &mut MapServer, journal: &mut Journal, outlet: Outlet) {
    let changes = server.take_unsaved();
    if !changes.is_empty() || !journal.is_idle() {
        let (acknowledgements, outlet) = (server.take_acknowledgements(), outlet.clone());
        if !changes.is_empty() || !acknowledgements.is_empty() {
            journal.append(changes, move || outlet.send(&acknowledgements));
        }
    }
    let next =
        || server.poll_transmit().or_else(|| server.poll_probe(|etr| outlet.source_toward(etr)));
    outlet.send(&std::iter::from_fn(next).collect::<Vec<_>>());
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
        _ => {
            bail!("that is a Map-Server, whose tables are registrations, subscriptions and config")
        }
    })
}

fn config_page(config: &ServerConfig, start: Cursor) -> Result<Page> {
    let position = start.position + PAGE;
    let parts = Vec::from_iter((start.position..position).map_while(|at| config.part(at)));
    let next = (parts.len() == PAGE).then_some(Cursor { position, ..start });
    Page::of_config(parts, next)
}

/// Applies the file as it is now, or nothing of it.
fn reload(
    file: &Path,
    running: &mut ServerConfig,
    server: &mut MapServer,
    status: &ServerStatus,
) -> Result<Page> {
    let outcome = reread(file, running).map(|new| {
        server.reconfigure(Instant::now(), &new);
        *running = new;
    });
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
