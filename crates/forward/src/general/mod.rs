//! The rules of forwarding, for one packet at a time: classify, decapsulate, steer, depart.
//!
//! This is the whole truth about what happens to a packet; [`express`](crate::express) only gets the
//! common cases there sooner. Each step either calls the next or stops with an [`Exception`]. Nothing
//! writes to a frame before the last step, so a packet that is punted or rejected is as it arrived.

mod classify;
mod decapsulate;
mod depart;
mod multicast;
mod packet;
mod proxy;
mod recursion;
mod steer;
mod transit;
mod versions;

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use locus_tables::{Address, Guard};
use locus_wire::{ethernet, ip};

use self::packet::Packet;
use crate::punt::{Arrival, Cause, Punt};
use crate::{
    Buffer, Counters, Departure, DropReason, Event, Forwarder, Interface, Output, PortId, Scope,
};

impl Forwarder {
    /// Handles one frame that has been counted as received.
    #[inline(never)]
    pub fn receive_one<B: Buffer>(
        &self,
        port: PortId,
        mut frame: B,
        guard: &Guard,
        counters: &Counters,
        output: &mut dyn Output<B>,
    ) {
        let mut pass = Pass { router: self, guard, counters, output };
        let outcome = pass.classify(&mut frame, port);
        pass.conclude(frame, outcome, true);
    }

    /// The same, in few steps, for a packet from a site that is known to lack only a mapping.
    #[inline(never)]
    pub(crate) fn receive_miss<B: Buffer>(
        &self,
        port: PortId,
        frame: B,
        guard: &Guard,
        counters: &Counters,
        output: &mut dyn Output<B>,
    ) {
        let (bytes, mut pass) = (frame.bytes(), Pass { router: self, guard, counters, output });
        let Interface { link, scope, .. } = *self.interfaces.of_frame(port, bytes);
        let at = ethernet::Header::parse(bytes).map_or(0, |(_, at)| at);
        let (source, destination) = match &bytes[at..] {
            packet if ip::version(packet) == Some(4) => addresses::<Ipv4Addr>(packet),
            packet => addresses::<Ipv6Addr>(packet),
        };
        let arrival = Arrival { interface: link.interface, scope, at: at as u16, outer_at: None };
        let miss = pass.miss_at(arrival, false, (scope.instance(), source), destination);
        pass.conclude(frame, Err(miss), true);
    }

    /// Sends a packet that the router made, from a buffer that holds nothing else.
    pub fn originate<A: Address, B: Buffer>(
        &self,
        scope: Scope,
        mut buffer: B,
        fragment_id: u32,
        counters: &Counters,
        output: &mut dyn Output<B>,
    ) {
        let mut pass = Pass { router: self, guard: &Guard::pin(), counters, output };
        let outcome = Packet::<A>::own(buffer.bytes(), scope, fragment_id)
            .and_then(|packet| pass.steer_own(&mut buffer, packet));
        pass.conclude(buffer, outcome, false);
    }

    /// Handles a packet that the control thread has kept or put together, as if it arrived now.
    /// `arrival` points to the outermost header, and says where that came from.
    pub fn resume<A: Address, B: Buffer>(
        &self,
        arrival: Arrival,
        mut buffer: B,
        counters: &Counters,
        output: &mut dyn Output<B>,
    ) {
        let mut pass = Pass { router: self, guard: &Guard::pin(), counters, output };
        let outcome = pass.classify_ip::<A>(&mut buffer, arrival, true);
        pass.conclude(buffer, outcome, true);
    }
}

fn addresses<A: Address>(packet: &[u8]) -> (IpAddr, IpAddr) {
    (A::source_of(packet).into(), A::destination_of(packet).into())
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
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// What the steps share.
struct Pass<'a, B> {
    router: &'a Forwarder,
    guard: &'a Guard,
    counters: &'a Counters,
    output: &'a mut dyn Output<B>,
}

impl<B: Buffer> Pass<'_, B> {
    /// Carries out an outcome. Only a frame that `was_received` can count as dropped.
    fn conclude(&mut self, frame: B, outcome: Outcome, was_received: bool) {
        if let Err(Exception::Drop(reason) | Exception::Reject(reason, ..)) = outcome
            && was_received
        {
            self.output.observe(Event::Dropped(frame.bytes(), reason));
        }
        let fate = match outcome {
            Ok(departure) => return self.output.transmit(frame, departure),
            Err(Exception::Drop(reason)) => Err(reason),
            Err(Exception::Reject(reason, cause, peer)) => {
                // A report that is over its quota is left out; the drop counts either way.
                let _ = self.output.punt(Punt { frame, cause, peer });
                Err(reason)
            }
            Err(Exception::Punt(cause, peer)) => self.output.punt(Punt { frame, cause, peer }),
            Err(Exception::Replaced) => Ok(()),
        };
        if let Err(reason) = fate {
            self.count_loss(reason, was_received);
        }
    }

    fn count_loss(&self, reason: DropReason, was_received: bool) {
        if was_received { self.counters.dropped(reason, 1) } else { self.counters.own_unsent() }
    }
}
