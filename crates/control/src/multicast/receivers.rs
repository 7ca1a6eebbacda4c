//! The groups that each site link wants, by IGMP and MLD or by configuration.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_config::Multicast;
use locus_forward::{InterfaceId, Interfaces, Scope};
use locus_tables::{MapCache, MapCacheReader};
use locus_timing::Deadlines;
use locus_wire::membership::{Interest, Outgoing, QUERY_INTERVAL, ROBUSTNESS};
use locus_wire::{EidPrefix, InstanceId, MappingKey, ip};

/// How long hosts may take to answer a general query, and one about a group.
const RESPONSE_TIME: Duration = Duration::from_secs(10);
const LAST_MEMBER_TIME: Duration = Duration::from_secs(1);
/// The Group Membership Interval of RFC 3376 section 8.4.
const LIFETIME: Duration =
    Duration::from_secs(2 * QUERY_INTERVAL.as_secs() + RESPONSE_TIME.as_secs());
/// The most memberships that hosts can cause.
const CAPACITY: usize = 16_384;
/// The most of one group, so that its sources fit in one answer.
const CAPACITY_EACH: usize = 254;

/// A group, the one source that is wanted if not all, and a link.
type Membership = (EidPrefix, Option<IpAddr>, InterfaceId);

/// A link that wants a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReceiverStatus {
    /// The group, and the source if it is for one.
    pub key: MappingKey,
    /// The link.
    pub interface: InterfaceId,
    /// How long that holds without a report, unless it is configured.
    pub expires_in: Option<Duration>,
}

pub(super) struct Receivers {
    /// With the time at which each runs out.
    members: BTreeMap<Membership, Option<Instant>>,
    table: MapCache<Arc<[InterfaceId]>>,
    expiries: Deadlines<Membership>,
    /// About one group or all. Each is sent twice at first.
    queries: Deadlines<(InterfaceId, Option<IpAddr>, bool)>,
    changes: VecDeque<(MappingKey, bool)>,
}

impl Receivers {
    pub(super) fn new(now: Instant, config: &Multicast, interfaces: &Interfaces) -> Self {
        let mut receivers = Self {
            members: BTreeMap::new(),
            table: MapCache::default(),
            expiries: Deadlines::default(),
            queries: Deadlines::default(),
            changes: VecDeque::new(),
        };
        for site in
            interfaces.all().iter().filter(|it| config.serves_sites && it.scope != Scope::Underlay)
        {
            receivers.ask(now, site.link.interface, None);
        }
        for receiver in &config.receivers {
            let interface = InterfaceId(receiver.interface as u16);
            let group = EidPrefix::host(interfaces[interface].scope.instance(), receiver.group);
            receivers.members.insert((group, receiver.source, interface), None);
            receivers.publish(group, receiver.source);
        }
        receivers
    }

    pub(super) fn reader(&self) -> &MapCacheReader<Arc<[InterfaceId]>> {
        self.table.reader()
    }

    /// Asks the hosts of a link about one group, or from now on regularly about all.
    pub(super) fn ask(&mut self, now: Instant, interface: InterfaceId, group: Option<IpAddr>) {
        self.queries.set((interface, group, true), now);
    }

    pub(super) fn stop_asking(&mut self, interface: InterfaceId) {
        self.queries.cancel((interface, None, false));
    }

    /// Forgets what the hosts of some links have said.
    pub(super) fn forget_where(&mut self, is_gone: impl Fn(InterfaceId) -> bool) {
        let gone = self.members.extract_if(.., |it, expires| expires.is_some() && is_gone(it.2));
        for (membership @ (group, source, _), _) in Vec::from_iter(gone) {
            self.expiries.cancel(membership);
            self.publish(group, source);
        }
    }

    fn of(&self, group: EidPrefix) -> impl Iterator<Item = (Membership, Option<Instant>)> {
        let members = self
            .members
            .range((group, None, InterfaceId(0))..)
            .take_while(move |(it, _)| it.0 == group);
        members.map(|(&membership, &expires)| (membership, expires))
    }

