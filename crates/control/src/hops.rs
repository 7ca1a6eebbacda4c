//! Where this router stands on a path.

use locus_wire::{Hop, Rloc, Target};

/// The hops of a unicast locator or of one replica, seen from a router.
pub(crate) struct Hops {
    pub(crate) all: Vec<Hop>,
    /// The places that name the router, from the first to the last. A path may name it once for each
    /// family.
    own: Option<(usize, usize)>,
}

impl Hops {
    pub(crate) fn new(target: &Target, own: &[Rloc]) -> Self {
        let (all, is_own) =
            (target.hops().collect::<Vec<_>>(), |hop: &Hop| own.contains(&hop.rloc));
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
