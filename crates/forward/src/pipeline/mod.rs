//! The path of a packet, in the order of the modules: classify, decapsulate, steer, depart.
//!
//! Each step either calls the next or stops with an [`Exception`]. Nothing writes to a frame before
//! the last step, so a packet that is punted or rejected is still as it arrived. The steps are
//! inlined into one loop, with IPv4 and IPv6 as a type parameter.

mod classify;
mod decapsulate;
mod depart;
mod packet;
mod prefetch;
mod steer;

use std::net::IpAddr;
use std::sync::Arc;

use arrayvec::ArrayVec;
use locus_tables::{Address, Guard, MapCacheReader, TableReader};

use self::packet::Packet;
use crate::punt::{Arrival, Cause, Punt};
use crate::{
    Buffer, CacheEntry, Counters, Departure, DropReason, FlowHasher, Interfaces, PortId,
    RouteEntry, Scope,
};

/// The most frames that are handled together.
pub const BURST: usize = 64;

/// Frames from one receive queue.
pub type Burst<B> = ArrayVec<B, BURST>;

/// Where frames go when the pipeline is done with them.
pub trait Output<B> {
    /// Sends a frame, and counts it once its fate is known.
    fn transmit(&mut self, frame: B, departure: Departure);

    /// Hands a frame to the control thread, or frees it and says why.
    fn punt(&mut self, punt: Punt<B>) -> Result<(), DropReason>;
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
}

/// One thread's view of the router. Every worker has a clone, and so has the control thread.
#[derive(Clone)]
pub struct Forwarder {
    /// What the router does with tunnels.
    pub roles: Roles,
    /// Chooses locators and source ports.
    pub hasher: FlowHasher,
    /// Where frames come from.
    pub interfaces: Arc<Interfaces>,
    /// Routes to RLOCs.
    pub underlay: TableReader<RouteEntry>,
    /// Routes inside the sites, with the database.
    pub sites: TableReader<RouteEntry>,
    /// Mappings of remote EIDs.
    pub map_cache: MapCacheReader<CacheEntry>,
}

impl Forwarder {
    /// Handles, and so empties, a burst that came in on `port`.
    #[inline]
    pub fn receive<B: Buffer>(
        &self,
        port: PortId,
        burst: &mut Burst<B>,
        guard: &Guard,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        self.prefetch(port, burst, guard);
        let mut pass = Pass { router: self, guard, counters, output };
        let mut ingress = classify::Ingress::new(&self.interfaces, port, burst.len());
        for mut frame in burst.drain(..) {
            let outcome = pass.classify(&mut frame, &mut ingress);
            pass.conclude(frame, outcome, true);
        }
        ingress.count(counters);
    }

    /// Sends a packet that the router made, from a buffer that holds nothing else.
    pub fn originate<A: Address, B: Buffer>(
        &self,
        scope: Scope,
        mut buffer: B,
        fragment_id: u32,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        let mut pass = Pass { router: self, guard: &Guard::pin(), counters, output };
        let outcome = Packet::<A>::own(buffer.bytes(), scope, fragment_id)
            .and_then(|packet| pass.steer_own(&mut buffer, packet));
        pass.conclude(buffer, outcome, false);
    }

    /// Handles a packet for the router that the control thread has put together from fragments.
    pub fn receive_reassembled<A: Address, B: Buffer>(
        &self,
        arrival: Arrival,
        mut buffer: B,
        counters: &Counters,
        output: &mut impl Output<B>,
    ) {
        let mut pass = Pass { router: self, guard: &Guard::pin(), counters, output };
        let outcome = Packet::<A>::received(buffer.bytes(), arrival, true)
            .and_then(|packet| pass.terminate(&mut buffer, packet));
        pass.conclude(buffer, outcome, true);
    }

    /// The routing table of a scope.
    #[inline(always)]
    pub fn routes(&self, scope: Scope) -> &TableReader<RouteEntry> {
        match scope {
            Scope::Underlay => &self.underlay,
            Scope::Site(_) => &self.sites,
        }
    }
}

/// The frame is rewritten and can leave, or something else is to happen to it.
type Outcome = Result<Departure, Exception>;

enum Exception {
    Drop(DropReason),
    /// A drop that the sender hears about.
    Reject(DropReason, Cause, IpAddr),
    Punt(Cause, IpAddr),
    /// Other buffers have taken the packet's place.
    Replaced,
}

impl From<DropReason> for Exception {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        std::hint::cold_path();
        Self::Drop(reason)
    }
}

/// What the steps share while they work on one burst.
struct Pass<'a, O> {
    router: &'a Forwarder,
    guard: &'a Guard,
    counters: &'a Counters,
    output: &'a mut O,
}

impl<O> Pass<'_, O> {
    /// Carries out an outcome. Only a frame that `was_received` can count as dropped.
    #[inline(always)]
    fn conclude<B>(&mut self, frame: B, outcome: Outcome, was_received: bool)
    where
        O: Output<B>,
    {
        match outcome {
            Ok(departure) => self.output.transmit(frame, departure),
            Err(exception) => {
                Self::divert(self.output, self.counters, frame, exception, was_received)
            }
        }
    }

    #[cold]
    #[inline(never)]
    fn divert<B>(
        output: &mut O,
        counters: &Counters,
        frame: B,
        exception: Exception,
        was_received: bool,
    ) where
        O: Output<B>,
    {
        let reason = match exception {
            Exception::Drop(reason) => Some(reason),
            Exception::Reject(reason, cause, peer) => {
                // A report that is over its quota is left out; the drop counts either way.
                let _ = output.punt(Punt { frame, cause, peer });
                Some(reason)
            }
            Exception::Punt(cause, peer) => output.punt(Punt { frame, cause, peer }).err(),
            Exception::Replaced => None,
        };
        match reason {
            Some(reason) if was_received => counters.dropped(reason, 1),
            Some(reason) => counters.unsent(None, reason),
            None => {}
        }
    }
}
