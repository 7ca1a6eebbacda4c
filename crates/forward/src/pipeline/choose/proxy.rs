//! The rules for traffic between LISP sites and the world outside (RFC 6832).

use locus_tables::{Match, Places};
use locus_wire::{InstanceId, NegativeAction};

use super::transit::Leaving;
use super::{Chooser, Outcome};
use crate::notice::Notice;
use crate::pipeline::exception::{Exception, Wanted};
use crate::{CacheEntry, DropReason, Handling, Provenance, Route, RouteEntry};

impl<'g> Chooser<'_, 'g> {
    /// The length of the prefix by which the PITR would take a packet that has this mapping. It does so
    /// unless a route claims the destination with one that is as long.
    #[inline(always)]
    pub(super) fn attraction(
        &self,
        place: usize,
        mapping: Option<Match<'_, CacheEntry>>,
    ) -> Option<u8> {
        match &self.router.proxy.destinations {
            Some(listed) => {
                listed.view(self.guard).find(&self.packets[place].destination).map(|it| it.len)
            }
            None => mapping
                .filter(|found| found.value.provenance != Provenance::Learned)
                .map(|found| found.len),
        }
    }

    /// The PETR has no authority over the destination, and so ignores that version (RFC 9302 appendix
    /// A.2.3).
    #[inline(always)]
    pub(super) fn leave_all(&mut self, Leaving { all, by_path }: Leaving) {
        let (router, guard) = (self.router, self.guard);
        let (served, sites) = (router.proxy.sources.view(guard), router.sites.filtered(guard));
        let mappings = self.mappings(all, |packet| &packet.source);
        self.each_by_family(
            all,
            inlined!(|it, place| {
                let packet = &it.packets[place];
                let back = mappings.found(place, &packet.destination, &packet.source);
                if served.find(&packet.source).is_none() {
                    it.check_served(place, back, by_path.contains(place))?;
                }
                if let Some(mapping) = back {
                    it.check_source(place, it.packets.vias[place].header, mapping)?;
                }
                // The addresses of other instances mean nothing in the underlay.
                match sites.find(&it.packets[place].destination).map(|found| found.value) {
                    None | Some(RouteEntry { route: Route::Unreachable, .. })
                        if it.packets.instance(place) == InstanceId::DEFAULT =>
                    {
                        it.to_underlay |= Places::only(place);
                        Ok(())
                    }
                    entry => it.route(place, entry),
                }
            }),
        );
    }

    /// The PETR sends on only what comes from a source with a mapping, straight from that source's site
    /// or by a path that ends here.
    #[inline(always)]
    fn check_served(
        &mut self,
        place: usize,
        back: Option<Match<'g, CacheEntry>>,
        is_by_path: bool,
    ) -> Outcome {
        match back.map(|found| found.value.use_for_packet()) {
            Some(Handling::Tunnelled { locators, .. })
                if is_by_path || locators.names(self.packets.previous_hop(place)) =>
            {
                Ok(())
            }
            None | Some(Handling::Negative(NegativeAction::SendRequest))
                if self.router.resolves =>
            {
                Err(Exception::Miss(Wanted::Source))
            }
            _ => {
                // The site may have moved to this RLOC.
                if let Some(Match { len, value }) = back.filter(|found| found.value.is_learned()) {
                    let eid = self.packets[place].source.host().widened(len);
                    (self.notify)(Notice::Outdated(eid, value.version));
                }
                Err(DropReason::SourceNotServed.into())
            }
        }
    }
}
