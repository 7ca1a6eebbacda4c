//! The common cases of [`general`](crate::general), for a whole burst at once.
//!
//! It takes a packet only if all is well: plain headers, TTL to spare, a mapping, versions that
//! agree, a known next hop.
//! It need not know what is wrong with the others. It leaves them untouched for the general path, so
//! its loops have one exit and keep their state in registers. A property test holds the two paths to
//! the same output.
//!
//! A first loop checks each packet. Then they are looked up in the Map-Cache together, and a second
//! loop rewrites them.

mod deliver;
mod encapsulate;
mod from_site;
mod from_tunnel;
mod recognise;

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use locus_tables::{Address, Guard, Lookups, TableView};
use locus_wire::lisp;

use self::deliver::Arriving;
use self::encapsulate::{Waiting, encapsulate_all};
use crate::{
    BURST, Buffer, CacheEntry, Counters, DatabaseEntry, Departure, FlowHasher, Forwarder, OwnRloc,
    PortId, Roles, RouteEntry,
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
        Express { v4: Lane::new(router, guard), v6: Lane::new(router, guard), roles: router.roles };
    let mut ready = Ready([Departure::default(); BURST]);
    let mut start = 0;
    while start < burst.len() {
        let (interface, len) =
            express.recognise(&router.interfaces, port, burst, start, &mut ready);
        counters.received(interface, len);
        start += len;
    }
    express.v4.finish(burst, &mut ready);
    express.v6.finish(burst, &mut ready);
    ready
}

/// Where each frame of a burst leaves. One without an operation is not ready.
pub(crate) struct Ready([Departure; BURST]);

impl Ready {
    #[inline(always)]
    fn set(&mut self, index: usize, departure: Departure) {
        self.0[index % BURST] = departure;
    }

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
    v4: Lane<'g, Ipv4Addr>,
    v6: Lane<'g, Ipv6Addr>,
    roles: Roles,
}

/// The tables of one family, and its packets that wait for the Map-Cache.
struct Lane<'g, A: Address> {
    router: &'g Forwarder,
    guard: &'g Guard,
    hasher: FlowHasher,
    rlocs: TableView<'g, A, OwnRloc>,
    sites: TableView<'g, A, RouteEntry>,
    database: TableView<'g, A, Arc<DatabaseEntry>>,
    departing: Lookups<'g, A, CacheEntry, Waiting<lisp::Source>>,
    in_transit: Lookups<'g, A, CacheEntry, Waiting<lisp::Header>>,
    /// These are looked up by their source.
    arriving: Lookups<'g, A, CacheEntry, Arriving<'g>>,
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
            departing: router.map_cache.batch(guard),
            in_transit: router.map_cache.batch(guard),
            arriving: router.map_cache.batch(guard),
        }
    }

    #[inline(always)]
    fn finish(&mut self, burst: &mut [impl Buffer], ready: &mut Ready) {
        if !self.departing.is_empty() {
            encapsulate_all(&mut self.departing, burst, self.guard, ready);
        }
        if !self.in_transit.is_empty() {
            encapsulate_all(&mut self.in_transit, burst, self.guard, ready);
        }
        if !self.arriving.is_empty() {
            self.deliver_all(burst, ready);
        }
    }
}
