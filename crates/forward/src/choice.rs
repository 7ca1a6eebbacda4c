//! The choice of a locator for a flow (RFC 9300 section 9).

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use locus_tables::Guard;
use locus_wire::{Hop, Rloc};

use crate::flow::Flow;
use crate::{Tunnel, TunnelPath};

/// What is left of an Explicit Locator Path from this router on. Every mapping that has it shares this.
#[derive(Debug)]
pub struct Onward {
    /// Any mentions of this router, and the hops after them.
    pub hops: Arc<[Hop]>,
    /// The place of the next hop among them.
    pub next: usize,
    /// Whether a later hop has been reported dead.
    pub is_broken: AtomicBool,
}

/// One locator, reduced to this router's next hop.
pub struct Choice {
    /// The next hop, and for as long as hops are loose, the one after.
    pub tunnels: Box<[Arc<Tunnel>]>,
    /// The path, unless the locator is a plain RLOC.
    pub onward: Option<Arc<Onward>>,
    /// The lowest wins.
    pub priority: u16,
    /// The share among equal priorities.
    pub weight: u8,
    /// Whether others of its priority have much less delay.
    pub is_slow: AtomicBool,
}

impl Choice {
    /// The first hop that is not dead, unless a strict one is.
    #[inline(always)]
    pub fn live<'g>(&'g self, guard: &'g Guard) -> Option<(Rloc, &'g TunnelPath)> {
        self.tunnels.iter().find_map(|tunnel| Some((tunnel.rloc, tunnel.path.get(guard)?)))
    }

    /// The last hop of its path, if it is a path.
    #[inline(always)]
    pub(crate) fn etr(&self) -> Option<&Rloc> {
        Some(&self.onward.as_ref()?.hops.last()?.rloc)
    }

    /// Whether a later hop has been reported dead.
    #[inline(always)]
    pub fn is_broken(&self) -> bool {
        self.onward.as_ref().is_some_and(|onward| onward.is_broken.load(Relaxed))
    }

    /// A choice without weight gets flows only if none beside it has any, which makes it a choice of
    /// slightly worse priority. A broken path is a last resort, since its RTRs may find a way round.
    fn rank(&self) -> (bool, u16, bool, bool) {
        (self.is_broken(), self.priority, self.is_slow.load(Relaxed), self.weight == 0)
    }

    fn share(&self) -> u64 {
        self.weight.max(1).into()
    }
}

pub(crate) struct Choices {
    /// The tunnel for every packet, in the common case that there is no choice.
    pub(crate) only: Option<Arc<Tunnel>>,
    /// Best priority first.
    pub(crate) all: Box<[Choice]>,
    /// Where the share of each choice of the best priority begins, from the second on.
    bounds: Box<[u16]>,
}

impl Choices {
    pub(crate) fn new(mut all: Vec<Choice>) -> Self {
        let rank = |choice: &Choice| (choice.priority, choice.weight == 0);
        all.sort_by_key(rank);
        let best = all.chunk_by(|a, b| rank(a) == rank(b)).next().unwrap_or_default();
        let total: u64 = best.iter().map(Choice::share).sum();
        let ends = best.iter().scan(0, |sum, choice| {
            *sum += choice.share();
            Some(((*sum << 16) / total) as u16)
        });
        let only = match &all[..] {
            [Choice { tunnels, .. }] if tunnels.len() == 1 => tunnels.first().cloned(),
            _ => None,
        };
        Self { only, bounds: ends.take(best.len().saturating_sub(1)).collect(), all: all.into() }
    }

    #[inline(always)]
    pub(crate) fn pick<'g>(
        &'g self,
        flow: Flow,
        guard: &'g Guard,
    ) -> Option<(&'g Choice, &'g TunnelPath)> {
        // Counting avoids a branch that could not be predicted.
        let preferred =
            self.all.get(self.bounds.iter().filter(|&&bound| bound <= flow.point()).count())?;
        match preferred.live(guard) {
            Some((_, path)) if !preferred.is_broken() && !preferred.is_slow.load(Relaxed) => {
                Some((preferred, path))
            }
            _ => self.substitute(flow, guard),
        }
    }

    /// The choice for a flow whose preferred one is out. Each live choice draws a lot, weighted by its
    /// share, so a further failure moves only the flows that were on the failed choice.
    #[cold]
    fn substitute<'g>(
        &'g self,
        flow: Flow,
        guard: &'g Guard,
    ) -> Option<(&'g Choice, &'g TunnelPath)> {
        let mut best: Option<(_, f32, _)> = None;
        for (index, choice) in self.all.iter().enumerate() {
            let rank = choice.rank();
            let is_beaten = best.is_some_and(|(best_rank, ..)| best_rank < rank);
            let Some((_, path)) = choice.live(guard).filter(|_| !is_beaten) else { continue };
            let uniform = (f32::from(flow.salted(index as u64).point()) + 0.5) / 65536.0;
            let lot = -uniform.ln() / choice.share() as f32;
            if best.is_none_or(|(best_rank, best_lot, _)| (rank, lot) < (best_rank, best_lot)) {
                best = Some((rank, lot, (choice, path)));
            }
        }
        best.map(|(.., picked)| picked)
    }
}
