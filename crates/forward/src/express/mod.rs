//! The common cases of [`general`](crate::general), for a whole burst at once.
//!
//! It takes a packet only if all is well: plain headers, TTL to spare, a mapping, versions that
//! agree, a known next hop. It need not know what is wrong with the others. It leaves them untouched
//! for the general path, so its loops have one exit and keep their state in registers. A property test
//! holds the two paths to the same output.
//!
//! A short first pass cuts the burst into runs of like frames, and picks from each frame, unchecked,
//! the address that the Map-Cache will be asked for. Those are looked up together. Then one loop for
//! each role checks and rewrites a run.

mod encapsulate;
mod from_site;
mod from_tunnel;
mod recognise;

use std::hint::cold_path;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

use arrayvec::ArrayVec;
use locus_tables::{Address, Guard, Lookup, Lookups, TableView};

use self::recognise::{Kind, Run, TAGGED, UNTAGGED};
use crate::{
    BURST, Buffer, CacheEntry, Counters, DatabaseEntry, Departure, FlowHasher, Forwarder, OwnRloc,
    PortId, RouteEntry, total_len,
};

/// Rewrites the frames that it can, and counts all as received.
#[inline(always)]
pub(crate) fn prepare(
    router: &Forwarder,
    port: PortId,
    burst: &mut [impl Buffer],
    guard: &Guard,
    counters: &Counters,
) -> Ready {
    let mut express =
        Express { router, v4: Lane::new(router, guard), v6: Lane::new(router, guard) };
    let (mut runs, mut start) = (ArrayVec::<Run, BURST>::new(), 0);
    while start < burst.len() {
        let (interface, run) = express.recognise(port, burst, start);
        let len = run.as_ref().map_or(1, |run| run.frames.len());
        counters.received(interface, len, total_len(&burst[start..start + len]));
        runs.extend(run);
        start += len;
    }
    express.v4.lookups.descend();
    express.v6.lookups.descend();

    let mut ready = Ready([Departure::default(); BURST]);
    for run in &runs {
        match run.is_ipv6 {
            false => express.v4.finish(run, burst, &mut ready),
            true => express.v6.finish(run, burst, &mut ready),
        }
    }
    ready
}

/// Where each frame of a burst leaves. One without an operation is not ready.
pub(crate) struct Ready([Departure; BURST]);

impl Ready {
    #[inline(always)]
    pub(crate) fn get(&self, index: usize) -> Option<Departure> {
        Some(self.0[index % BURST]).filter(|departure| departure.operation.is_some())
    }

    /// The departure of the first `len` frames, if all are ready and have the same.
    #[inline(always)]
    pub(crate) fn common(&self, len: usize) -> Option<Departure> {
        let first = self.get(0)?;
        let differences = self.0[..len]
            .iter()
            .fold(0, |differences, other| differences | other.bits() ^ first.bits());
        (differences == 0).then_some(first)
    }
}

struct Express<'g> {
    router: &'g Forwarder,
    v4: Lane<'g, Ipv4Addr>,
    v6: Lane<'g, Ipv6Addr>,
}

/// The tables of one family, and the burst's lookups in its Map-Cache.
struct Lane<'g, A: Address> {
    router: &'g Forwarder,
    guard: &'g Guard,
    hasher: FlowHasher,
    rlocs: TableView<'g, A, OwnRloc>,
    sites: TableView<'g, A, RouteEntry>,
    database: TableView<'g, A, Arc<DatabaseEntry>>,
    lookups: Lookups<'g, A, CacheEntry>,
}

impl<'g, A: Address> Lane<'g, A> {
    #[inline(always)]
    fn new(router: &'g Forwarder, guard: &'g Guard) -> Self {
        Self {
            router,
            guard,
            hasher: router.hasher,
            rlocs: router.rlocs.view(guard),
            sites: router.sites.view(guard),
            database: router.database.view(guard),
            lookups: router.map_cache.batch(guard),
        }
    }

    /// Whether the router is an RTR whose packets all go straight on.
    #[inline(always)]
    fn relays_plainly(&self) -> bool {
        self.router.roles.rtr && !self.router.roles.petr && self.router.services.is_empty()
    }

    #[inline(always)]
    fn finish(&self, run: &Run, burst: &mut [impl Buffer], ready: &mut Ready) {
        match run.at {
            UNTAGGED => self.finish_at::<UNTAGGED>(run, burst, ready),
            _ => self.finish_at::<TAGGED>(run, burst, ready),
        }
    }

    #[inline(always)]
    fn finish_at<const AT: usize>(&self, run: &Run, burst: &mut [impl Buffer], ready: &mut Ready) {
        match (run.kind, self.router.roles.etr) {
            (Kind::Site(instance), _) => self.itr::<AT>(run, burst, ready, instance),
            (Kind::OverIpv4, true) => self.etr::<Ipv4Addr, AT>(run, burst, ready),
            (Kind::OverIpv6, true) => self.etr::<Ipv6Addr, AT>(run, burst, ready),
            (Kind::OverIpv4, false) => self.rtr::<Ipv4Addr, AT>(run, burst, ready),
            (Kind::OverIpv6, false) => self.rtr::<Ipv6Addr, AT>(run, burst, ready),
        }
    }

    /// Does `step` for each frame of a run, with that frame's lookup.
    #[inline(always)]
    fn each<B: Buffer>(
        &self,
        run: &Run,
        burst: &mut [B],
        ready: &mut Ready,
        step: impl Fn(&mut B, Lookup<'_, 'g, A, CacheEntry>) -> Option<&'g Departure>,
    ) {
        let (frames, departures) =
            (&mut burst[run.frames.clone()], &mut ready.0[run.frames.clone()]);
        let lookups = self.lookups.from(run.first_lookup);
        for ((frame, departure), lookup) in frames.iter_mut().zip(departures).zip(lookups) {
            match step(frame, lookup) {
                Some(found) => *departure = *found,
                None => cold_path(),
            }
        }
    }
}

/// Makes the compiler read a packet's fields again after this, which costs less than the registers
/// that it would spill to keep them. It compiles to nothing.
#[inline(always)]
pub(crate) fn reload() {
    compiler_fence(SeqCst);
}
