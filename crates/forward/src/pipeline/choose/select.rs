//! Picking one of a mapping's locators, where there is a choice.

use locus_tables::Places;
use locus_wire::lisp::Header;

use super::follow::Entering;
use super::{Chooser, Outcome};
use crate::pipeline::exception::Exception;
use crate::{BURST, CacheEntry, Choice, DropReason, LocatorSet, TunnelPath};

/// The packets that need a locator, in a lane for each kind of [`Entering`].
pub(super) struct Selection<'g> {
    entries: [Option<&'g CacheEntry>; BURST],
    /// Without any nonce.
    headers: [Header; BURST],
    choices: [Option<&'g Choice>; BURST],
    first: Places,
    next: Places,
    from_service: Places,
    formerly: Places,
    /// Those that came out of a tunnel, and have been moved to the `first` lane.
    restarted: Places,
}

impl<'g> Selection<'g> {
    #[cold]
    fn start(slot: &mut Option<Self>) {
        let [first, next, from_service, formerly, restarted] = [Places::NONE; 5];
        let (entries, headers, choices) =
            ([None; BURST], [Header::default(); BURST], [None; BURST]);
        *slot = Some(Self {
            entries,
            headers,
            choices,
            first,
            next,
            from_service,
            formerly,
            restarted,
        });
    }

    pub(super) fn choice(&self, place: usize) -> Option<&'g Choice> {
        self.choices[place]
    }

    pub(super) fn restarted(&self) -> Places {
        self.restarted
    }
}

/// A locator, and the way to its first hop.
type Picked<'g> = (&'g Choice, &'g TunnelPath);

impl<'g> Chooser<'_, 'g> {
    /// Leaves a packet for [`select_all`](Self::select_all). `header` is that of its mapping and source.
    #[inline(always)]
    pub(super) fn defer(
        &mut self,
        place: usize,
        entry: &'g CacheEntry,
        header: Header,
        entering: Entering,
    ) {
        if self.selection.is_none() {
            Selection::start(self.selection);
        }
        let Some(selection) = self.selection else { return };
        (selection.entries[place], selection.headers[place]) = (Some(entry), header);
        *match entering {
            Entering::First(_) => &mut selection.first,
            Entering::Next => &mut selection.next,
            Entering::FromService => &mut selection.from_service,
            Entering::Formerly => &mut selection.formerly,
        } |= Places::only(place);
    }

    pub(super) fn select_all(&mut self) {
        let Some(Selection { next, from_service, formerly, .. }) = *self.selection else { return };
        self.stage(
            next | from_service,
            inlined!(|it, lane| {
                it.each(lane, inlined!(|it, place| it.select_onward(place, next.contains(place))))
            }),
        );
        self.each(formerly, Self::select_former);
        let Some(Selection { first, .. }) = *self.selection else { return };
        match self.router.recursion.is_used {
            true => self.stage(
                first,
                inlined!(|it, lane| {
                    it.each(lane, inlined!(|it, place| it.select_first(place, true)))
                }),
            ),
            false => self.stage(
                first,
                inlined!(|it, lane| {
                    it.each(lane, inlined!(|it, place| it.select_first(place, false)))
                }),
            ),
        }
    }

    #[inline(always)]
    fn select_first(&mut self, place: usize, nests: bool) -> Outcome {
        let (flow, guard) = (self.packets[place].flow, self.guard);
        let picked = self.select(place, inlined!(|set| set.ingress.pick(flow, guard)));
        let ((choice, path), header) = picked.ok_or_else(|| self.no_locator(place))?;
        if nests {
            return self.nest(place, choice.etr(), path, header);
        }
        self.enter(place, path, header);
        Ok(())
    }

    /// Only a packet that `may_restart` still has the tunnel that it came out of.
    #[inline(always)]
    fn select_onward(&mut self, place: usize, may_restart: bool) -> Outcome {
        let (flow, guard) = (self.packets[place].flow, self.guard);
        match self.select(place, inlined!(|set| set.onward().preferred(flow, guard))) {
            Some(((choice, path), header)) if !choice.is_refused => self.enter(place, path, header),
            _ => return self.select_detour(place, may_restart),
        }
        Ok(())
    }

    #[cold]
    #[inline(never)]
    fn select_detour(&mut self, place: usize, may_restart: bool) -> Outcome {
        let (flow, guard) = (self.packets[place].flow, self.guard);
        let picked = self.select(place, |set| set.onward().pick(flow, guard));
        let is_stuck = picked.is_none_or(|((choice, _), _)| choice.is_last_resort(guard));
        if !(is_stuck && may_restart && self.restart(place)) {
            let ((_, path), header) = picked.ok_or_else(|| self.no_locator(place))?;
            self.enter(place, path, header);
        }
        Ok(())
    }

    /// Treats a packet that has no way on as if it started here, if that is safe. Returns whether it is.
    #[cold]
    fn restart(&mut self, place: usize) -> bool {
        let Some(selection) = self.selection else { return false };
        let set = selection.entries[place].and_then(CacheEntry::locators);
        let restarts = set.is_some_and(|set| set.restarts(&self.packets.vias[place].sender));
        selection.first.insert_if(place, restarts);
        selection.restarted.insert_if(place, restarts);
        restarts
    }

    #[cold]
    fn select_former(&mut self, place: usize) -> Outcome {
        let (sender, guard) = (self.packets.vias[place].sender, self.guard);
        let former = |set: &'g LocatorSet| {
            set.former_way(&sender).and_then(|choice| Some((choice, choice.live(guard)?.1)))
        };
        let ((_, path), header) =
            self.select(place, former).ok_or_else(|| self.no_locator(place))?;
        self.enter(place, path, header);
        Ok(())
    }

    /// What `pick` makes of the locators of a place, and its header.
    #[inline(always)]
    fn select(
        &mut self,
        place: usize,
        pick: impl FnOnce(&'g LocatorSet) -> Option<Picked<'g>>,
    ) -> Option<(Picked<'g>, Header)> {
        let selection = self.selection.as_mut()?;
        let picked = pick(selection.entries[place]?.locators()?)?;
        selection.choices[place] = Some(picked.0);
        Some((picked, selection.headers[place]))
    }

    #[cold]
    fn no_locator(&self, place: usize) -> Exception {
        let entry = self.selection.as_ref().and_then(|selection| selection.entries[place]);
        match entry.is_some_and(CacheEntry::is_learned) && self.packets.own_fragment_id.is_none() {
            true => Exception::NoLocator,
            false => NO_LOCATOR,
        }
    }
}

/// For a packet whose mapping is not to be asked for again.
pub(super) const NO_LOCATOR: Exception = Exception::Reject(DropReason::NoLocator);