    /// Takes one statement of a host. Returns whether there was room for it.
    pub(super) fn hear(
        &mut self,
        now: Instant,
        (instance, interface): (InstanceId, InterfaceId),
        interest: Interest,
        takes_new: bool,
    ) -> bool {
        match interest {
            Interest::Wants(group, source)
                if ip::is_routable_group(group) && source.is_none_or(ip::is_routable) =>
            {
                let group = EidPrefix::host(instance, group);
                let (membership, is_full) = (
                    (group, source, interface),
                    self.expiries.len() == CAPACITY || self.of(group).count() >= CAPACITY_EACH,
                );
                match self.members.get(&membership) {
                    None if is_full || !takes_new => return false,
                    Some(None) => {}
                    known => {
                        let is_new = known.is_none();
                        self.set_expiry(membership, now + LIFETIME);
                        is_new.then(|| self.publish(group, source));
                    }
                }
            }
            Interest::Wants(..) => {}
            // Whoever else wants the group has to say so now.
            Interest::Less(group) => {
                let soon = now + LAST_MEMBER_TIME * ROBUSTNESS.into();
                let doubted = self
                    .of(EidPrefix::host(instance, group))
                    .filter(|&(it, expires)| it.2 == interface && expires > Some(soon));
                for (membership, _) in doubted.collect::<Vec<_>>() {
                    self.set_expiry(membership, soon);
                    self.ask(now, interface, Some(group));
                }
            }
        }
        true
    }

    fn set_expiry(&mut self, membership: Membership, expires: Instant) {
        self.members.insert(membership, Some(expires));
        self.expiries.set(membership, expires);
    }

    /// Follows a change in who wants `group` from `changed`. Links that want all sources want each.
    fn publish(&mut self, group: EidPrefix, changed: Option<IpAddr>) {
        let members: Vec<_> = self.of(group).map(|(membership, _)| membership).collect();
        let sources: BTreeSet<_> =
            members.iter().map(|it| it.1).filter(|_| changed.is_none()).chain([changed]).collect();
        for source in sources {
            let is_wanted = members.iter().any(|it| it.1 == source);
            let links: BTreeSet<_> = members
                .iter()
                .filter(|it| it.1.is_none() || it.1 == source)
                .map(|it| it.2)
                .collect();
            let source = source.map(Into::into);
            if self.table.set(group, source, is_wanted.then(|| links.into_iter().collect()))
                != is_wanted
            {
                self.changes.push_back(((group, source), is_wanted));
            }
        }
    }

    /// The next key that has gained its first receiver, or lost its last.
    pub(super) fn poll_change(&mut self) -> Option<(MappingKey, bool)> {
        self.changes.pop_front()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.expiries.next().into_iter().chain(self.queries.next()).min()
    }

    /// Forgets what has run out, and gives the next query to send.
    pub(super) fn poll(&mut self, now: Instant) -> Option<(InterfaceId, Outgoing)> {
        while let Some(membership @ (group, source, _)) = self.expiries.pop_due(now) {
            self.members.remove(&membership);
            self.publish(group, source);
        }
        let (interface, group, is_first) = self.queries.pop_due(now)?;
        let next = match (group, is_first) {
            (None, true) => Some(QUERY_INTERVAL / 4),
            (None, false) => Some(QUERY_INTERVAL),
            (Some(_), _) => is_first.then_some(LAST_MEMBER_TIME),
        };
        next.inspect(|&next| self.queries.set((interface, group, false), now + next));
        Some((
            interface,
            Outgoing::Query(group, if group.is_some() { LAST_MEMBER_TIME } else { RESPONSE_TIME }),
        ))
    }

    /// The receivers of the groups after `last`, in order.
    pub(super) fn statuses(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = ReceiverStatus> {
        let first =
            last.unwrap_or(EidPrefix::host(InstanceId::DEFAULT, Ipv4Addr::UNSPECIFIED.into()));
        let members = self
            .members
            .range((first, None, InterfaceId(0))..)
            .skip_while(move |(it, _)| it.0 == first);
        members.map(move |(&(group, source, interface), expires)| ReceiverStatus {
            key: (group, source.map(Into::into)),
            interface,
            expires_in: expires.map(|expires| expires.duration_since(now)),
        })
    }
}
