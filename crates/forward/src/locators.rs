//! Map-Cache entries.

use std::sync::Arc;

use locus_tables::{Guard, Key};
use locus_wire::{MapVersion, NegativeAction, Rloc, lisp};

use crate::choice::Choices;
use crate::senders::key_of;
use crate::usage::Usage;
use crate::{Choice, Senders, Tunnel};

/// What a packet needs from its mapping. It fits in the cache line of its prefix.
#[derive(Clone)]
pub struct CacheEntry {
    /// What happens to packets.
    pub handling: Handling,
    /// That of its locators, for packets that start a tunnel here.
    pub(crate) only: Option<Arc<Tunnel>>,
    pub(crate) provenance: Provenance,
    usage: Usage,
    /// Its version, where a packet from its site finds it without taking the header apart.
    pub(crate) version: MapVersion,
    /// The status bits that its site is known to send.
    pub(crate) status: u32,
}

// Beside the 32 bytes that a prefix takes.
const _: () = assert!(size_of::<Option<CacheEntry>>() <= 32);

/// Who has put an entry in the Map-Cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provenance {
    /// The operator.
    Provisioned,
    /// The mapping system, inside a prefix that the operator has said to resolve.
    Resolved,
    /// The mapping system.
    Learned,
}

impl CacheEntry {
    /// An entry that no packet has used yet.
    pub fn new(handling: Handling, provenance: Provenance, status: u32) -> Self {
        let (only, versions) = match &handling {
            Handling::Tunnelled { locators, header } => {
                (locators.ingress.only.clone(), header.versions())
            }
            Handling::Negative(_) => (None, None),
        };
        let version = versions.map_or(MapVersion::NULL, |versions| versions.destination);
        Self { handling, only, provenance, usage: Usage::default(), version, status }
    }

    /// Whether it came from the mapping system, which can be asked again.
    #[inline(always)]
    pub(crate) fn is_learned(&self) -> bool {
        self.provenance != Provenance::Provisioned
    }

    #[inline(always)]
    pub(crate) fn locators(&self) -> Option<&LocatorSet> {
        match &self.handling {
            Handling::Tunnelled { locators, .. } => Some(locators),
            Handling::Negative(_) => None,
        }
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
// What most packets in transit need comes first, in one cache line.
#[repr(C, align(64))]
pub struct LocatorSet {
    /// That of [`onward`](Self::onward).
    pub(crate) only_onward: Option<Arc<Tunnel>>,
    pub(crate) branches: Box<[(Option<Rloc>, Choice)]>,
    routers: Box<[Key]>,
    pub(crate) place: Place,
    pub(crate) ends_here: bool,
    pub(crate) stands_in: bool,
    /// Whether this router is the first hop of its paths, and the mapping has others.
    may_restart: bool,
    pub(crate) senders: Senders,
    /// The [`etr`](Choice::etr) of the first of the `ingress` choices.
    pub(crate) first_etr: Option<Rloc>,
    pub(crate) ingress: Choices,
    transit: Option<Choices>,
    pub(crate) ends_from: Box<[Rloc]>,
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
        let (ingress, transit) = (Choices::new(ingress), transit.map(Choices::new));
        let may_restart = is_first && transit.is_some();
        Self {
            only_onward: transit.as_ref().unwrap_or(&ingress).only.clone().filter(|_| !may_restart),
            first_etr: ingress.all.first().and_then(Choice::etr).copied(),
            senders,
            ingress,
            transit,
            branches: branches.into(),
            place,
            ends_here,
            may_restart,
            stands_in,
            ends_from: ends_from.into(),
            routers: routers.into_iter().map(key_of).collect(),
        }
    }
}

impl LocatorSet {
    /// Where this router stands in its paths.
    pub fn place(&self) -> Place {
        self.place
    }

    #[inline(always)]
    pub(crate) fn names(&self, rloc: &Key) -> bool {
        self.routers.contains(rloc)
    }

    /// Whether any of the locators can be used now, and has not refused.
    pub fn is_usable(&self, guard: &Guard) -> bool {
        self.ingress.all.iter().any(|choice| !choice.is_refused && choice.live(guard).is_some())
    }

    /// The old way on for a sender that has yet to hear that it now comes later.
    #[inline(always)]
    pub(crate) fn former_way(&self, sender: &Key) -> Option<&Choice> {
        if self.branches.is_empty() {
            return None;
        }
        std::hint::cold_path();
        let is_senders = |from: &Option<Rloc>| from.is_some_and(|it| it.0 == sender.address());
        self.branches.iter().find(|(from, _)| is_senders(from)).map(|(_, choice)| choice)
    }

    /// Whether a packet from `sender` that has no way on may take any locator as if it started here.
    /// That cannot make a loop, since no other RTR has had it yet.
    pub(crate) fn restarts(&self, sender: &Key) -> bool {
        self.may_restart && !self.names(sender)
    }

    /// The choices for a packet that has come out of a tunnel.
    #[inline(always)]
    pub(crate) fn onward(&self) -> &Choices {
        self.transit.as_ref().unwrap_or(&self.ingress)
    }

    /// The choices that compete on equal terms.
    pub fn peers(&self) -> impl Iterator<Item = &[Choice]> {
        let are_peers =
            |a: &Choice, b: &Choice| (a.is_refused, a.priority) == (b.is_refused, b.priority);
        let lists = [&self.ingress].into_iter().chain(&self.transit);
        lists.flat_map(move |list| list.all.chunk_by(are_peers))
    }
}
