//! The traffic that still comes to RLOCs that have been withdrawn (RFC 9302 appendix A.3).

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use locus_forward::OwnRloc;
use locus_wire::Rloc;

use crate::ip::IpStack;

const SAMPLING: Duration = Duration::from_secs(1);
/// An RLOC that has had no data for this long is taken to have no users.
pub(super) const QUIET: Duration = Duration::from_secs(3);

/// How far the drain of an RLOC has come.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DrainStatus {
    /// The RLOC.
    pub rloc: Rloc,
    /// Data packets to it in the last second, if it is this router's and a second has passed.
    pub rate: Option<u64>,
    /// Some of the routers that still use an old version of its mappings.
    pub stale_itrs: Vec<Rloc>,
    /// Whether every Map-Server has acknowledged the change.
    pub is_registered: bool,
    /// Whether it can be unplugged, if it is this router's.
    pub is_safe: Option<bool>,
}

struct Meter {
    /// Since the last sample.
    packets: Arc<AtomicU64>,
    sampled_at: Instant,
    rate: Option<u64>,
    quiet_since: Instant,
}

/// The drained RLOCs. Those that are the router's own have a meter.
#[derive(Default)]
pub(super) struct Drains(BTreeMap<Rloc, Option<Meter>>);

impl Drains {
    pub(super) fn replace(
        &mut self,
        now: Instant,
        drained: &[Rloc],
        is_own: impl Fn(Rloc) -> bool,
        ip: &mut IpStack,
    ) {
        for (rloc, meter) in self.0.extract_if(.., |rloc, _| !drained.contains(rloc)) {
            meter.inspect(|_| ip.set_own_rloc(rloc, OwnRloc::Active));
        }
        for &rloc in drained {
            let start = || {
                let packets = Arc::<AtomicU64>::default();
                ip.set_own_rloc(rloc, OwnRloc::Draining(Arc::clone(&packets)));
                Meter { packets, sampled_at: now, rate: None, quiet_since: now }
            };
            self.0.entry(rloc).or_insert_with(|| is_own(rloc).then(start));
        }
    }

    /// Starts anew with RLOCs that the router has gained or lost.
    pub(super) fn restart(
        &mut self,
        now: Instant,
        changed: &[Rloc],
        is_own: impl Fn(Rloc) -> bool,
        ip: &mut IpStack,
    ) {
        let drained = Vec::from_iter(self.0.keys().copied());
        self.0.retain(|rloc, _| !changed.contains(rloc));
        self.replace(now, &drained, is_own, ip);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.0.values().flatten().map(|meter| meter.sampled_at + SAMPLING).min()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        for meter in
            self.0.values_mut().flatten().filter(|meter| now >= meter.sampled_at + SAMPLING)
        {
            let (packets, elapsed) = (meter.packets.swap(0, Relaxed), now - meter.sampled_at);
            meter.rate = Some((packets as f64 / elapsed.as_secs_f64()).ceil() as u64);
            meter.sampled_at = now;
            if packets > 0 {
                meter.quiet_since = now;
            }
        }
    }

    /// Each RLOC with its rate, and whether it has fallen [`QUIET`].
    pub(super) fn all(
        &self,
        now: Instant,
    ) -> impl Iterator<Item = (Rloc, Option<u64>, Option<bool>)> {
        let is_quiet = move |meter: &Meter| {
            now >= meter.quiet_since + QUIET && meter.packets.load(Relaxed) == 0
        };
        self.0.iter().map(move |(&rloc, meter)| {
            (rloc, meter.as_ref().and_then(|meter| meter.rate), meter.as_ref().map(is_quiet))
        })
    }
}
