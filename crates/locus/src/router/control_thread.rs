//! The control thread: gives the control logic the time, the workers' punts and the links' states,
//! and sends what it produces.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use locus_control::Control;
use locus_control::ledger::Change;
use locus_forward::{Buffer, DropReason, PortId};
use locus_wire::Rloc;

use super::frame::Frame;
use super::idle::Backoff;
use super::ports::RunningPort;
use super::status::RouterStatus;
use super::steward::{Delivery, Desk, Order};
use super::worker::Wiring;
use crate::management::{Cursor, PAGE, Page, Queries, Query, Request, Table};
use crate::rows;
use crate::signals::Flag;

/// Workers cannot wake this thread, since that takes a system call. So it polls.
const LONGEST_SLEEP: Duration = Duration::from_millis(1);
const HOUSEKEEPING: Duration = Duration::from_millis(100);

pub(super) struct ControlThread<'eal> {
    control: Control,
    ports: Vec<RunningPort<'eal>>,
    /// The last known state of each port's link.
    links: Vec<Option<bool>>,
    wiring: Wiring<'eal>,
    steward: Desk,
    status: Arc<RouterStatus>,
    started: Instant,
    next_housekeeping: Instant,
}

impl<'eal> ControlThread<'eal> {
    pub(super) fn new(
        control: Control,
        ports: Vec<RunningPort<'eal>>,
        wiring: Wiring<'eal>,
        steward: Desk,
        status: Arc<RouterStatus>,
    ) -> Self {
        let now = Instant::now();
        Self {
            control,
            links: vec![None; ports.len()],
            ports,
            wiring,
            steward,
            status,
            started: now,
            next_housekeeping: now,
        }
    }

    pub(super) fn status(&self) -> Arc<RouterStatus> {
        Arc::clone(&self.status)
    }

    pub(super) fn run(
        mut self,
        mut queries: Queries,
        hang_up: &Flag,
        should_stop: impl Fn() -> bool,
    ) {
        let mut backoff = Backoff::new(Some(0), LONGEST_SLEEP);
        while !should_stop() {
            if hang_up.take() {
                self.steward.order(Order::Reload, None);
            }
            let now = Instant::now();
            let was_asked = queries.take().map(|query| self.serve(now, query)).is_some();
            backoff.pace(self.poll(now) || was_asked);
        }
    }

    fn serve(&self, now: Instant, Query { request, after, reply }: Query) {
        let order = match request {
            Request::Show(table) => return reply.send(self.page(now, table, after)),
            Request::Reload => Order::Reload,
            Request::Drain(rloc) => Order::Change(Change::Drain(Rloc(rloc))),
            Request::Undrain(rloc) => Order::Change(Change::Undrain(Rloc(rloc))),
        };
        self.steward.order(order, Some(reply));
    }

    /// Does one round of work. Returns whether there was any.
    pub(super) fn poll(&mut self, now: Instant) -> bool {
        if now >= self.next_housekeeping {
            self.next_housekeeping = now + HOUSEKEEPING;
            self.poll_links(now);
            self.status.set_summary(self.control.summary(now));
        }
        if let Some(Delivery { edition, report }) = self.steward.collect() {
            self.control.handle_edition(now, edition);
            report.into_iter().for_each(|(reply, page)| reply.send(Ok(page)));
        }
        let mut was_busy = false;
        for worker in &self.wiring.punts {
            worker.set_uptime(now - self.started);
            for punt in worker.drain() {
                self.control.handle_punt(now, punt);
                was_busy = true;
            }
            for notice in worker.notices() {
                self.control.handle_notice(now, notice);
                was_busy = true;
            }
        }
        if self.control.next_deadline().is_some_and(|deadline| deadline <= now) {
            self.control.handle_timeout(now);
        }
        self.transmit();
        locus_tables::reclaim();
        self.status.control_heartbeat.beat();
        was_busy
    }

    fn page(&self, now: Instant, table: Table, after: Cursor) -> Result<Page> {
        Ok(match table {
            Table::MapCache => Page::by_eid(
                &self.control.map_cache(now, after.eid, PAGE),
                |entry| entry.mapping.eid,
                rows::cached,
            ),
            Table::Database => Page::of_prefixes(
                self.control.database(now, after.eid),
                |own| own.mapping.eid,
                rows::own,
            ),
            Table::Paths => {
                let paths = self.control.paths(after.path.as_deref(), PAGE);
                let next =
                    paths.last().map(|last| Cursor { path: Some(Arc::clone(&last.hops)), ..after });
                Page { next, ..Page::whole(paths.iter().map(rows::path)) }
            }
            Table::Receivers => Page::of_prefixes(
                self.control.receivers(now, after.eid),
                |receiver| receiver.key.0,
                |receiver| rows::receiver(receiver, self.status.name_of(receiver.interface)),
            ),
            Table::Drains => Page::whole(self.control.drains(now).iter().map(rows::drain)),
            Table::Locators => {
                let locators: Vec<_> = self.control.locators(after.rloc).take(PAGE).collect();
                let next = locators.last().map(|last| Cursor { rloc: Some(last.rloc), ..after });
                Page { next, ..Page::whole(locators.iter().map(rows::locator_status)) }
            }
            Table::Registrations => Page::whole(
                self.control.summary(now).registrations.iter().map(rows::registration_status),
            ),
            Table::Subscriptions => {
                bail!("that is a router; `show map-cache` says what it has subscribed to");
            }
        })
    }

    fn poll_links(&mut self, now: Instant) {
        for ((running, known), id) in
            self.ports.iter_mut().zip(&mut self.links).zip((0..).map(PortId))
        {
            let is_up = running.port.is_up();
            if known.replace(is_up) != Some(is_up) {
                tracing::info!(
                    device = running.name,
                    "link is {}",
                    if is_up { "up" } else { "down" }
                );
                self.control.handle_link(now, id, is_up);
                let change = Change::Link(self.control.rlocs_on(id), is_up);
                self.steward.order(Order::Change(change), None);
                self.status.set_link(id, is_up);
            }
        }
    }

    fn transmit(&mut self) {
        while let Some((frame, departure)) = self.control.poll_transmit() {
            let (port, counters) = (departure.port.index(), self.control.counters());
            match self.ports[port].pool.alloc(frame.bytes().len()) {
                Some(mut mbuf) => {
                    mbuf.bytes_mut().copy_from_slice(frame.bytes());
                    self.wiring.inboxes[port].post(Frame(mbuf), departure, counters);
                }
                None => counters.unsent(departure.operation, DropReason::NoBuffer),
            }
        }
    }
}
