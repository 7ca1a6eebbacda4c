//! A mapping's paths as this router sees them: who may send to it, and which ways lead on.

use locus_config::PreviousHop;
use locus_forward::{Place, Senders};
use locus_wire::{Hop, Locator, Rloc};

use crate::hops::{self, Hops};

/// An RTR leaves its own paths only when all of them are out (LISP-TE section 7).
const OFF_PATH: u16 = 256;

/// Where this router stands in a mapping that has it on a path.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Position {
    /// The routers before it.
    upstream: Vec<Rloc>,
    /// What is left of each of its paths after it.
    downstream: Vec<Vec<Hop>>,
    /// Those that can send to it, if not anyone.
    senders: Option<Vec<Rloc>>,
}

impl Position {
    pub(super) fn on<'a>(paths: impl Iterator<Item = &'a Hops> + Clone) -> Option<Self> {
        let ours = paths.filter(|hops| hops.is_ours());
        ours.clone().next().map(|_| Self {
            upstream: ours.clone().flat_map(Hops::before).map(|hop| hop.rloc).collect(),
            downstream: ours.clone().map(|hops| hops.after().into()).collect(),
            senders: hops::senders(ours),
        })
    }
}

/// A way on from this router.
pub(super) struct Way<'a> {
    pub(super) locator: &'a Locator,
    /// Any mentions of this router, and the hops after them.
    pub(super) rest: &'a [Hop],
    /// Those hops alone.
    pub(super) ahead: &'a [Hop],
    /// Whether the router belongs on other paths.
    pub(super) is_aside: bool,
    pub(super) priority: u16,
}

impl<'a> Way<'a> {
    fn aside(locator: &'a Locator, ahead: &'a [Hop], is_aside: bool, penalty: u16) -> Self {
        Self {
            locator,
            rest: ahead,
            ahead,
            is_aside,
            priority: u16::from(locator.priority) + penalty,
        }
    }
}

pub(super) struct View<'a> {
    /// The usable ones.
    paths: Vec<(Hops, &'a Locator)>,
    position: Option<Position>,
    former: Option<&'a Position>,
    /// The routers that a packet may have been through.
    pub(super) passed: Vec<Rloc>,
}

impl<'a> View<'a> {
    pub(super) fn new(
        paths: Vec<(Hops, &'a Locator)>,
        position: Option<Position>,
        former: Option<&'a Position>,
    ) -> Self {
        let passed = position.iter().chain(former).flat_map(|it| &it.upstream).copied().collect();
        Self { paths, position, former, passed }
    }

    pub(super) fn ours(&self) -> impl Iterator<Item = &Hops> {
        self.paths.iter().map(|(hops, _)| hops).filter(|hops| hops.is_ours())
    }

    pub(super) fn has_others(&self) -> bool {
        self.ours().count() < self.paths.len()
    }

    pub(super) fn relays(&self) -> bool {
        self.ours().any(|hops| !hops.ends_here())
    }

    pub(super) fn place(&self) -> Place {
        match (self.relays(), &self.position, self.former) {
            (false, Some(_), _) => Place::End,
            (false, None, None) => Place::Off,
            _ => Place::Transit,
        }
    }

    /// Each path that does not end here, from this router or else from its start.
    pub(super) fn ways(&self) -> impl Iterator<Item = (&Hops, Way<'_>)> {
        self.paths.iter().filter(|(hops, _)| !hops.ends_here()).map(|(hops, locator)| {
            let way = Way::aside(locator, hops.after(), self.relays() && !hops.is_ours(), 0);
            (hops, Way { rest: &hops.all[hops.before().len()..], ..way })
        })
    }

    /// The other paths, from after any router that a packet may have passed. Only those that rank below
    /// its own count, or else the RTRs of two dead paths would pass packets in circles.
    pub(super) fn detours(&self) -> impl Iterator<Item = Way<'_>> {
        let own = self.paths.iter().filter(|(hops, _)| hops.is_ours());
        let lowest = own.map(|(hops, locator)| (locator.priority, &hops.all)).max();
        let others = self.paths.iter().filter(|(hops, _)| !hops.is_ours());
        others.filter_map(move |(hops, locator)| {
            let ahead = hops.all.rsplit(|hop| self.passed.contains(&hop.rloc)).next()?;
            let is_lower = lowest < Some((locator.priority, &hops.all));
            (ahead.len() == 1 || (is_lower && !ahead.is_empty()))
                .then(|| Way::aside(locator, ahead, self.relays(), OFF_PATH))
        })
    }

    /// What was left of the router's former paths, as far as they lead to one of the ETRs.
    pub(super) fn former_ways(&self) -> impl Iterator<Item = Way<'_>> {
        self.former.into_iter().flat_map(|former| &former.downstream).filter_map(|ahead| {
            let etr = Some(ahead.last()?.rloc);
            let (_, locator) = self.paths.iter().find(|(_, it)| it.target.etr() == etr)?;
            Some(Way::aside(locator, ahead, true, 0))
        })
    }

    /// The routers that come after this one, and on no path before it. The site at the end of a group's
    /// path may send to the group too.
    fn later(&self, is_for_groups: bool) -> impl Iterator<Item = Rloc> {
        let hops =
            self.ours().flat_map(move |it| it.after().iter().rev().skip(is_for_groups.into()));
        let is_upstream = |rloc: &Rloc| self.position.iter().any(|it| it.upstream.contains(rloc));
        hops.map(|hop| hop.rloc).filter(move |rloc| !is_upstream(rloc))
    }

    /// Those of them that came before it until lately.
    pub(super) fn overtaken(&self) -> impl Iterator<Item = Rloc> {
        self.later(false).filter(|rloc| self.passed.contains(rloc))
    }

    /// The RTRs that a router which is on no path would send a packet through. One of them that sends it
    /// here has another mapping, and would get it back for as long as its TTL lasts. An ETR would not.
    fn ahead_of_outsider(&self) -> impl Iterator<Item = Rloc> {
        let former = self.former.into_iter().flat_map(|former| &former.downstream);
        let paths = self.paths.iter().map(|(hops, _)| &hops.all).chain(former);
        let hops = paths.flat_map(|path| path.iter().rev().skip(1));
        hops.map(|hop| hop.rloc)
            .filter(|rloc| self.position.is_none() && !self.passed.contains(rloc))
    }

    pub(super) fn senders(&self, check: PreviousHop, is_for_groups: bool, is_rtr: bool) -> Senders {
        let never =
            self.later(is_for_groups).filter(|it| !(is_for_groups && self.passed.contains(it)));
        let never = never.chain(self.ahead_of_outsider().filter(|_| is_rtr && !is_for_groups));
        let lists = self.position.iter().chain(self.former).map(|it| it.senders.clone());
        let only = lists.collect::<Option<Vec<_>>>().filter(|_| self.position.is_some());
        match check {
            PreviousHop::Unchecked if is_for_groups => Senders::default(),
            PreviousHop::Unchecked => Senders::new(None, self.overtaken().collect()),
            PreviousHop::Loose => Senders::new(None, never.collect()),
            PreviousHop::Strict => Senders::new(only.map(|only| only.concat()), never.collect()),
        }
    }
}
