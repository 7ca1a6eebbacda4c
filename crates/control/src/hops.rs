//! Where this router is on an Explicit Locator Path (ELP).

use std::time::Duration;

use hashbrown::HashMap;
use locus_wire::{Hop, Rloc, Target};

/// The routers of a path hear of a change one after the other, so each honours its former place on the
/// path for this long.
pub(crate) const TRANSITION: Duration = Duration::from_mins(1);

/// The hops of a unicast locator or of one replica, seen from a router.
pub(crate) struct Hops {
    pub(crate) all: Vec<Hop>,
    /// The places that name the router, from the first to the last. A path may name it once for each
    /// family.
    own: Option<(usize, usize)>,
}

impl Hops {
    pub(crate) fn new(target: &Target, own: &[Rloc]) -> Self {
        Self::of(target.hops().collect(), own)
    }

    pub(crate) fn of(all: Vec<Hop>, own: &[Rloc]) -> Self {
        let is_own = |hop: &Hop| own.contains(&hop.rloc);
        Self { own: all.iter().position(is_own).zip(all.iter().rposition(is_own)), all }
    }

    pub(crate) fn is_ours(&self) -> bool {
        self.own.is_some()
    }

    pub(crate) fn ends_here(&self) -> bool {
        self.is_ours() && self.after().is_empty()
    }

    pub(crate) fn before(&self) -> &[Hop] {
        &self.all[..self.own.map_or(0, |(first, _)| first)]
    }

    pub(crate) fn previous(&self) -> Option<Rloc> {
        self.before().last().map(|hop| hop.rloc)
    }

    /// The hop before, if that is a delivery group.
    pub(crate) fn group_before(&self) -> Option<Rloc> {
        self.previous().filter(|hop| hop.0.is_multicast())
    }

    /// All of them, if the router is not among them.
    pub(crate) fn after(&self) -> &[Hop] {
        &self.all[self.own.map_or(0, |(_, last)| last + 1)..]
    }

    /// Who can send to the router along the path: the hop before, and those before that if it may be
    /// skipped. `None` stands for anyone, since an ITR is no hop.
    pub(crate) fn senders(&self) -> Option<impl Iterator<Item = Rloc>> {
        let is_certain = |hop: &Hop| hop.strict && !hop.rloc.0.is_multicast();
        let from = self.before().iter().rposition(is_certain)?;
        let hops = &self.before()[from..];
        hops.iter().all(|hop| !hop.lookup).then(|| hops.iter().map(|hop| hop.rloc))
    }
}

/// Who can send to the router along any of `paths` that it is on. `None` stands for anyone.
pub(crate) fn senders<'a>(paths: impl Iterator<Item = &'a Hops>) -> Option<Vec<Rloc>> {
    let each: Option<Vec<_>> = paths.filter(|path| path.is_ours()).map(Hops::senders).collect();
    each.filter(|each| !each.is_empty()).map(|each| each.into_iter().flatten().collect())
}

/// The hops that a packet can be sent to next: the first, and the one after each that may be skipped.
pub(crate) fn candidates(hops: &[Hop]) -> &[Hop] {
    &hops[..hops.iter().position(|hop| hop.strict).map_or(hops.len(), |strict| strict + 1)]
}

/// Makes a tree of a group's paths, so that no hop gets two copies: a path that meets an earlier one
/// begins as that does.
pub(crate) fn graft<'a>(paths: impl Iterator<Item = &'a mut Vec<Hop>>) {
    let mut parents: HashMap<Rloc, Option<Hop>> = HashMap::new();
    for path in paths {
        let meeting = path.iter().rposition(|hop| parents.contains_key(&hop.rloc));
        if let Some(at) = meeting {
            let stem = std::iter::successors(parents[&path[at].rloc], |hop| parents[&hop.rloc]);
            path.splice(..at, stem.collect::<Vec<_>>().into_iter().rev());
        }
        for (at, hop) in path.iter().enumerate() {
            parents.entry(hop.rloc).or_insert(path[..at].last().copied());
        }
    }
}
