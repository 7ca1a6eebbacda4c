//! Multicast membership: who listens in the sites, what the Map-Servers are told of that, and which
//! groups of the underlay the router listens to itself.

mod delivery;
mod receivers;
mod registration;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Instant;

use locus_config::Config;
use locus_forward::punt::Arrival;
use locus_forward::{DropReason, InterfaceId, Interfaces, PortId, Scope};
use locus_tables::{MapCacheReader, TableReader};
use locus_wire::membership::{Message, Outgoing};
use locus_wire::{EidPrefix, Family, Rloc};

use self::delivery::DeliveryGroups;
pub use self::receivers::ReceiverStatus;
use self::receivers::Receivers;
use self::registration::GroupRegistration;
use crate::context::Context;
use crate::ip::{IpStack, Routing, has_same_hosts, is_ipv4};

pub(crate) struct Multicast {
    receivers: Receivers,
    delivery: DeliveryGroups,
    registration: GroupRegistration,
}

impl Multicast {
    pub(crate) fn new(now: Instant, config: &Config, routing: &Routing) -> Self {
        let mut multicast = Self {
            receivers: Receivers::new(now, &config.multicast, routing.interfaces()),
            delivery: DeliveryGroups::new(now, config),
            registration: GroupRegistration::new(config, routing.identity()),
        };
        multicast.follow_receivers(now);
        multicast
    }

    pub(crate) fn reconfigure(
        &mut self,
        now: Instant,
        old: &Config,
        new: &Config,
        cx: &mut Context,
    ) {
        if new.mapping_system != old.mapping_system {
            self.registration.configure(now, new);
            self.registration.send_due(now, cx);
        }
    }

    pub(crate) fn handle_link(
        &mut self,
        now: Instant,
        port: PortId,
        is_up: bool,
        cx: &mut Context,
    ) {
        if is_up && cx.ip.forwarder().groups.serves_sites {
            let interfaces = cx.ip.interfaces().all().iter();
            let sites = interfaces.filter(|it| it.link.port == port && it.scope != Scope::Underlay);
            sites.for_each(|site| self.receivers.ask(now, site.link.interface, None));
        }
        self.registration.restart(now);
        self.registration.send_due(now, cx);
    }

    /// Forgets the receivers on links that have gone or lead elsewhere, and asks on those that are new. The
    /// router may also have another RLOC to register.
    pub(crate) fn follow_interfaces(&mut self, now: Instant, old: &Interfaces, cx: &mut Context) {
        let new = cx.ip.interfaces();
        let is_kept =
            |id| old.get(id).zip(new.get(id)).is_some_and(|(old, new)| has_same_hosts(old, new));
        self.receivers.forget_where(|id| !is_kept(id));
        let sites = new.all().iter().filter(|it| it.scope != Scope::Underlay);
        for id in sites.map(|it| it.link.interface).filter(|&id| !is_kept(id)) {
            if cx.ip.forwarder().groups.serves_sites {
                self.receivers.ask(now, id, None);
            }
        }
        self.registration.restart(now);
        self.follow_receivers(now);
        self.registration.send_due(now, cx);
    }

    /// Joins the delivery groups that a mapping has begun to use.
    pub(crate) fn join(&mut self, now: Instant, groups: &[Rloc]) {
        groups.iter().for_each(|&group| self.delivery.join(now, group, false));
    }

    pub(crate) fn leave(&mut self, now: Instant, groups: &[Rloc]) {
        groups.iter().for_each(|&group| self.delivery.leave(now, group));
    }

    /// Takes a frame with IGMP or MLD.
    pub(crate) fn receive(
        &mut self,
        now: Instant,
        arrival: Arrival,
        frame: &[u8],
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let packet = &frame[arrival.at.into()..];
        let message = match is_ipv4(packet) {
            true => Message::parse(&Ipv4Addr::parse(packet)?, packet),
            false => Message::parse(&Ipv6Addr::parse(packet)?, packet),
        };
        let message = message.ok_or(DropReason::BadMembershipMessage)?;
        match (message, arrival.scope) {
            (Message::Query(query), scope) => {
                let ipv6 = Ipv6Addr::parse(packet).ok();
                // RFC 3810 section 5.1.14.
                if ipv6.is_some_and(|header| !header.source.is_unicast_link_local()) {
                    return Err(DropReason::BadMembershipMessage);
                }
                let is_ours =
                    ipv6.is_some() && cx.ip.receive_mld_query(now, arrival.interface, query);
                if scope == Scope::Underlay {
                    self.delivery.queried(now, ipv6.is_some(), query.is_old);
                }
                (is_ours || scope == Scope::Underlay).then_some(()).ok_or(DropReason::OtherStation)
            }
            (Message::Report(interests), Scope::Site(instance)) => {
                let (link, takes_new) =
                    ((instance, arrival.interface), !self.registration.is_behind());
                let mut has_room = true;
                for interest in interests {
                    has_room &= self.receivers.hear(now, link, interest, takes_new);
                }
                self.follow_receivers(now);
                self.registration.send_due(now, cx);
                has_room.then_some(()).ok_or(DropReason::BadMembershipMessage)
            }
            _ => Err(DropReason::OtherStation),
        }
    }

    fn follow_receivers(&mut self, now: Instant) {
        while let Some((key, is_wanted)) = self.receivers.poll_change() {
            self.registration.set(now, key, is_wanted);
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.receivers.next_deadline(),
            self.delivery.next_deadline(),
            self.registration.next_deadline(),
        ])
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, cx: &mut Context) {
        while let Some((interface, query)) = self.receivers.poll(now) {
            if cx.ip.interfaces().get(interface).is_none_or(|it| it.scope == Scope::Underlay) {
                self.receivers.stop_asking(interface);
                continue;
            }
            for is_ipv6 in [false, true] {
                if !matches!(query, Outgoing::Query(Some(group), _) if group.is_ipv6() != is_ipv6) {
                    send(interface, is_ipv6, query, &mut cx.ip);
                }
            }
        }
        while let Some((group, report)) = self.delivery.poll(now) {
            if let Some(core) = cx.ip.routing().multicast_core(group.0) {
                send(core, group.0.is_ipv6(), report, &mut cx.ip);
            }
        }
        self.follow_receivers(now);
        self.registration.send_due(now, cx);
    }

    /// The links that want each group.
    pub(crate) fn receiver_table(&self) -> MapCacheReader<Arc<[InterfaceId]>> {
        self.receivers.reader().clone()
    }

    /// The delivery groups, and whether the packets of each are for the router's sites.
    pub(crate) fn joined_table(&self) -> TableReader<bool> {
        self.delivery.reader().clone()
    }

    /// The receivers of the groups after `last`, in order.
    pub(crate) fn receivers(
        &self,
        now: Instant,
        last: Option<EidPrefix>,
    ) -> impl Iterator<Item = ReceiverStatus> {
        self.receivers.statuses(now, last)
    }
}

/// Sends a message if the link has an address of the family. MLD takes the link-local one.
fn send(interface: InterfaceId, is_ipv6: bool, message: Outgoing, ip: &mut IpStack) {
    let interface = &ip.interfaces()[interface];
    let (link, mut addresses) = (interface.link, interface.addresses.iter().map(|own| own.addr()));
    let source = match addresses.find(|own| own.is_ipv6() == is_ipv6) {
        Some(own @ IpAddr::V4(_)) => own,
        Some(IpAddr::V6(_)) => link.mac.link_local().into(),
        None => return,
    };
    let (group, packet) = message.packet(source);
    ip.send_to_group(&link, group, &packet);
}
