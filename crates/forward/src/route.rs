//! What the routing tables hold.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use locus_wire::{MacAddr, ethernet};
use strum::{EnumCount, VariantArray};

use crate::{DatabaseEntry, Departure, InterfaceId, Link, Operation};

/// What one lookup says about an address. The control thread merges the router's own addresses,
/// routes, neighbours and database into these, so that a packet needs no second lookup.
#[derive(Clone)]
pub struct RouteEntry {
    /// Where packets to the address go.
    pub route: Route,
    /// The database entry that holds the address, if it is one of the site's EIDs. The underlay has
    /// those of instance 0.
    pub eid: Option<Arc<DatabaseEntry>>,
    /// If the address is inside the site, the length of the database prefix or route that says so.
    /// Only a longer prefix in the Map-Cache takes it elsewhere.
    pub claim: Option<u8>,
}

// Beside the 32 bytes that a prefix takes, it fills one cache line.
const _: () = assert!(size_of::<RouteEntry>() <= 32);

/// Where a packet goes next.
#[derive(Clone, Debug)]
pub enum Route {
    /// To the router itself.
    Local,
    /// To this neighbour.
    Via(Arc<Adjacency>),
    /// To one of these, by its flow. One that is listed twice gets twice the flows.
    Spread(Arc<Vec<Arc<Adjacency>>>),
    /// To the destination itself, which is on this link but not known yet.
    Connected(InterfaceId),
    /// Where this route leads. But the address has left the database, or its gateway is silent, and so
    /// the sender of a tunnel should use another locator.
    Misdirected(Box<Route>),
    /// Nowhere: it is a subnet's broadcast address (RFC 2644).
    Broadcast,
    /// Nowhere: there is no route, or its link is down.
    Unreachable,
}

impl Route {
    /// The route through any number of gateways.
    pub fn through(mut gateways: Vec<Arc<Adjacency>>) -> Self {
        match gateways.len() {
            0 | 1 => gateways.pop().map_or(Self::Unreachable, Self::Via),
            _ => Self::Spread(gateways.into()),
        }
    }

    /// Its gateways.
    pub fn gateways(&self) -> &[Arc<Adjacency>] {
        match self {
            Self::Via(gateway) => std::slice::from_ref(gateway),
            Self::Spread(gateways) => gateways,
            _ => &[],
        }
    }

    /// The first interface that it leads out of.
    pub fn interface(&self) -> Option<InterfaceId> {
        match self {
            Self::Connected(interface) => Some(*interface),
            Self::Misdirected(route) => route.interface(),
            _ => self.gateways().first().map(|gateway| gateway.link.interface),
        }
    }
}

/// A neighbour. Every route and tunnel through it shares this, so a new address is one write.
// What a packet needs comes first.
#[derive(Debug)]
#[repr(C)]
pub struct Adjacency {
    /// The link-layer address in the low six bytes, and the two flags.
    state: AtomicU64,
    /// The link's, for each operation, so that a packet copies one word.
    departures: [Departure; Operation::COUNT],
    /// The link's.
    pub(crate) template: ethernet::Template,
    /// The link that it is on.
    pub link: Link,
    /// Its IP address.
    pub address: IpAddr,
}

const RESOLVED: u64 = 1 << 62;
/// Set only beside [`RESOLVED`].
const USED: u64 = 1 << 63;

impl Adjacency {
    /// A neighbour whose link-layer address is not known.
    pub fn new(link: Link, address: IpAddr) -> Self {
        let departures = std::array::from_fn(|at| link.departure(Some(Operation::VARIANTS[at])));
        Self { state: AtomicU64::new(0), departures, template: link.template(), link, address }
    }

    #[inline(always)]
    pub(crate) fn departure(&self, operation: Operation) -> Departure {
        self.departures[operation as usize]
    }

    /// The link-layer address, if [`mac_for_use`](Self::mac_for_use) would have nothing else to do.
    #[inline(always)]
    pub(crate) fn mac_in_use(&self) -> Option<MacAddr> {
        let state = self.state.load(Relaxed);
        (state & USED != 0).then_some(MacAddr::from_bits(state))
    }

    /// The link-layer address, for sending a packet to.
    pub fn mac_for_use(&self) -> Option<MacAddr> {
        let state = self.state.load(Relaxed);
        // Only the first packet after each `take_used` writes, so the line stays shared.
        if state & USED == 0 {
            if state & RESOLVED == 0 {
                return None;
            }
            let _ = self.state.compare_exchange(state, state | USED, Relaxed, Relaxed);
        }
        Some(MacAddr::from_bits(state))
    }

    /// The link-layer address, for showing.
    pub fn mac(&self) -> Option<MacAddr> {
        let state = self.state.load(Relaxed);
        (state & RESOLVED != 0).then(|| MacAddr::from_bits(state))
    }

    /// Publishes the link-layer address, or that there is none.
    pub fn set_mac(&self, mac: Option<MacAddr>) {
        self.state.store(mac.map_or(0, |mac| RESOLVED | mac.to_bits()), Relaxed);
    }

    /// Whether a packet was sent here since the last call.
    pub fn take_used(&self) -> bool {
        self.state.fetch_and(!USED, Relaxed) & USED != 0
    }
}
