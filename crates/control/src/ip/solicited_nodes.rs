//! The router as an MLD listener (RFC 3810) to the solicited-node groups of its own addresses. A switch
//! that snoops passes Neighbor Solicitations only to the ports that have reported their group.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_forward::{Interface, InterfaceId};
use locus_timing::{Deadlines, RateLimit};
use locus_wire::membership::{self, Outgoing, QUERY_INTERVAL, Query, ROBUSTNESS};
use locus_wire::{Family, ndp};

use super::IpStack;

/// The longest time between the two copies of an unsolicited report (section 9.11).
const REPEAT: Duration = Duration::from_secs(1);
/// The Older Version Querier Present Timeout (section 9.12).
const OLD_QUERIER_TIME: Duration =
    Duration::from_secs(ROBUSTNESS as u64 * QUERY_INTERVAL.as_secs() + 10);
/// How many queries of a link are answered, on average and in a row. The answers to more are put off.
const ANSWERS_PER_SECOND: u32 = 2;
const BURST: u32 = 10;

/// Why a report is sent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Occasion {
    Join,
    Repeat,
    /// A query, about one group or all.
    Query(Option<Ipv6Addr>),
}

/// What the queries of one link have left behind.
struct Querier {
    answer_limit: RateLimit,
    is_old_until: Option<Instant>,
}

#[derive(Default)]
pub(super) struct SolicitedNodes {
    reports: Deadlines<(InterfaceId, Occasion)>,
    queriers: HashMap<InterfaceId, Querier>,
}

impl SolicitedNodes {
    /// Has all the groups of an interface reported as new.
    pub(super) fn join(&mut self, now: Instant, interface: InterfaceId) {
        self.reports.advance((interface, Occasion::Join), now);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.reports.next()
    }
}

/// Nobody reports the group of all nodes (section 6).
fn groups(interface: &Interface) -> BTreeSet<Ipv6Addr> {
    interface.groups().filter(|&group| group != ndp::ALL_NODES).collect()
}

impl IpStack {
    /// Plans the answer to a query. Returns whether it is about any of the interface's groups.
    pub(crate) fn receive_mld_query(
        &mut self,
        now: Instant,
        id: InterfaceId,
        query: Query,
    ) -> bool {
        let (own, group) = (groups(&self.interfaces()[id]), query.group.and_then(Ipv6Addr::of));
        if !group.map_or(!own.is_empty(), |group| own.contains(&group)) {
            return false;
        }
        let SolicitedNodes { reports, queriers } = &mut self.solicited_nodes;
        let answer_limit = RateLimit::per_second(ANSWERS_PER_SECOND, BURST);
        let querier = queriers.entry(id).or_insert(Querier { answer_limit, is_old_until: None });
        if query.is_old {
            querier.is_old_until = Some(now + OLD_QUERIER_TIME);
        }
        let due = now + self.pipeline.random_delay(query.max_response_time);
        let due = querier.answer_limit.ready_at().map_or(due, |ready| ready.max(due));
        reports.advance((id, Occasion::Query(group)), due);
        true
    }

    pub(super) fn send_due_reports(&mut self, now: Instant) {
        while let Some((id, occasion)) = self.solicited_nodes.reports.pop_due(now) {
            let SolicitedNodes { reports, queriers } = &mut self.solicited_nodes;
            let querier = queriers.get_mut(&id);
            let is_old = querier.as_ref().is_some_and(|it| it.is_old_until > Some(now));
            match (occasion, querier) {
                (Occasion::Join, _) => {
                    reports.set((id, Occasion::Repeat), now + self.pipeline.random_delay(REPEAT))
                }
                (Occasion::Query(_), Some(querier)) => querier.answer_limit.charge(now, 1),
                _ => {}
            }
            if self.routing.is_up(id) {
                self.report(id, occasion, is_old);
            }
        }
    }

    fn report(&mut self, id: InterfaceId, occasion: Occasion, is_old: bool) {
        let interface = &self.interfaces()[id];
        let (link, mut groups) = (interface.link, Vec::from_iter(groups(interface)));
        if let Occasion::Query(Some(asked)) = occasion {
            groups.retain(|&group| group == asked);
        }
        let source = link.mac.link_local();
        let old_report = |&group| {
            Outgoing::Report { group: IpAddr::V6(group), is_member: true, is_old }
                .packet(source.into())
        };
        let reports: Vec<_> = match is_old {
            true => groups.iter().map(old_report).collect(),
            false => {
                membership::mld_reports(source, &groups, matches!(occasion, Occasion::Query(_)))
                    .collect()
            }
        };
        reports.iter().for_each(|(to, packet)| self.send_to_group(&link, *to, packet));
    }
}
