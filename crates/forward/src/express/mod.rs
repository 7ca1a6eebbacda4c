//! The common cases of [`general`](crate::general), for a whole burst at once.
//!
//! It takes a packet only if all is well: plain headers, TTL to spare, a mapping, versions that
//! agree, a known next hop. It need not know what is wrong with the others. It leaves them untouched
//! for the general path, so its loops have one exit. A property test holds the two paths to the same
//! output.
//!
//! The work is cut into stages, each a loop that is short enough to keep its state in registers and to
//! let the cache misses of several packets overlap:
//!
//! 1. Cut the burst into runs of like frames, check their headers, and note a job for each.
//! 2. Look all of them up in the Map-Cache together.
//! 3. For each run, find every packet's way out.
//! 4. Rewrite its frames.

mod check;
mod decapsulate;
mod encapsulate;
mod jobs;
mod ready;
mod recognise;
#[cfg(target_arch = "x86_64")]
mod wide;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

use arrayvec::ArrayVec;
use locus_tables::{Address, Guard};

use self::jobs::Jobs;
pub(crate) use self::ready::Ready;
use self::recognise::{Kind, Run};
use crate::{BURST, Buffer, Counters, Forwarder, PortId};

/// Rewrites the frames that it can, and counts all as received.
#[inline(always)]
pub(crate) fn prepare(
    router: &Forwarder,
    port: PortId,
    burst: &mut [impl Buffer],
    guard: &Guard,
    counters: &Counters,
) -> Ready {
    let mut express = Express { router, guard, v4: None, v6: None };
    let (mut runs, mut start) = (ArrayVec::<Run, BURST>::new(), 0);
    while start < burst.len() {
        let (interface, run) = express.recognise(port, burst, start);
        let (len, bytes) = match run {
            Some(run) => (run.places(burst).len(), run.bytes),
            None => (1, burst[start].bytes().len()),
        };
        counters.received(interface, len, bytes);
        runs.extend(run);
        start += len;
    }
    let mut ready = Ready::default();
    if let Some(jobs) = &mut express.v4 {
        jobs.finish(router, guard, &runs, burst, &mut ready);
    }
    if let Some(jobs) = &mut express.v6 {
        jobs.finish(router, guard, &runs, burst, &mut ready);
    }
    ready
}

/// A family's jobs are set up when its first run is found.
struct Express<'g> {
    router: &'g Forwarder,
    guard: &'g Guard,
    v4: Option<Jobs<'g, Ipv4Addr>>,
    v6: Option<Jobs<'g, Ipv6Addr>>,
}

impl<'g> Express<'g> {
    #[inline(always)]
    fn v4(&mut self) -> &mut Jobs<'g, Ipv4Addr> {
        self.v4.get_or_insert_with(|| Jobs::new(self.router, self.guard))
    }

    #[inline(always)]
    fn v6(&mut self) -> &mut Jobs<'g, Ipv6Addr> {
        self.v6.get_or_insert_with(|| Jobs::new(self.router, self.guard))
    }
}

impl<'g, A: Address> Jobs<'g, A> {
    /// Takes the runs of its family through the other stages.
    #[inline(always)]
    fn finish(
        &mut self,
        router: &'g Forwarder,
        guard: &'g Guard,
        runs: &[Run],
        burst: &mut [impl Buffer],
        ready: &mut Ready,
    ) {
        let len = burst.len();
        router.instructions.run(
            &mut self.mappings,
            #[inline(always)]
            move |mappings| mappings.descend(len),
        );
        for &run in runs.iter().filter(|run| run.is_ipv6 == (A::VERSION == 6)) {
            match (run.kind, router.roles.etr) {
                (Kind::Site, _) => self.start(router, guard, run, burst),
                (Kind::OverIpv4, false) => self.relay::<Ipv4Addr>(router, guard, run, burst),
                (Kind::OverIpv6, false) => self.relay::<Ipv6Addr>(router, guard, run, burst),
                (Kind::OverIpv4, true) => self.admit::<Ipv4Addr>(router, guard, run, burst),
                (Kind::OverIpv6, true) => self.admit::<Ipv6Addr>(router, guard, run, burst),
            }
            if let Kind::Site = run.kind {
                self.encapsulate::<false>(router, run, burst, ready);
                ready.missed |= self.missed;
                continue;
            }
            if router.roles.etr {
                self.decapsulate(router, run, burst, ready);
            }
            if router.roles.rtr {
                self.encapsulate::<true>(router, run, burst, ready);
            }
        }
    }
}

impl Forwarder {
    /// Whether the router is an ITR whose sites send nothing but packets for one tunnel.
    #[inline(always)]
    fn starts_plainly(&self) -> bool {
        self.roles.itr && !self.recursion.is_used && self.services.is_empty()
    }

    /// Whether the router is an RTR whose packets all go straight on.
    #[inline(always)]
    fn relays_plainly(&self) -> bool {
        self.roles.rtr && !self.roles.petr && self.services.is_empty()
    }
}

/// Makes the compiler read a packet's fields again after this, which costs less than the registers
/// that it would spill to keep them. It compiles to nothing.
#[inline(always)]
pub(crate) fn reload() {
    compiler_fence(SeqCst);
}
