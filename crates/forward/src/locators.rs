//! Map-Cache entries, and the choice of a locator for a flow (RFC 9300 section 9).

use std::sync::Arc;

use locus_tables::Guard;
use locus_wire::{MapVersion, NegativeAction, Rloc, lisp};

use crate::flow::Flow;
use crate::usage::Usage;
use crate::{Tunnel, TunnelPath};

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

/// One locator, reduced to this router's next hop.
#[derive(Clone)]
pub struct Choice {
    /// The next hop.
    pub tunnel: Arc<Tunnel>,
    /// The lowest wins.
    pub priority: u8,
    /// The share among equal priorities.
    pub weight: u8,
}

/// The usable locators of a mapping. Mappings with the same locators share one.
pub struct LocatorSet {
    /// The tunnel for every packet, in the common case that there is no choice.
    only: Option<Arc<Tunnel>>,
    ingress: Choices,
    transit: Option<Choices>,
    /// Every router that the mapping names, usable or not.
    routers: Box<[Rloc]>,
}

impl LocatorSet {
    /// `ingress` is for packets that start a tunnel here. `transit` is for packets that came out of
    /// one; where it is `None`, they are treated like the others.
    pub fn new(ingress: Vec<Choice>, transit: Option<Vec<Choice>>, routers: Box<[Rloc]>) -> Self {
        let only = if let ([only], None) = (&ingress[..], &transit) {
            Some(Arc::clone(&only.tunnel))
        } else {
            None
        };
        Self { only, ingress: Choices::new(ingress), transit: transit.map(Choices::new), routers }
    }

    pub(crate) fn names(&self, rloc: Rloc) -> bool {
        self.routers.contains(&rloc)
    }

    /// Whether any of the locators can be used now.
    pub fn is_usable(&self, guard: &Guard) -> bool {
        self.ingress.all.iter().any(|choice| choice.tunnel.path.get(guard).is_some())
    }

    #[inline(always)]
    pub(crate) fn select<'g>(
        &'g self,
        in_transit: bool,
        flow: Flow,
        guard: &'g Guard,
    ) -> Option<&'g TunnelPath> {
        match &self.only {
            Some(tunnel) => tunnel.path.get(guard),
            None => self.choose(in_transit, flow, guard),
        }
    }

    #[inline(never)]
    fn choose<'g>(
        &'g self,
        in_transit: bool,
        flow: Flow,
        guard: &'g Guard,
    ) -> Option<&'g TunnelPath> {
        let pick = |choices: &'g Choices| {
            choices
                .preferred(flow)?
                .tunnel
                .path
                .get(guard)
                .or_else(|| choices.substitute(flow, guard))
        };
        // An RTR whose next hops are all down may take any other locator (LISP-TE section 7).
        self.transit.as_ref().filter(|_| in_transit).and_then(pick).or_else(|| pick(&self.ingress))
    }
}

struct Choices {
    /// Best priority first.
    all: Box<[Choice]>,
    /// Where the share of each choice of the best priority begins, from the second on.
    bounds: Box<[u16]>,
}

impl Choices {
    fn new(mut all: Vec<Choice>) -> Self {
        // A choice without weight gets flows only if none beside it has any, which makes it a
        // choice of slightly worse priority.
        all.sort_by_key(rank);
        let best = all.chunk_by(|a, b| rank(a) == rank(b)).next().unwrap_or_default();
        let total: u64 = best.iter().map(share).sum();
        let ends = best.iter().scan(0, |sum, choice| {
            *sum += share(choice);
            Some(((*sum << 16) / total) as u16)
        });
        Self { bounds: ends.take(best.len().saturating_sub(1)).collect(), all: all.into() }
    }

    /// The flow's choice while all are up. Counting avoids a branch that could not be predicted.
    #[inline(always)]
    fn preferred(&self, flow: Flow) -> Option<&Choice> {
        self.all.get(self.bounds.iter().filter(|&&bound| bound <= flow.point()).count())
    }

    /// The choice for a flow whose preferred one is down. Each live choice draws a lot, weighted by
    /// its share, so a further failure moves only the flows that were on the failed choice.
    #[cold]
    fn substitute<'g>(&'g self, flow: Flow, guard: &'g Guard) -> Option<&'g TunnelPath> {
        let mut best: Option<(_, f32, _)> = None;
        for (index, choice) in self.all.iter().enumerate() {
            if best.is_some_and(|(best_rank, ..)| best_rank < rank(choice)) {
                break;
            }
            let Some(path) = choice.tunnel.path.get(guard) else { continue };
            let uniform = (f32::from(flow.salted(index as u64).point()) + 0.5) / 65536.0;
            let lot = -uniform.ln() / share(choice) as f32;
            if best.is_none_or(|(_, best_lot, _)| lot < best_lot) {
                best = Some((rank(choice), lot, path));
            }
        }
        best.map(|(.., path)| path)
    }
}

fn rank(choice: &Choice) -> (u8, bool) {
    (choice.priority, choice.weight == 0)
}

fn share(choice: &Choice) -> u64 {
    choice.weight.max(1).into()
}
