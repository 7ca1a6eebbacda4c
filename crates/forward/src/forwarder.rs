//! Everything that the pipeline reads.

use std::sync::Arc;

use locus_tables::{Key, MapCacheReader, RcuCell, TableReader};

use crate::{
    CacheEntry, DatabaseEntry, FlowHasher, Groups, Instructions, Listen, OwnRloc, Proxy, Recursion,
    Roles, RouteEntry, Service, SharedInterfaces, Trust,
};

/// One thread's view of the router. Every worker has a clone, and so has the control thread.
#[derive(Clone)]
pub struct Forwarder {
    /// What the router does with tunnels.
    pub roles: Roles,
    /// What it takes from LISP headers.
    pub trust: Trust,
    /// Whether a Map-Cache miss leads to a Map-Request.
    pub resolves: bool,
    /// Whether plain packets from the underlay are delivered to the EIDs of instance 0.
    pub delivers_native: bool,
    /// Chooses locators and source ports.
    pub hasher: FlowHasher,
    /// What the pipeline is compiled to.
    pub instructions: Instructions,
    /// Where frames come from.
    pub interfaces: SharedInterfaces,
    /// The router's own RLOCs.
    pub rlocs: TableReader<OwnRloc>,
    /// The same as a list, which vector code can compare with.
    pub rloc_list: Arc<RcuCell<Vec<(Key, OwnRloc)>>>,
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
    /// What its packets in transit visit, by their destination.
    pub services: TableReader<Arc<Service>>,
    /// Its multicast state.
    pub groups: Groups,
}
