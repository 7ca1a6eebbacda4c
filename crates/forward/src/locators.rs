//! Map-Cache entries.

use std::sync::Arc;

use locus_tables::Guard;
use locus_wire::{MapVersion, NegativeAction, Rloc, lisp};

use crate::choice::Choices;
use crate::flow::Flow;
use crate::usage::Usage;
use crate::{Choice, Senders, Tunnel, TunnelPath};

/// What a packet needs from its mapping. It fits in the cache line of its prefix.
#[derive(Clone)]
pub struct CacheEntry {
    /// What happens to packets.
    pub handling: Handling,
    /// Whether it came from the mapping system, which can be asked again.
    pub is_learned: bool,
    usage: Usage,
    /// Its version, where a packet from its site finds it without taking the header apart.
    pub(crate) version: MapVersion,
    /// The status bits that its site is known to send.
    pub(crate) status: u32,
}

// Beside the 40 bytes that an IPv6 prefix takes.
const _: () = assert!(size_of::<Option<CacheEntry>>() <= 24);

impl CacheEntry {
    /// An entry that no packet has used yet.
    pub fn new(handling: Handling, is_learned: bool, status: u32) -> Self {
        let versions = match &handling {
            Handling::Tunnelled { header, .. } => header.versions(),
            Handling::Negative(_) => None,
        };
        let version = versions.map_or(MapVersion::NULL, |versions| versions.destination);
        Self { handling, is_learned, usage: Usage::default(), version, status }
    }

    /// What to do with a packet.
    #[inline(always)]
    pub(crate) fn use_for_packet(&self) -> &Handling {
        self.usage.mark();
        &self.handling
    }

    /// Whether a packet has used it since [`take_used`](Self::take_used) was last called.
    pub fn is_used(&self) -> bool {
        self.usage.is_marked()
    }

    /// The same, and starts afresh.
    pub fn take_used(&self) -> bool {
        self.usage.take()
    }
}

/// What a mapping does with packets.
#[derive(Clone)]
pub enum Handling {
    /// Packets go into a tunnel.
    Tunnelled {
        /// Where to.
        locators: Arc<LocatorSet>,
        /// Their LISP header, but for what the source or the tunnel adds.
        header: lisp::Header,
    },
    /// They do not.
    Negative(NegativeAction),
}

/// The most copies of one multicast packet that go into tunnels.
pub const MAX_REPLICAS: usize = 255;

/// Where this router stands in a mapping's paths.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Place {
    /// On none.
    #[default]
    Off,
    /// At the end of one, and not in the middle of any.
    End,
    /// In the middle of one, or until lately.
    Transit,
}

/// What a [`LocatorSet`] is made of.
#[derive(Default)]
pub struct Locators {
    /// For packets that start a tunnel here.
    pub ingress: Vec<Choice>,
    /// For packets that came out of one, unless they are treated like the others.
    pub transit: Option<Vec<Choice>>,
    /// For a group, in place of `transit`: each way on, with the hop before this router on its path.
    /// Otherwise the old ways on for senders that a change has just moved behind this router.
    pub branches: Vec<(Option<Rloc>, Choice)>,
    /// Where this router stands.
    pub place: Place,
    /// Who may send its packets here.
    pub senders: Senders,
    /// Every router that the mapping names, usable or not.
    pub routers: Vec<Rloc>,
    /// Whether one of the usable locators ends at this router.
    pub ends_here: bool,
    /// The delivery groups that a path takes to this router as its ETR.
    pub ends_from: Vec<Rloc>,
    /// Whether these are PETRs, which stand in for a negative mapping.
    pub stands_in: bool,
    /// Whether it is the first hop of all the paths that it is on.
    pub is_first: bool,
}

/// The usable locators of a mapping. Mappings with the same locators share one.
// What most packets need comes first, in one cache line.
#[repr(C, align(64))]
pub struct LocatorSet {
    /// The tunnel for every packet, in the common case that there is no choice.
    only: Option<Arc<Tunnel>>,
    pub(crate) senders: Senders,
    pub(crate) ingress: Choices,
    transit: Option<Choices>,
    pub(crate) branches: Box<[(Option<Rloc>, Choice)]>,
    pub(crate) place: Place,
    pub(crate) ends_here: bool,
    pub(crate) ends_from: Box<[Rloc]>,
    pub(crate) stands_in: bool,
    is_first: bool,
    routers: Box<[Rloc]>,
}

impl From<Locators> for LocatorSet {
    fn from(parts: Locators) -> Self {
        let Locators {
            ingress,
            transit,
            branches,
            place,
            senders,
            routers,
            ends_here,
            ends_from,
            stands_in,
            is_first,
        } = parts;
        let only = match (&ingress[..], &transit) {
            ([Choice { tunnels, .. }], None) if tunnels.len() == 1 => tunnels.first().cloned(),
            _ => None,
        };
        let (ingress, transit) = (Choices::new(ingress), transit.map(Choices::new));
        Self {
            only,
            senders,
            ingress,
            transit,
            branches: branches.into(),
            place,
            ends_here,
            is_first,
            stands_in,
            ends_from: ends_from.into(),
            routers: routers.into(),
        }
    }
}

impl LocatorSet {
    pub(crate) fn names(&self, rloc: Rloc) -> bool {
        self.routers.contains(&rloc)
    }

    /// Whether any of the locators can be used now.
    pub fn is_usable(&self, guard: &Guard) -> bool {
        self.ingress.all.iter().any(|choice| choice.live(guard).is_some())
    }

    /// The old way on for a sender that has yet to hear that it now comes later.
    pub(crate) fn former_way(&self, sender: Rloc) -> Option<&Choice> {
        self.branches.iter().find(|(from, _)| *from == Some(sender)).map(|(_, choice)| choice)
    }

    /// Whether a packet from `sender` has no way on, and may take any locator as if it started here.
    /// That cannot make a loop, since no other RTR has had it yet.
    pub(crate) fn restarts(&self, sender: Rloc, guard: &Guard) -> bool {
        let is_out = |transit: &Choices| transit.all.iter().all(|it| it.live(guard).is_none());
        self.is_first && self.transit.as_ref().is_some_and(is_out) && !self.names(sender)
    }

    /// The choices that compete on equal terms.
    pub fn peers(&self) -> impl Iterator<Item = &[Choice]> {
        let lists = [&self.ingress].into_iter().chain(&self.transit);
        lists.flat_map(|list| list.all.chunk_by(|a, b| a.priority == b.priority))
    }

    #[inline(always)]
    pub(crate) fn select<'g>(
        &'g self,
        in_transit: bool,
        flow: &Flow,
        guard: &'g Guard,
    ) -> Option<&'g TunnelPath> {
        match &self.only {
            Some(tunnel) => tunnel.path.get(guard),
            None => Some(self.choose(in_transit, *flow, guard)?.1),
        }
    }

    #[inline(never)]
    pub(crate) fn choose<'g>(
        &'g self,
        in_transit: bool,
        flow: Flow,
        guard: &'g Guard,
    ) -> Option<(&'g Choice, &'g TunnelPath)> {
        self.transit.as_ref().filter(|_| in_transit).unwrap_or(&self.ingress).pick(flow, guard)
    }
}
