//! The rules for a group: a copy for each link with receivers, and for each next hop (LISP-TE section 10).

use std::ptr;

use arrayvec::ArrayVec;
use locus_wire::{EidPrefix, InstanceId, NegativeAction, Rloc, lisp};

use super::depart::Exit;
use super::{Disposition, Finisher};
use crate::pipeline::packet::{Packet, Via};
use crate::pipeline::ways::Way;
use crate::{Buffer, Choice, DropReason, Handling, InterfaceId, LocatorSet, MAX_REPLICAS};

impl<'a, B: Buffer> Finisher<'a, B> {
    pub(super) fn replicate(&mut self, frame: &B) -> Disposition {
        let disposition = match self.packets.via(self.place) {
            None => self.replicate_from_site(frame),
            Some(via) => self.replicate_decapsulated(frame, via),
        };
        disposition.unwrap_or_else(|disposition| disposition)
    }

    fn replicate_from_site(&mut self, frame: &B) -> Result<Disposition, Disposition> {
        let interface = self.arrival().interface;
        // What comes from another direction than its source has been copied there, and would circle.
        let toward_source = self.router.sites.find(&self.packet().source, self.guard);
        if !self.has_own_source()
            || toward_source.and_then(|it| it.value.route.interface()) != Some(interface)
        {
            return Err(DropReason::ForeignSource.into());
        }
        let mapping = if self.router.roles.itr { self.group_mapping(true)? } else { None };
        let others = self.receivers().iter().filter(|&&id| id != interface);
        let hops = mapping
            .iter()
            .flat_map(|(set, header)| set.ingress.all.iter().map(|choice| (choice, *header)));
        Ok(self.send_copies(frame, others, hops))
    }

    fn replicate_decapsulated(&mut self, frame: &B, via: &Via) -> Result<Disposition, Disposition> {
        let (roles, relays) = (self.router.roles, self.router.roles.relays());
        let from_group = Some(Rloc(via.receiver(frame.bytes()))).filter(|it| it.0.is_multicast());
        let is_for_sites = from_group.is_some_and(|group| {
            let group = EidPrefix::host(InstanceId::DEFAULT, group.0);
            self.router.groups.joined.get(group, self.guard) == Some(&true)
        });
        let mapping = self.group_mapping(relays || from_group.is_some())?;
        let set = mapping.map(|(set, _)| set);
        if set.is_some_and(|set| relays && !set.senders.accept(&via.sender)) {
            return Err(DropReason::WrongPreviousHop.into());
        }
        // A site takes neither its own packets back, nor from a delivery group what it gets by unicast.
        let is_its_copy = from_group.is_none_or(|group| {
            set.map_or(is_for_sites, |set| {
                set.ends_from.contains(&group) || is_for_sites && !set.ends_here
            })
        });
        let delivers = roles.etr && is_its_copy && !self.has_own_source();
        let receivers = self.receivers().iter().filter(|_| delivers);

        let hops = mapping.filter(|_| relays).into_iter().flat_map(|(set, header)| {
            let is_default_rtr = roles.rtr
                && from_group.is_none()
                && set.branches.is_empty()
                && !set.ends_here
                && set.ends_from.is_empty();
            let as_itr = set.ingress.all.iter().filter(move |_| is_default_rtr);
            onward(set, via.rloc(), from_group).chain(as_itr).map(move |choice| (choice, header))
        });
        Ok(self.send_copies(frame, receivers, hops))
    }

    fn has_own_source(&self) -> bool {
        self.router.database.find(&self.packet().source, self.guard).is_some()
    }

    /// The replication list of the packet, if it has one. It waits for that if it `is_needed`.
    fn group_mapping(
        &self,
        is_needed: bool,
    ) -> Result<Option<(&'a LocatorSet, lisp::Header)>, Disposition> {
        let Packet { source, destination, .. } = self.packet();
        let found = self.router.groups.map_cache.find(source, destination, self.guard);
        match found.map(|found| found.value.use_for_packet()) {
            Some(Handling::Tunnelled { locators, header }) => Ok(Some((locators, *header))),
            None | Some(Handling::Negative(NegativeAction::SendRequest))
                if is_needed && self.router.resolves =>
            {
                Err(self.miss((source.instance(), source.address()), destination.address()))
            }
            _ => Ok(None),
        }
    }

    fn receivers(&self) -> &'a [InterfaceId] {
        let Packet { source, destination, .. } = self.packet();
        let found = self.router.groups.receivers.find(source, destination, self.guard);
        found.map_or(&[], |found| found.value)
    }

    /// The first copy is counted as the packet itself, and the others as the router's own.
    fn send_copies(
        &mut self,
        frame: &B,
        links: impl Iterator<Item = &'a InterfaceId>,
        hops: impl Iterator<Item = (&'a Choice, lisp::Header)>,
    ) -> Disposition {
        let (router, guard, packet) = (self.router, self.guard, self.packet());
        let (bytes, mut served) =
            (&frame.bytes()[packet.extent()], ArrayVec::<_, MAX_REPLICAS>::new());
        let tunnels = hops.filter_map(|(choice, header)| {
            // Paths that begin alike share a copy until they part.
            let (_, path) =
                choice.live(guard).filter(|&(_, path)| !served.contains(&ptr::from_ref(path)))?;
            served.try_push(ptr::from_ref(path)).ok()?;
            Some((path.for_flow(&packet.flow), path.complete(header)))
        });
        let mut copy = self.leaving();
        copy.packet.at = 0;
        let mut send = |exit: Exit<'_>| {
            match frame.sibling(bytes.len()) {
                Some(mut buffer) => {
                    buffer.bytes_mut().copy_from_slice(bytes);
                    let disposition = self.depart(&mut buffer, copy, exit);
                    self.conclude(buffer, disposition, !copy.is_extra);
                }
                None => self.count_loss(DropReason::NoBuffer, !copy.is_extra),
            }
            copy.is_extra = true;
        };
        links.for_each(|&id| send(Exit::to_group(&router.interfaces.get(guard)[id].link)));
        tunnels.for_each(|(path, header)| send(Way::in_tunnel(path, &header).into()));
        if copy.is_extra { Disposition::Replaced } else { DropReason::NoReceivers.into() }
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
