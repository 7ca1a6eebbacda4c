//! The way in: a burst, from its receive queue to its [`Output`].

use std::net::IpAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use locus_tables::{Guard, MapCacheReader, TableReader};

use crate::notice::Notice;
use crate::punt::Punt;
use crate::{
    Buffer, CacheEntry, Choice, Counters, DatabaseEntry, Departure, DropReason, FlowHasher, Groups,
    Instructions, Interfaces, Link, Listen, OwnRloc, PortId, Proxy, Recursion, Roles, RouteEntry,
    Scope, Service, Trust, express,
};

/// The most frames that are handled together.
pub const BURST: usize = locus_tables::BATCH;

/// Frames from one receive queue.
pub type Burst<B> = ArrayVec<B, BURST>;

/// Where frames go when the pipeline is done with them.
pub trait Output<B> {
    /// Sends a frame, and counts it once its fate is known.
    fn transmit(&mut self, frame: B, departure: Departure);

    /// Sends, and so empties, a whole burst that goes one way.
    fn transmit_all(&mut self, burst: &mut Burst<B>, departure: Departure) {
        burst.drain(..).for_each(|frame| self.transmit(frame, departure));
    }

    /// Hands a frame to the control thread, or frees it and says why.
    fn punt(&mut self, punt: Punt<B>) -> Result<(), DropReason>;

    /// Tells the control thread something, if it has not been told lately.
    fn notify(&mut self, notice: Notice);

    /// Sees a step of the general path, for whoever wants to show what happens.
    fn observe(&mut self, _event: Event<'_>) {}
}

/// A step that a packet takes.
#[derive(Clone, Copy)]
pub enum Event<'a> {
    /// Its flow has fallen on this locator.
    Chose(&'a Choice),
    /// It is to go to this neighbour, if it is no longer than the MTU.
    Leaves {
        /// The neighbour's link.
        link: &'a Link,
        /// The neighbour.
        next_hop: IpAddr,
        /// The longest packet that fits, before any headers that it gets.
        mtu: u16,
    },
    /// This frame is dropped.
    Dropped(&'a [u8], DropReason),
}

/// One thread's view of the router. Every worker has a clone, and so has the control thread.
#[derive(Clone)]
pub struct Forwarder {
    /// What the router does with tunnels.
    pub roles: Roles,
    /// What it takes from LISP headers.
    pub trust: Trust,
    /// Whether a Map-Cache miss leads to a Map-Request.
    pub resolves: bool,
    /// Chooses locators and source ports.
    pub hasher: FlowHasher,
    /// What the express path is compiled to.
    pub instructions: Instructions,
    /// Where frames come from.
    pub interfaces: Arc<Interfaces>,
    /// The router's own RLOCs.
    pub rlocs: TableReader<OwnRloc>,
    /// Routes to RLOCs.
    pub underlay: TableReader<RouteEntry>,
    /// Routes inside the sites.
    pub sites: TableReader<RouteEntry>,
    /// The sites' own prefixes.
    pub database: TableReader<Arc<DatabaseEntry>>,
    /// Mappings of remote EIDs.
    pub map_cache: MapCacheReader<CacheEntry>,
    /// The remote RLOCs whose packets may show whether ours get through.
    pub listening: TableReader<Listen>,
    /// The remote RLOCs that it probes.
    pub peers: TableReader<()>,
    /// Whom it is a proxy for.
    pub proxy: Proxy,
    /// How it nests tunnels.
    pub recursion: Recursion,
    /// What its packets in transit visit.
    pub services: Arc<[Service]>,
    /// Its multicast state.
    pub groups: Groups,
}

impl Forwarder {
    /// Counts and handles, and so empties, a burst that came in on `port`. Frames leave in the order
    /// in which they came.
    #[inline]
    pub fn receive<B: Buffer>(
        &self,
        port: PortId,
        burst: &mut Burst<B>,
        guard: &Guard,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        let mut ready = express::prepare(self, port, burst, guard, counters);
        ready.remove_misses(burst, |frame| self.receive_miss(port, frame, guard, counters, output));
        if let Some(departure) = ready.common(burst.len()) {
            return output.transmit_all(burst, departure);
        }
        for (index, frame) in burst.drain(..).enumerate() {
            match ready.get(index) {
                Some(departure) => output.transmit(frame, departure),
                None => self.receive_one(port, frame, guard, counters, output),
            }
        }
    }

    pub(crate) fn routes(&self, scope: Scope) -> &TableReader<RouteEntry> {
        match scope {
            Scope::Underlay => &self.underlay,
            Scope::Site(_) => &self.sites,
        }
    }
}
