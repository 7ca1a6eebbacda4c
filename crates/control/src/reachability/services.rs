//! Checking that services pass packets (LISP-TE section 6).
//!
//! The router sends a datagram through each to itself. A service that is up but forwards nothing, or
//! whose way back is cut, is as dead as one that is gone.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use ipnet::{Ipv4Net, Ipv6Net};
use locus_forward::{InterfaceId, Service};
use locus_tables::{Guard, Table, TableReader};
use locus_timing::Deadlines;
use locus_wire::control::PORT;
use locus_wire::{EidPrefix, udp};

use crate::ip::{Routing, Station};
use crate::nonces::Nonces;

/// How many checks in a row must be lost for a service to be down, and come back for it to be up.
const LOSSES: u8 = 3;
const RETURNS: u8 = 2;

struct Checked {
    config: locus_config::Service,
    /// What the check that is on its way carries.
    token: Option<u64>,
    /// Results in a row that speak against its state.
    streak: u8,
}

pub(super) struct Services {
    shared: Vec<Arc<Service>>,
    checked: Vec<Checked>,
    deadlines: Deadlines<usize>,
}

impl Services {
    pub(super) fn new(
        now: Instant,
        configs: &[locus_config::Service],
        routing: &mut Routing,
    ) -> Self {
        let share = |config: &locus_config::Service| Service {
            entrances: config
                .via
                .iter()
                .map(|&via| routing.adjacency((InterfaceId(config.to as u16), via)))
                .collect(),
            is_up: true.into(),
            fails_open: config.fails_open,
        };
        let mut deadlines = Deadlines::default();
        (0..configs.len()).for_each(|index| deadlines.set(index, now));
        let checked =
            configs.iter().cloned().map(|config| Checked { config, token: None, streak: 0 });
        Self {
            shared: configs.iter().map(share).map(Arc::new).collect(),
            checked: checked.collect(),
            deadlines,
        }
    }

    /// Each destination that has a service, with the first in the configuration that covers it.
    pub(super) fn by_destination(&self) -> TableReader<Arc<Service>> {
        let (mut table, guard) = (Table::default(), Guard::pin());
        for (Checked { config, .. }, service) in self.checked.iter().zip(&self.shared) {
            let all = [Ipv4Net::default().into(), Ipv6Net::default().into()]
                .map(|everything| EidPrefix::new(config.instance, everything));
            for &prefix in
                if config.destinations.is_empty() { &all[..] } else { &config.destinations }
            {
                if table.reader().find_cover(prefix, &guard, Some).is_none() {
                    table.set(prefix, Some(Arc::clone(service)));
                }
            }
        }
        table.reader().clone()
    }

    /// Each one's name, and whether it is up.
    pub(super) fn states(&self) -> impl Iterator<Item = (String, bool)> {
        let pairs = self.checked.iter().zip(self.shared.iter());
        pairs.map(|(checked, service)| (checked.config.name.clone(), service.is_up.load(Relaxed)))
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// The next check to send, and to whom.
    pub(super) fn poll(&mut self, now: Instant, nonces: &mut Nonces) -> Option<(Station, Vec<u8>)> {
        let (index, token) = (self.deadlines.pop_due(now)?, nonces.random());
        if self.checked[index].token.replace(token).is_some() {
            self.record(index, false);
        }
        let (config, token) = (&self.checked[index].config, token.to_be_bytes());
        self.deadlines.set(index, now + config.check_interval);
        let packet = match config.check {
            (IpAddr::V4(from), IpAddr::V4(to)) => udp::packet((from, PORT), (to, PORT), &token),
            (IpAddr::V6(from), IpAddr::V6(to)) => udp::packet((from, PORT), (to, PORT), &token),
            _ => return None,
        };
        Some(((InterfaceId(config.to as u16), config.via[0]), packet))
    }

    /// Takes the data of a datagram from an interface, if that is a check on its way back.
    pub(super) fn returned(&mut self, interface: InterfaceId, data: &[u8]) -> bool {
        let is_it = |it: &Checked| {
            it.config.from == interface.index()
                && it.token.is_some_and(|token| token.to_be_bytes() == data)
        };
        let Some(index) = self.checked.iter().position(is_it) else { return false };
        self.checked[index].token = None;
        self.record(index, true);
        true
    }

    fn record(&mut self, index: usize, has_passed: bool) {
        let (checked, is_up) = (&mut self.checked[index], &self.shared[index].is_up);
        checked.streak = if has_passed == is_up.load(Relaxed) { 0 } else { checked.streak + 1 };
        if checked.streak == if has_passed { RETURNS } else { LOSSES } {
            checked.streak = 0;
            is_up.store(has_passed, Relaxed);
            tracing::warn!(
                service = checked.config.name,
                "service is {}",
                if has_passed { "up" } else { "down" }
            );
        }
    }
}
