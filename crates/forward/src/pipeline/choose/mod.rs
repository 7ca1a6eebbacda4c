//! Stage 2: the rules that say where a packet goes.
//!
//! Each rule is a function of one place, which gives it a way, passes it to the lane of a later rule or
//! stops with an [`Exception`]. Before a rule runs over its lane, the lookups that it needs in the large
//! tables are made for the whole lane together.
//!
//! ```text
//! from a link --> steer ----------------------------+--> route, without a tunnel
//!                   | LISP data for the router      |
//!                   v                               |
//! from a tunnel -> open -+-> deliver, as ETR -------+
//!                        +-> leave LISP, as PETR ---+
//!                        +-> relay, as RTR ---------+--> follow a mapping -> select a tunnel -> nest
//! ```

mod follow;
mod mss;
mod open;
mod proxy;
mod recursion;
mod select;
mod steer;
mod transit;
mod versions;

use locus_tables::{Guard, Key, MapCacheLookups, Places};

use self::follow::Shortcut;
use self::select::Selection;
use super::Context;
use super::exception::{Exception, Exceptions};
use super::packet::{Packet, Packets};
use super::ways::{Details, Ways};
use crate::notice::Notice;
use crate::{CacheEntry, Choice, Counters, Forwarder};

/// How a rule has ended for a place.
type Outcome = Result<(), Exception>;

/// The frame in each place, for the few rules that need more than its [`Packet`].
type Frames<'a> = &'a dyn Fn(usize) -> &'a [u8];

/// What the rules have made of a burst so far. All of it borrows from the tables.
pub(super) struct Decisions<'g> {
    pub(super) ways: Ways<'g>,
    /// The packets that have a mapping, and have yet to get one of its locators.
    selection: Option<Selection<'g>>,
}

impl<'g> Decisions<'g> {
    #[inline(always)]
    pub(super) fn new(details: &'g mut Details) -> Self {
        Self { ways: Ways::new(details), selection: None }
    }

    /// The locator of a place, if it was picked from a list.
    pub(super) fn choice(&self, place: usize) -> Option<&'g Choice> {
        self.selection.as_ref()?.choice(place)
    }
}

/// What the rules share.
pub(super) struct Chooser<'a, 'g> {
    router: &'g Forwarder,
    guard: &'g Guard,
    counters: &'g Counters,
    packets: &'a mut Packets,
    exceptions: &'a mut Exceptions,
    ways: &'a mut Ways<'g>,
    selection: &'a mut Option<Selection<'g>>,
    notify: &'a mut dyn FnMut(Notice),
    shortcut: Shortcut,
    /// LISP data for the router, whose headers are still on.
    to_open: Places,
    /// Packets whose previous hop has passed the ETR's check.
    checked: Places,
    /// Packets that are to take the underlay's routes.
    to_underlay: Places,
}

impl<'a, 'g> Chooser<'a, 'g> {
    /// If the burst `is_watched`, each locator is picked from its list, and so is noted.
    #[inline(always)]
    pub(super) fn new(
        Context { router, guard, counters }: Context<'g>,
        packets: &'a mut Packets,
        exceptions: &'a mut Exceptions,
        Decisions { ways, selection }: &'a mut Decisions<'g>,
        notify: &'a mut dyn FnMut(Notice),
        is_watched: bool,
    ) -> Self {
        Self {
            router,
            guard,
            counters,
            to_open: packets.lanes.to_delivery_group,
            packets,
            exceptions,
            ways,
            notify,
            selection,
            shortcut: match (is_watched, router.recursion.is_used) {
                (true, _) => Shortcut::None,
                (false, true) => Shortcut::Nest,
                (false, false) => Shortcut::Enter,
            },
            checked: Places::NONE,
            to_underlay: Places::NONE,
        }
    }

    /// Gives each readable packet a way or an exception.
    pub(super) fn run(&mut self, frames: Frames<'_>) {
        let lanes = self.packets.lanes;
        match self.packets.own_fragment_id {
            None => self.steer_all(lanes.readable - lanes.tunnelled - self.to_open),
            Some(_) => self.stage(lanes.readable, |it, lane| it.each(lane, Self::steer_own)),
        }
        self.open_all(frames);
        self.steer_decapsulated(self.packets.lanes.tunnelled - self.exceptions.places());
        self.route_in_underlay();
        self.select_all();
        self.check_depths(frames);
        self.limit_mss_of_syns(frames);
    }

    /// Runs some rules in a function of their own, unless their lane is empty.
    #[inline(always)]
    fn stage(&mut self, lane: Places, rules: impl FnOnce(&mut Self, Places)) {
        if !lane.is_empty() {
            self.router.instructions.run(self, inlined!(move |it| rules(it, lane)));
        }
    }

    /// Applies a rule to each place of a lane.
    #[inline(always)]
    fn each(&mut self, lane: Places, mut rule: impl FnMut(&mut Self, usize) -> Outcome) {
        for place in lane {
            let outcome = rule(self, place);
            self.exceptions.note(place, outcome);
        }
    }

    /// The same, one family after the other, for a rule that walks through a table of the sites. The
    /// walks of one family are alike, and so their branches can be predicted.
    #[inline(always)]
    fn each_by_family(&mut self, lane: Places, mut rule: impl FnMut(&mut Self, usize) -> Outcome) {
        let (mut rest, mut part) = (lane, lane - self.packets.lanes.ipv6);
        while !rest.is_empty() {
            self.each(part, inlined!(|it, place| rule(it, place)));
            rest -= part;
            part = rest;
        }
    }

    /// Starts the Map-Cache's lookups for a lane, by the address that `key` picks.
    #[inline(always)]
    fn mappings(
        &self,
        lane: Places,
        key: impl Fn(&Packet) -> &Key,
    ) -> MapCacheLookups<'g, CacheEntry> {
        let (mut lookups, packets) = (self.router.map_cache.batch(self.guard), &self.packets.all);
        lookups.descend(lane, inlined!(|place| key(&packets[place])));
        lookups
    }
}
