//! What the configuration asks of the pipeline.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};

use locus_tables::{MapCacheReader, TableReader};
use locus_wire::Rloc;

use crate::{Adjacency, CacheEntry, InterfaceId};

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

impl Roles {
    /// Whether it sends on packets that come out of a tunnel and are not for its sites.
    #[inline(always)]
    pub fn relays(self) -> bool {
        self.rtr || self.pitr || self.petr
    }

    #[inline(always)]
    pub(crate) fn ends_tunnels(self) -> bool {
        self.etr || self.relays()
    }
}

/// What the router makes of the headers around a packet.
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

/// Tunnels inside tunnels (LISP-TE section 5.2).
#[derive(Clone)]
pub struct Recursion {
    /// The most LISP headers that a packet may have.
    pub max_headers: u8,
    /// Whether the ITR puts a tunnel to the ETR inside the one to the first RTR.
    pub is_used: bool,
    /// The source of that tunnel, by the source of the packet.
    pub sources: TableReader<Rloc>,
}

/// A device that the RTR's packets visit before they go on (LISP-TE section 6).
pub struct Service {
    /// Where packets enter it, one for each family.
    pub entrances: Vec<Arc<Adjacency>>,
    /// Whether it passes its checks.
    pub is_up: AtomicBool,
    /// Whether packets go on without it while it does not.
    pub fails_open: bool,
}

/// What the router knows of multicast groups.
#[derive(Clone)]
pub struct Groups {
    /// Whether it takes multicast from its sites, and listens for receivers there.
    pub serves_sites: bool,
    /// Their mappings.
    pub map_cache: MapCacheReader<CacheEntry>,
    /// The interfaces that have receivers.
    pub receivers: MapCacheReader<Arc<[InterfaceId]>>,
    /// The delivery groups that it has joined, and whether its sites take their packets from each.
    pub joined: TableReader<bool>,
}
