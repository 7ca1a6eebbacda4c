//! A tunnel to the ETR inside a tunnel to an RTR, which then needs no EIDs (LISP-TE section 5.2).

use locus_tables::{Key, Places};
use locus_wire::{InstanceId, MapVersion, NegativeAction, Rloc, lisp};

use super::select::{NO_LOCATOR, Selection};
use super::steer::is_local;
use super::{Chooser, Frames, Outcome};
use crate::flow::Flow;
use crate::pipeline::exception::{Exception, Wanted};
use crate::pipeline::ways::Shape;
use crate::{DropReason, Endpoints, Handling, TunnelPath};

impl<'g> Chooser<'_, 'g> {
    /// Has LISP data that came out of a tunnel opened too, if it is for one of the router's RLOCs.
    #[inline(never)]
    pub(super) fn look_for_middle(&mut self, place: usize) -> Outcome {
        let (router, destination) = (self.router, &self.packets[place].destination);
        if !(router.roles.etr || router.roles.petr)
            || router.rlocs.find(destination, self.guard).is_none()
        {
            return Ok(());
        }
        let entry = router.sites.find(destination, self.guard).map(|found| found.value);
        let own = entry.and_then(|entry| entry.eid.as_deref());
        // The site may have a host of the same address.
        if own.is_some() && !is_local(entry) {
            return Ok(());
        }
        if self.packets.vias[place].depth >= router.recursion.max_headers.into() {
            return Err(DropReason::TooManyHeaders.into());
        }
        if let Some(own) = own {
            self.check_last_hop(place, own)?;
            self.check_destination(place, self.packets.vias[place].header, own)?;
            self.checked |= Places::only(place);
        }
        self.to_open |= Places::only(place);
        Ok(())
    }

    /// Refuses the packets that would have too many headers in their first tunnels.
    pub(super) fn check_depths(&mut self, frames: Frames<'_>) {
        let (lanes, limit) = (self.packets.lanes, self.router.recursion.max_headers);
        let restarted = self.selection.as_ref().map_or(Places::NONE, Selection::restarted);
        let first = (lanes.readable - lanes.tunnelled - lanes.from_service) | restarted;
        let candidates =
            if self.router.recursion.is_used && limit < 2 { first } else { first & lanes.lisp };
        if candidates.is_empty() {
            return;
        }
        for place in candidates - self.exceptions.places() - self.ways.lane(Shape::Plain) {
            let depth = lisp::depth(&frames(place)[self.packets[place].extent()], limit);
            if depth + 1 + u8::from(self.ways.is_nested(place)) > limit {
                self.ways.cancel(place);
                self.exceptions.note(place, Err(DropReason::TooManyHeaders.into()));
            }
        }
    }

    /// Gives a way to a packet that would otherwise take `path` with `header`. If its locator is a path to
    /// some `etr`, the outer tunnel goes to the first hop. For a plain RLOC, it follows the mapping of the
    /// inner tunnel's two ends, if they have one (section 5.3).
    #[inline(always)]
    pub(super) fn nest(
        &mut self,
        place: usize,
        etr: Option<&Rloc>,
        path: &'g TunnelPath,
        header: lisp::Header,
    ) -> Outcome {
        let packet = &self.packets[place];
        let path = path.for_flow(&packet.flow);
        let by_class = self.router.recursion.sources.view(self.guard).find(&packet.source);
        let is_direct = etr.is_none_or(|etr| path.endpoints.ends_at(etr));
        let middle = self.ways.middle_mut(place);
        middle.header = header;
        if by_class.is_some() || !etr.is_some_and(|etr| middle.ends.set(&path.endpoints, etr)) {
            let ends = self.middle_ends(by_class.map(|found| *found.value), path, etr.copied());
            self.ways.middle_mut(place).ends = ends.ok_or(NO_LOCATOR)?;
        }
        let outer = match is_direct {
            true => self.way_to_etr(&self.ways.middle(place).ends, self.packets[place].flow)?,
            false => Some((path, lisp::Header::new(InstanceId::DEFAULT, MapVersion::NULL))),
        };
        match outer {
            Some((path, header)) => self.ways.set_nested(place, path, path.complete(header)),
            None => self.ways.set_tunnel(place, path, header),
        }
        Ok(())
    }

    /// The outer tunnel that the Map-Cache has for an inner one, if any.
    #[inline(always)]
    pub(super) fn way_to_etr(
        &self,
        ends: &Endpoints,
        flow: Flow,
    ) -> Result<Option<(&'g TunnelPath, lisp::Header)>, Exception> {
        let [source, etr] =
            [ends.source(), ends.destination()].map(|it| Key::new(InstanceId::DEFAULT, it));
        let mapping = self.router.map_cache.find(&source, &etr, self.guard);
        match mapping.map(|found| (found.len, found.value.use_for_packet())) {
            // A default mapping and PETRs are for hosts.
            Some((1.., Handling::Tunnelled { locators, header })) if !locators.stands_in => {
                let flow = flow.salted(0);
                let (_, path) = locators.ingress.pick(flow, self.guard).ok_or(NO_LOCATOR)?;
                Ok(Some((path.for_flow(&flow), *header)))
            }
            None | Some((_, Handling::Negative(NegativeAction::SendRequest)))
                if self.router.resolves =>
            {
                Err(Exception::Miss(Wanted::Etr))
            }
            _ => Ok(None),
        }
    }

    /// The source is the first of the ETR's family among that of the packet's class, that of the path and
    /// the router's other RLOCs.
    #[inline(never)]
    pub(super) fn middle_ends(
        &self,
        by_class: Option<Rloc>,
        path: &TunnelPath,
        etr: Option<Rloc>,
    ) -> Option<Endpoints> {
        let etr = etr.map_or_else(|| path.endpoints.destination(), |etr| etr.0);
        let rlocs = self.router.rloc_list.get(self.guard).into_iter().flatten();
        let any = rlocs.map(|(own, _)| own.address());
        let preferred =
            by_class.map(|source| source.0).into_iter().chain([path.endpoints.source()]);
        preferred.chain(any).find_map(|source| Endpoints::new(source, etr))
    }
}
