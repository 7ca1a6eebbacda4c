//! The kernel's routes through the TAPs.
//!
//! A copy of the kernel's table follows its notices, and the router is told of each prefix whose best
//! route has changed. The table is read in full at the start, when notices are lost, and when the kernel
//! may have removed a route without one. Notices are still followed meanwhile.

mod dump;
mod follower;
mod message;
mod nexthops;
mod notices;
mod prefix_routes;
mod route;
mod schedule;
mod table;

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_forward::InterfaceId;
use nix::libc;

use self::dump::Dump;
use self::follower::{Follower, Reread};
use self::message::Message;
use self::notices::{End, Notices};
use self::route::Family;
use self::schedule::Schedule;
use self::table::Table;
use super::netlink::Netlink;
use crate::router::remote::{CHUNK, Remote};

/// How many changes go to the router in one round. It is more than a round brings.
const MOST_CHANGES: usize = 8 * CHUNK;

pub(super) struct Importer {
    number: u32,
    table: Table,
    notices: Notices,
    follower: Follower,
    schedule: Schedule,
    dump: Option<Dump>,
}

impl Importer {
    pub(super) fn new(number: u32) -> io::Result<Self> {
        Ok(Self {
            number,
            table: Table::default(),
            notices: Notices::open(number)?,
            follower: Follower::default(),
            schedule: Schedule::new(Instant::now()),
            dump: None,
        })
    }

    /// Takes the router's core interfaces, by the indexes of their TAPs.
    pub(super) fn set_taps(&mut self, taps: HashMap<u32, InterfaceId>) {
        self.table.set_taps(taps);
    }

    /// Waits up to `timeout` for changes, and passes some on.
    pub(super) fn poll(&mut self, timeout: Duration, control: &Remote) -> Result<()> {
        if self.dump.is_none() && !self.table.has_changes() {
            self.notices.wait(timeout);
        }
        if let Err(error) = self.follow() {
            self.dump = None;
            self.request(Reread { family: None, reason: "an error has cut the import short" });
            return Err(error.into());
        }
        let changes = std::iter::from_fn(|| self.table.pop_change()).take(MOST_CHANGES);
        control.call_each(changes, |control, _, change| control.import_routes(vec![change]))
    }

    fn follow(&mut self) -> io::Result<()> {
        let batch = self.notices.take()?;
        if let Some(dump) = &mut self.dump
            && dump.advance(&mut self.table, &batch)?
        {
            self.schedule.finish(Instant::now(), dump.family(), dump.is_disturbed());
            self.dump = None;
        }
        for notice in batch.messages {
            if let Some(reread) = self.follower.apply(&mut self.table, notice) {
                self.request(reread);
            }
        }
        if batch.end == End::Overflow {
            self.follower.forget_links();
            self.request(Reread { family: None, reason: "notices were lost" });
        }
        if self.dump.is_none()
            && let Some(family) = self.schedule.start(Instant::now())
        {
            self.start_dump(family)?;
        }
        Ok(())
    }

    fn request(&mut self, Reread { family, reason }: Reread) {
        let mut is_news = false;
        for each in Family::BOTH.into_iter().filter(|&it| family.is_none_or(|only| only == it)) {
            is_news |= self.schedule.request(Instant::now(), each);
        }
        if is_news {
            tracing::info!(reason, "reading the kernel's routes again");
        }
    }

    fn start_dump(&mut self, family: Family) -> io::Result<()> {
        let mut kernel = Netlink::open()?;
        kernel.await_changes()?;
        self.read_nexthops(&mut kernel)?;
        self.dump = Some(Dump::start(kernel, family, self.number, &mut self.table)?);
        Ok(())
    }

    fn read_nexthops(&mut self, kernel: &mut Netlink) -> io::Result<()> {
        let mut listed = HashMap::new();
        let outcome = kernel.nexthops(|raw| {
            if let Some(Message::Nexthop(id, nexthop)) = Message::parse(raw, self.number) {
                listed.insert(id, nexthop);
            }
        });
        match outcome {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {}
            other => other?,
        }
        let gone =
            Vec::from_iter(self.table.nexthops().ids().filter(|id| !listed.contains_key(id)));
        for (id, nexthop) in listed.into_iter().chain(gone.into_iter().map(|id| (id, None))) {
            self.table.set_nexthop(id, nexthop);
        }
        Ok(())
    }
}
