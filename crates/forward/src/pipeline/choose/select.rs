//! From a mapping to one of its tunnels, and to one path through the underlay.

use locus_tables::Places;
use locus_wire::icmp;
use locus_wire::lisp::{Header, Source};

use super::follow::Entering;
use super::{Chooser, Frames, Outcome};
use crate::choice::Choices;
use crate::pipeline::exception::Exception;
use crate::{BURST, CacheEntry, Choice, DropReason, LocatorSet, Tunnel, TunnelPath};

/// The packets that are to enter a tunnel, in a lane for each kind of [`Entering`].
pub(super) struct Selection<'g> {
    entries: [Option<&'g CacheEntry>; BURST],
    /// Without any nonce.
    headers: [Header; BURST],
    first: Places,
    next: Places,
    from_service: Places,
    formerly: Places,
}

impl<'g> Selection<'g> {
    #[inline(always)]
    pub(super) fn new() -> Self {
        let [first, next, from_service, formerly] = [Places::NONE; 4];
        let (entries, headers) = ([None; BURST], [Header::default(); BURST]);
        Self { entries, headers, first, next, from_service, formerly }
    }

    /// `header` is that of the entry, which has locators.
    #[inline(always)]
    pub(super) fn add(
        &mut self,
        place: usize,
        entry: &'g CacheEntry,
        header: Header,
        entering: Entering,
    ) {
        let (lane, source) = match entering {
            Entering::First(source) => (&mut self.first, source),
            Entering::Next => (&mut self.next, Source::default()),
            Entering::FromService => (&mut self.from_service, Source::default()),
            Entering::Formerly => (&mut self.formerly, Source::default()),
        };
        *lane |= Places::only(place);
        (self.entries[place], self.headers[place]) = (Some(entry), header.with(source, || None));
    }

    #[inline(always)]
    fn locators(&self, place: usize) -> Option<&'g LocatorSet> {
        self.entries[place]?.locators()
    }
}

impl<'g> Chooser<'_, 'g> {
    /// If the burst `is_watched`, each packet's locator is picked from its list, and so is noted.
    pub(super) fn select_all(&mut self, frames: Frames<'_>, is_watched: bool) {
        let Selection { next, from_service, formerly, .. } = self.selection;
        self.stage(
            next | from_service,
            #[inline(always)]
            |it, lane| {
                it.each(
                    lane,
                    #[inline(always)]
                    |it, place| it.select_onward(place, is_watched),
                )
            },
        );
        self.each(formerly, Self::select_former);
        let first = self.selection.first;
        match self.router.recursion.is_used {
            true => self.stage(
                first,
                #[inline(always)]
                |it, lane| {
                    it.each(
                        lane,
                        #[inline(always)]
                        |it, place| it.select_nested(place),
                    )
                },
            ),
            false => self.stage(
                first,
                #[inline(always)]
                |it, lane| {
                    it.each(
                        lane,
                        #[inline(always)]
                        |it, place| it.select_first(place, is_watched),
                    )
                },
            ),
        }
        self.check_depths(first - self.exceptions.places(), frames);
    }

    #[inline(always)]
    fn select_first(&mut self, place: usize, is_watched: bool) -> Outcome {
        let only = self.selection.entries[place].and_then(|entry| entry.only.as_deref());
        let choices = |it: &Self| Some(&it.selection.locators(place)?.ingress);
        let path = self.select(place, only.filter(|_| !is_watched), choices);
        self.enter(place, path)
    }

    #[inline(always)]
    fn select_onward(&mut self, place: usize, is_watched: bool) -> Outcome {
        let set = self.selection.locators(place);
        let only = set.and_then(|set| set.only_onward.as_deref()).filter(|_| !is_watched);
        let path = self.select(
            place,
            only,
            #[inline(always)]
            |_| Some(set?.onward()),
        );
        if path.is_none()
            && self.selection.next.contains(place)
            && set.is_some_and(|set| set.restarts(&self.packets.vias[place].sender))
        {
            self.selection.first |= Places::only(place);
            return Ok(());
        }
        self.enter(place, path)
    }

    #[cold]
    fn select_former(&mut self, place: usize) -> Outcome {
        let sender = &self.packets.vias[place].sender;
        let choice = self.selection.locators(place).and_then(|set| set.former_way(sender));
        let live = choice.and_then(|choice| Some((choice, choice.live(self.guard)?.1)));
        live.inspect(|(choice, _)| self.ways.set_choice(place, choice));
        self.enter(place, live.map(|(_, path)| path))
    }

    #[inline(always)]
    fn select_nested(&mut self, place: usize) -> Outcome {
        let picked = self.selection.locators(place).and_then(|set| self.pick(place, &set.ingress));
        let (choice, path) = picked.ok_or_else(|| self.no_locator(place))?;
        let path = path.for_flow(self.packets[place].flow);
        self.nest(place, (choice, path), self.selection.headers[place])
    }

    /// The path of the `only` tunnel if there is one, and otherwise of one of the `choices`.
    #[inline(always)]
    fn select(
        &mut self,
        place: usize,
        only: Option<&'g Tunnel>,
        choices: impl FnOnce(&Self) -> Option<&'g Choices>,
    ) -> Option<&'g TunnelPath> {
        match only {
            Some(tunnel) => tunnel.path.get(self.guard),
            None => Some(self.pick(place, choices(self)?)?.1),
        }
    }

    #[inline(always)]
    fn pick(&mut self, place: usize, choices: &'g Choices) -> Option<(&'g Choice, &'g TunnelPath)> {
        let (choice, path) = choices.pick(self.packets[place].flow, self.guard)?;
        self.ways.set_choice(place, choice);
        Some((choice, path))
    }

    #[inline(always)]
    fn enter(&mut self, place: usize, path: Option<&'g TunnelPath>) -> Outcome {
        let Some(path) = path else { return Err(self.no_locator(place)) };
        let path = path.for_flow(self.packets[place].flow);
        self.ways.set_tunnel(place, path, path.complete(self.selection.headers[place]));
        Ok(())
    }

    #[cold]
    fn no_locator(&self, place: usize) -> Exception {
        let is_learned = self.selection.entries[place].is_some_and(|entry| entry.is_learned);
        match is_learned && self.packets.own_fragment_id.is_none() {
            true => Exception::NoLocator,
            false => NO_LOCATOR,
        }
    }
}

/// For a packet whose mapping is not to be asked for again.
pub(super) const NO_LOCATOR: Exception =
    Exception::Reject(DropReason::NoLocator, icmp::Error::HostUnreachable);
