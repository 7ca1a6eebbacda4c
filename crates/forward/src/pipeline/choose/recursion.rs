//! A tunnel to the ETR inside a tunnel to an RTR, which then needs no EIDs (LISP-TE section 5.2).

use locus_tables::{Key, Places};
use locus_wire::{InstanceId, MapVersion, NegativeAction, Rloc, lisp};

use super::select::NO_LOCATOR;
use super::steer::is_local;
use super::{Chooser, Frames, Outcome};
use crate::pipeline::exception::{Exception, Wanted};
use crate::pipeline::ways::Middle;
use crate::{Choice, DropReason, Endpoints, Handling, Scope, TunnelPath};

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
            self.check_destination(place, own)?;
            self.checked |= Places::only(place);
        }
        self.to_open |= Places::only(place);
        Ok(())
    }

    /// Refuses the packets that would have too many headers in their first tunnels.
    pub(super) fn check_depths(&mut self, lane: Places, frames: Frames<'_>) {
        let (limit, nested) = (self.router.recursion.max_headers, self.ways.nested_places());
        for place in lane & (self.packets.lanes.lisp | nested.when(limit < 2)) {
            let depth = lisp::depth(&frames(place)[self.packets[place].extent()], limit);
            if depth + 1 + u8::from(nested.contains(place)) > limit {
                self.ways.cancel(place);
                self.exceptions.note(place, Err(DropReason::TooManyHeaders.into()));
            }
        }
    }

    /// Gives a way to a packet whose locator is `choice`, and which would otherwise take `path` with
    /// `header`. For a path, the outer tunnel goes to its first hop. For a plain RLOC, it follows the
    /// mapping of the inner tunnel's two ends, if they have one (section 5.3).
    #[inline(always)]
    pub(super) fn nest(
        &mut self,
        place: usize,
        (choice, path): (&'g Choice, &'g TunnelPath),
        header: lisp::Header,
    ) -> Outcome {
        let first = Rloc(path.endpoints.destination());
        let last = choice.onward.as_ref().and_then(|onward| onward.hops.last()).map(|hop| hop.rloc);
        let etr = last.unwrap_or(first);
        let ends = self.middle_ends(place, path, etr).ok_or(NO_LOCATOR)?;
        self.ways.propose_middle(place, Middle { ends, header });
        let outer = match etr == first {
            true => self.way_to_etr(place, ends)?,
            false => Some((path, lisp::Header::new(InstanceId::DEFAULT, MapVersion::NULL))),
        };
        match outer {
            Some((path, header)) => {
                self.ways.set_tunnel(place, path, path.complete(header));
                self.ways.nest(place);
            }
            None => self.ways.set_tunnel(place, path, header),
        }
        Ok(())
    }

    /// The outer tunnel that the Map-Cache has for an inner one between these ends, if any.
    #[inline(always)]
    fn way_to_etr(
        &self,
        place: usize,
        ends: Endpoints,
    ) -> Result<Option<(&'g TunnelPath, lisp::Header)>, Exception> {
        let [source, etr] =
            [ends.source(), ends.destination()].map(|it| Key::new(InstanceId::DEFAULT, it));
        let mapping = self.router.map_cache.find(&source, &etr, self.guard);
        match mapping.map(|found| (found.len, found.value.use_for_packet())) {
            // A default mapping and PETRs are for hosts.
            Some((1.., Handling::Tunnelled { locators, header })) if !locators.stands_in => {
                let flow = self.packets[place].flow.salted(0);
                let (_, path) = locators.ingress.pick(flow, self.guard).ok_or(NO_LOCATOR)?;
                Ok(Some((path.for_flow(flow), *header)))
            }
            None | Some((_, Handling::Negative(NegativeAction::SendRequest)))
                if self.router.resolves =>
            {
                Err(Exception::Miss(Wanted::Etr))
            }
            _ => Ok(None),
        }
    }

    #[inline(always)]
    fn middle_ends(&self, place: usize, path: &TunnelPath, etr: Rloc) -> Option<Endpoints> {
        let by_class =
            self.router.recursion.sources.view(self.guard).find(&self.packets[place].source);
        by_class
            .and_then(
                #[inline(always)]
                |found| Endpoints::new(found.value.0, etr.0),
            )
            .or_else(
                #[inline(always)]
                || Endpoints::new(path.endpoints.source(), etr.0),
            )
            .or_else(|| self.ends_from_any_rloc(etr))
    }

    #[inline(never)]
    fn ends_from_any_rloc(&self, etr: Rloc) -> Option<Endpoints> {
        let cores = self.router.interfaces.all().iter().filter(|it| it.scope == Scope::Underlay);
        cores.flat_map(|core| &core.addresses).find_map(|own| Endpoints::new(own.addr(), etr.0))
    }
}
