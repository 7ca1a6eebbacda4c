//! Stage 4, for a frame that has not been rewritten: count it, punt it, split it or copy it.
//!
//! This runs when the frame's turn comes, so that what it sends keeps its place among the others.

mod depart;
mod local;
mod multicast;

use std::net::IpAddr;

use locus_tables::Guard;
use locus_wire::{InstanceId, icmp, ip};

use self::depart::{Exit, Leaving};
use super::Context;
use super::exception::{Exception, Exceptions, Wanted};
use super::packet::{Packet, Packets};
use super::ways::Ways;
use crate::punt::{Arrival, Cause, Punt};
use crate::{Buffer, Counters, Departure, DropReason, Event, Forwarder, Output};

/// What becomes of one buffer.
enum Disposition {
    /// It has been rewritten.
    Send(Departure),
    Drop(DropReason),
    /// A drop that the control thread hears about.
    Report(DropReason, Cause, IpAddr),
    Punt(Cause, IpAddr),
    /// Other buffers have taken its place.
    Replaced,
}

impl From<DropReason> for Disposition {
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// Deals with the frame in one place.
pub(super) struct Finisher<'a, B> {
    router: &'a Forwarder,
    guard: &'a Guard,
    counters: &'a Counters,
    packets: &'a Packets,
    place: usize,
    output: &'a mut dyn Output<B>,
}

impl<'a, B: Buffer> Finisher<'a, B> {
    #[inline(always)]
    pub(super) fn new(
        Context { router, guard, counters }: Context<'a>,
        packets: &'a Packets,
        place: usize,
        output: &'a mut dyn Output<B>,
    ) -> Self {
        Self { router, guard, counters, packets, place, output }
    }

    #[inline(never)]
    pub(super) fn run(mut self, mut frame: B, exceptions: &Exceptions, ways: &Ways<'_>) {
        let disposition = match exceptions.get(self.place) {
            Some(exception) => self.handle(&mut frame, exception, ways),
            None => match ways.get(self.place) {
                Some(way) => self.depart(&mut frame, self.leaving(), way.into()),
                None => DropReason::NoRoute.into(),
            },
        };
        self.conclude(frame, disposition, !self.is_own());
    }

    #[inline(always)]
    fn handle(&mut self, frame: &mut B, exception: Exception, ways: &Ways<'_>) -> Disposition {
        let (source, destination) = (&self.packet().source, &self.packet().destination);
        let instance = destination.instance();
        if exception.is_dead_end() {
            if self.is_for_dhcp_client(frame.bytes()) {
                return self.unwanted(frame.bytes(), DropReason::NoRoute);
            }
            self.packets
                .misdirected(self.place, true)
                .into_iter()
                .for_each(|it| self.output.notify(it));
        }
        match exception {
            Exception::Drop(reason) => reason.into(),
            Exception::Reject(reason) => self.reject(self.leaving(), reason, error_for(reason)),
            Exception::Miss(Wanted::Destination) => {
                self.miss((instance, source.address()), destination.address())
            }
            Exception::Miss(Wanted::Source) => {
                self.miss((instance, destination.address()), source.address())
            }
            Exception::Miss(Wanted::Etr) => {
                let ends = ways.middle(self.place).ends;
                self.miss((InstanceId::DEFAULT, ends.source()), ends.destination())
            }
            Exception::NoLocator => {
                let cause = Cause::NoLocator(self.arrival());
                Disposition::Report(DropReason::NoLocator, cause, destination.address())
            }
            Exception::UnknownHost => {
                let link = &self.router.interfaces.get(self.guard)[ways.link(self.place)].link;
                self.depart(frame, self.leaving(), Exit::to_unknown_host(link))
            }
            Exception::Replicate => self.replicate(frame),
            Exception::Membership => {
                Disposition::Punt(Cause::Membership(self.arrival()), source.address())
            }
            Exception::Local => self.local(frame.bytes()),
            Exception::OnLink { is_unicast } => self.on_link(frame.bytes(), is_unicast),
            Exception::Arp { is_unicast } => self.arp(frame.bytes(), is_unicast),
            Exception::NotIp => self.unwanted(frame.bytes(), DropReason::UnknownEtherType),
        }
    }

    fn packet(&self) -> &'a Packet {
        &self.packets[self.place]
    }

    fn arrival(&self) -> Arrival {
        self.packets.arrival(self.place)
    }

    fn is_own(&self) -> bool {
        self.packets.own_fragment_id.is_some()
    }

    fn leaving(&self) -> Leaving {
        Leaving { packet: *self.packet(), is_extra: self.is_own() }
    }

    /// The packet waits on the control thread while a mapping is asked for, if anyone can be asked.
    #[inline(always)]
    fn miss(&self, source: (InstanceId, IpAddr), wanted: IpAddr) -> Disposition {
        self.counters.missed();
        if !self.router.resolves {
            return DropReason::MapCacheMiss.into();
        }
        Disposition::Punt(
            Cause::Miss { arrival: self.arrival(), source, is_own: self.is_own() },
            wanted,
        )
    }

    /// Drops a packet, and has its sender told.
    fn reject(
        &self,
        Leaving { packet, is_extra }: Leaving,
        reason: DropReason,
        error: icmp::Error,
    ) -> Disposition {
        if is_extra || !ip::is_routable(packet.destination.address()) {
            return reason.into();
        }
        Disposition::Report(reason, Cause::Rejected(self.arrival(), error), packet.source.address())
    }

    /// Carries out a disposition. Only a frame that `was_received` can count as dropped.
    #[inline(always)]
    fn conclude(&mut self, frame: B, disposition: Disposition, was_received: bool) {
        if let Disposition::Drop(reason) | Disposition::Report(reason, ..) = disposition
            && was_received
        {
            self.output.observe(Event::Dropped(frame.bytes(), reason));
        }
        let outcome = match disposition {
            Disposition::Send(departure) => return self.output.transmit(frame, departure),
            Disposition::Drop(reason) => Err(reason),
            Disposition::Report(reason, cause, peer) => {
                // A report that is over its quota is left out; the drop counts either way.
                let _ = self.output.punt(Punt { frame, cause, peer });
                Err(reason)
            }
            Disposition::Punt(cause, peer) => self.output.punt(Punt { frame, cause, peer }),
            Disposition::Replaced => Ok(()),
        };
        if let Err(reason) = outcome {
            self.count_loss(reason, was_received);
        }
    }

    fn count_loss(&self, reason: DropReason, was_received: bool) {
        if was_received { self.counters.dropped(reason, 1) } else { self.counters.own_unsent() }
    }
}

/// What the sender of a rejected packet is told.
fn error_for(reason: DropReason) -> icmp::Error {
    match reason {
        DropReason::TtlExpired => icmp::Error::TimeExceeded,
        DropReason::NoRoute => icmp::Error::NetUnreachable,
        DropReason::NoLocator => icmp::Error::HostUnreachable,
        _ => icmp::Error::Prohibited,
    }
}
