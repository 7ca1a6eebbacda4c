//! Step 3 for a group: a copy for each link with receivers, and for each next hop (LISP-TE section 10).

use std::ptr;

use arrayvec::ArrayVec;
use locus_tables::Address;
use locus_wire::lisp::{self, Source};
use locus_wire::{EidPrefix, NegativeAction, Rloc, ip, membership};

use super::depart::Egress;
use super::packet::{Packet, Via};
use super::{Exception, Outcome, Pass};
use crate::headers::Outer;
use crate::punt::{Arrival, Cause};
use crate::{Buffer, Choice, DropReason, Handling, InterfaceId, LocatorSet, MAX_REPLICAS, Scope};

impl<'a, B: Buffer> Pass<'a, B> {
    /// A packet to a group, if it is anything to this router beyond Neighbor Discovery.
    pub(super) fn take_multicast<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
    ) -> Option<Outcome> {
        let (groups, header, scope) = (&self.router.groups, &packet.header, packet.arrival.scope);
        if membership::is_message::<A>(header.protocol, header.payload(packet.bytes(frame.bytes())))
        {
            let is_wanted = scope == Scope::Underlay || groups.serves_sites;
            return is_wanted.then(|| {
                Err(Exception::Punt(Cause::Membership(packet.arrival), header.source.into()))
            });
        }
        if scope == Scope::Underlay {
            groups.joined.lookup(scope.instance(), header.destination, self.guard)?;
            return packet.is_lisp(frame.bytes()).then(|| self.open(frame, packet, None));
        }
        let is_forwarded = groups.serves_sites && ip::is_routable_group(header.destination.into());
        is_forwarded.then(|| self.replicate_from_site(frame, packet))
    }

    fn replicate_from_site<A: Address>(&mut self, frame: &mut B, packet: Packet<A>) -> Outcome {
        let packet = packet.forwarded()?;
        self.source_fields(&packet).ok_or(DropReason::ForeignSource)?;
        // What comes from another direction than its source has been copied there, and would circle.
        let toward_source = self.route_to(packet.arrival.scope, packet.header.source);
        if toward_source.and_then(|entry| entry.route.interface()) != Some(packet.arrival.interface)
        {
            return Err(DropReason::ForeignSource.into());
        }
        let mapping = if self.router.roles.itr { self.group_mapping(&packet, true)? } else { None };
        let others = self.receivers(&packet).iter().filter(|&&id| id != packet.arrival.interface);
        let hops = mapping
            .iter()
            .flat_map(|(set, header)| set.ingress.all.iter().map(|choice| (choice, *header)));
        self.send_copies(frame, packet, others, hops)
    }

    pub(super) fn replicate_decapsulated<A: Address>(
        &mut self,
        frame: &mut B,
        packet: Packet<A>,
        via: Via,
    ) -> Outcome {
        let (packet, roles) = (packet.forwarded()?, self.router.roles);
        let relays = roles.rtr || roles.pitr || roles.petr;
        let from_group = via.receiver.0.is_multicast().then_some(via.receiver);
        let is_for_sites = from_group.is_some_and(|group| {
            let group = EidPrefix::host(Scope::Underlay.instance(), group.0);
            self.router.groups.joined.get(group, self.guard) == Some(&true)
        });
        let mapping = self.group_mapping(&packet, relays || from_group.is_some())?;
        let set = mapping.map(|(set, _)| set);
        if set.is_some_and(|set| relays && !set.senders.accept(via.sender.0)) {
            return Err(DropReason::WrongPreviousHop.into());
        }
        // A site takes neither its own packets back, nor from a delivery group what it gets by unicast.
        let is_its_copy = from_group.is_none_or(|group| {
            set.map_or(is_for_sites, |set| {
                set.ends_from.contains(&group) || is_for_sites && !set.ends_here
            })
        });
        let delivers = roles.etr && is_its_copy && self.source_fields(&packet).is_none();
        let receivers = self.receivers(&packet).iter().filter(|_| delivers);

        let hops = mapping.filter(|_| relays).into_iter().flat_map(|(set, header)| {
            let is_default_rtr = roles.rtr
                && from_group.is_none()
                && set.branches.is_empty()
                && !set.ends_here
                && set.ends_from.is_empty();
            let as_itr = set.ingress.all.iter().filter(move |_| is_default_rtr);
            onward(set, via.sender, from_group).chain(as_itr).map(move |choice| (choice, header))
        });
        self.send_copies(frame, packet, receivers, hops)
    }

    /// The replication list of a packet, if it has one. It waits for that if it `is_needed`.
    fn group_mapping<A: Address>(
        &self,
        packet: &Packet<A>,
        is_needed: bool,
    ) -> Result<Option<(&'a LocatorSet, lisp::Header)>, Exception> {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        let found = self.router.groups.map_cache.lookup(
            instance,
            header.source,
            header.destination,
            self.guard,
        );
        match found.map(|found| found.value.use_for_packet()) {
            Some(Handling::Tunnelled { locators, header }) => Ok(Some((locators, *header))),
            None | Some(Handling::Negative(NegativeAction::SendRequest))
                if is_needed && self.router.resolves =>
            {
                Err(self.miss(packet))
            }
            _ => Ok(None),
        }
    }

    fn receivers<A: Address>(&self, packet: &Packet<A>) -> &'a [InterfaceId] {
        let (instance, header) = (packet.arrival.scope.instance(), &packet.header);
        let found = self.router.groups.receivers.lookup(
            instance,
            header.source,
            header.destination,
            self.guard,
        );
        found.map_or(&[], |found| found.value)
    }

    /// The first copy is counted as the packet itself, and the others as the router's own.
    fn send_copies<A: Address>(
        &mut self,
        frame: &B,
        packet: Packet<A>,
        links: impl Iterator<Item = &'a InterfaceId>,
        hops: impl Iterator<Item = (&'a Choice, lisp::Header)>,
    ) -> Outcome {
        let (router, guard, bytes) = (self.router, self.guard, packet.bytes(frame.bytes()));
        let (flow, mut served) =
            (packet.flow(frame.bytes(), &router.hasher), ArrayVec::<_, MAX_REPLICAS>::new());
        let tunnels = hops.filter_map(|(choice, header)| {
            // Paths that begin alike share a copy until they part.
            let (_, path) =
                choice.live(guard).filter(|&(_, path)| !served.contains(&ptr::from_ref(path)))?;
            served.try_push(ptr::from_ref(path)).ok()?;
            let header = path.complete(header, Source::default());
            Some(Egress::Tunnel(path.for_flow(flow), Outer { ttl: packet.outer_ttl, flow, header }))
        });
        let mut copy = Packet { arrival: Arrival { at: 0, ..packet.arrival }, ..packet };
        for egress in links.map(|&id| Egress::Group(&router.interfaces[id].link)).chain(tunnels) {
            match frame.sibling(bytes.len()) {
                Some(mut buffer) => {
                    buffer.bytes_mut().copy_from_slice(bytes);
                    let outcome = self.depart(&mut buffer, copy, egress);
                    self.conclude(buffer, outcome, !copy.is_extra);
                }
                None => self.count_loss(DropReason::NoBuffer, !copy.is_extra),
            }
            copy.is_extra = true;
        }
        Err(if copy.is_extra { Exception::Replaced } else { DropReason::NoReceivers.into() })
    }
}

/// The ways on for a copy from `sender`. Where paths meet, each copy goes on along those that it came
/// by. If that cannot be told, it came to the start of a path, or else by any.
fn onward(
    set: &LocatorSet,
    sender: Rloc,
    from_group: Option<Rloc>,
) -> impl Iterator<Item = &Choice> {
    let has = |previous| set.branches.iter().any(|branch| branch.0 == previous);
    let came_by = match from_group {
        Some(group) => Some(Some(group)),
        None => [Some(sender), None].into_iter().find(|&previous| has(previous)),
    };
    let is_unicast = |previous: Option<Rloc>| previous.is_none_or(|hop| !hop.0.is_multicast());
    let branches = set.branches.iter();
    branches
        .filter(move |(previous, _)| came_by.map_or(is_unicast(*previous), |by| by == *previous))
        .map(|(_, choice)| choice)
}
