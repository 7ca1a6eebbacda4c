//! The router as a member of groups in the underlay, which carry encapsulated multicast.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use locus_config::Config;
use locus_tables::{Table, TableReader};
use locus_timing::{Deadlines, RateLimit};
use locus_wire::membership::{Outgoing, QUERY_INTERVAL};
use locus_wire::{EidPrefix, InstanceId, Rloc, ip};

/// Between the two copies of a report about a change.
const REPEAT: Duration = Duration::from_secs(1);
/// A switch that snoops may have no querier beside it.
const RENEWAL: Duration = Duration::from_mins(1);

pub(super) struct DeliveryGroups {
    /// How many reasons there are to be in each.
    groups: BTreeMap<Rloc, u32>,
    table: Table<bool>,
    /// Each group, and whether the report is the first about a change.
    reports: Deadlines<(Rloc, bool)>,
    answer_limit: RateLimit,
    /// Until when the router speaks the older version, for IPv4 and for IPv6.
    old_querier_until: [Option<Instant>; 2],
}

impl DeliveryGroups {
    pub(super) fn new(now: Instant, config: &Config) -> Self {
        let mut delivery = Self {
            groups: BTreeMap::new(),
            table: Table::default(),
            reports: Deadlines::default(),
            answer_limit: RateLimit::per_second(1, 2),
            old_querier_until: [None; 2],
        };
        // A site that is on record under another locator would get each packet twice.
        let multicast = &config.multicast;
        let own = multicast
            .locator
            .as_ref()
            .and_then(|locator| locator.etr())
            .filter(|last| last.0.is_multicast());
        let is_on_record = multicast.locator.is_some() || !config.mapping_system.servers.is_empty();
        own.inspect(|&group| delivery.join(now, group, true));
        multicast
            .delivery_groups
            .iter()
            .for_each(|&group| delivery.join(now, group, !is_on_record));
        delivery
    }

    pub(super) fn reader(&self) -> &TableReader<bool> {
        self.table.reader()
    }

    /// The first reason to join says whether the group's packets are for the router's sites too.
    pub(super) fn join(&mut self, now: Instant, group: Rloc, is_for_sites: bool) {
        if !ip::is_routable_group(group.0) {
            return;
        }
        let reasons = self.groups.entry(group).or_default();
        *reasons += 1;
        if *reasons == 1 {
            self.publish(now, group, Some(is_for_sites));
        }
    }

    pub(super) fn leave(&mut self, now: Instant, group: Rloc) {
        match self.groups.remove(&group) {
            Some(reasons @ 2..) => drop(self.groups.insert(group, reasons - 1)),
            Some(_) => self.publish(now, group, None),
            None => {}
        }
    }

    fn publish(&mut self, now: Instant, group: Rloc, is_for_sites: Option<bool>) {
        self.table.set(EidPrefix::host(InstanceId::DEFAULT, group.0), is_for_sites);
        self.reports.set((group, true), now);
    }

    pub(super) fn queried(&mut self, now: Instant, is_ipv6: bool, is_old: bool) {
        if is_old {
            self.old_querier_until[usize::from(is_ipv6)] = Some(now + 2 * QUERY_INTERVAL + REPEAT);
        }
        if self.answer_limit.allow(now) {
            let groups = self.groups.keys().filter(|group| group.0.is_ipv6() == is_ipv6);
            groups.for_each(|&group| self.reports.set((group, false), now));
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.reports.next()
    }

    /// The next report to send, and its group.
    pub(super) fn poll(&mut self, now: Instant) -> Option<(Rloc, Outgoing)> {
        let (group, is_first) = self.reports.pop_due(now)?;
        let is_member = self.groups.contains_key(&group);
        if is_first || is_member {
            self.reports.set((group, false), now + if is_first { REPEAT } else { RENEWAL });
        }
        let is_old = self.old_querier_until[usize::from(group.0.is_ipv6())] > Some(now);
        Some((group, Outgoing::Report { group: group.0, is_member, is_old }))
    }
}
