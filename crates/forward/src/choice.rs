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
    /// Whether one of its routers has said that it cannot deliver the mapping's packets.
    pub is_refused: bool,
    /// Whether others of its priority have much less delay.
    pub is_slow: AtomicBool,
}

impl Choice {
    /// The first hop that is not dead, unless a strict one is. A last resort comes after all others.
    pub fn live<'g>(&'g self, guard: &'g Guard) -> Option<(Rloc, &'g TunnelPath)> {
        let any = || self.tunnels.iter().find_map(|it| Some((it.rloc, it.path.get(guard)?)));
        self.sound(guard).or_else(any)
    }

    /// The same without last resorts.
    #[inline(always)]
    fn sound<'g>(&'g self, guard: &'g Guard) -> Option<(Rloc, &'g TunnelPath)> {
        let mut tunnels = self.tunnels.iter().filter(|it| !it.is_last_resort.load(Relaxed));
        tunnels.find_map(|tunnel| Some((tunnel.rloc, tunnel.path.get(guard)?)))
    }

    /// Whether its next hop is likely to lose a packet.
    pub(crate) fn is_last_resort(&self, guard: &Guard) -> bool {
        self.is_refused || self.sound(guard).is_none()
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
    /// A refusal is worse than that: it is certain, though it may have ended since.
    fn rank(&self, guard: &Guard) -> (bool, bool, u16, bool, bool) {
        let is_doubtful = self.is_broken() || self.sound(guard).is_none();
        (self.is_refused, is_doubtful, self.priority, self.is_slow.load(Relaxed), self.weight == 0)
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
        let rank = |choice: &Choice| (choice.is_refused, choice.priority, choice.weight == 0);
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
        match self.preferred(flow, guard) {
            Some(picked) => Some(picked),
            None => self.substitute(flow, guard),
        }
    }

    /// The choice that the weights give a flow, unless that is out.
    #[inline(always)]
    pub(crate) fn preferred<'g>(
        &'g self,
        flow: Flow,
        guard: &'g Guard,
    ) -> Option<(&'g Choice, &'g TunnelPath)> {
        // Counting avoids a branch that could not be predicted.
        let preferred =
            self.all.get(self.bounds.iter().filter(|&&bound| bound <= flow.point()).count())?;
        let (_, path) = preferred.sound(guard)?;
        (!preferred.is_broken() && !preferred.is_slow.load(Relaxed)).then_some((preferred, path))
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
            let rank = choice.rank(guard);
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
