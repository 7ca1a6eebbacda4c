//! The way in: a burst, from its receive queue to its [`Output`].

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use arrayvec::ArrayVec;
use locus_tables::{Guard, MapCacheReader, TableReader};

use crate::notice::Notice;
use crate::punt::Punt;
use crate::{
    Buffer, CacheEntry, Counters, DatabaseEntry, Departure, DropReason, FlowHasher, Interfaces,
    Listen, PortId, RouteEntry, Scope, express,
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
}

/// What the router does with tunnels.
#[derive(Clone, Copy, Debug, Default)]
pub struct Roles {
    /// Starts them for its site.
    pub itr: bool,
    /// Ends them for its site.
    pub etr: bool,
    /// Joins one to the next.
    pub rtr: bool,
    /// Starts them for hosts outside LISP.
    pub pitr: bool,
    /// Ends them for hosts outside LISP.
    pub petr: bool,
}

/// What the router takes from a LISP header besides the instance.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trust {
    /// It compares Map-Versions.
    pub versions: bool,
    /// It drops the stale packets of an ITR that heeds no SMR.
    pub drops_unheeded: bool,
    /// It drops packets with an old source version.
    pub drops_older_source: bool,
    /// It acts on Locator-Status-Bits.
    pub status_bits: bool,
    /// It echoes nonces, and asks for echoes.
    pub echoes: bool,
    /// It gleans mappings.
    pub gleans: bool,
}

/// Whom the router is a proxy for (RFC 6832).
#[derive(Clone)]
pub struct Proxy {
    /// The destinations that the PITR encapsulates for. `None` stands for the static mappings.
    pub destinations: Option<TableReader<()>>,
    /// The sources that the PETR serves without asking the mapping system.
    pub sources: TableReader<()>,
}

/// One of the router's own RLOCs.
#[derive(Clone)]
pub enum OwnRloc {
    /// It is in service.
    Active,
    /// It has been withdrawn, and the data that still comes to it is counted here.
    Draining(Arc<AtomicU64>),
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
    /// Whom it is a proxy for.
    pub proxy: Proxy,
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
        let ready = express::prepare(self, port, burst, guard, counters);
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
