//! Stage 1: which interface, which protocol, and is the packet sound?
//!
//! The code here reads one frame at a time, of any shape, and names what is wrong with it. It gets the
//! frames that the vector code leaves, and all of them on a processor without that.

mod tunnel;

use std::net::{Ipv4Addr, Ipv6Addr};

use locus_tables::{Key, Places};
use locus_wire::ip::{self, Header};
use locus_wire::{Family, ethernet, lisp, membership, tcp};

use super::Context;
use super::exception::{Exception, Exceptions};
use super::packet::{Lanes, Packet, Packets};
use crate::flow::{Flow, WITH_PORTS};
use crate::punt::Arrival;
use crate::{Buffer, DropReason, FlowHasher, Interface, InterfaceId, Link, PortId, Scope};

/// Fills in the [`Packets`] of one burst.
pub(super) struct Reader<'a> {
    context: Context<'a>,
    packets: &'a mut Packets,
    exceptions: &'a mut Exceptions,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub(super) fn new(
        context: Context<'a>,
        packets: &'a mut Packets,
        exceptions: &'a mut Exceptions,
    ) -> Self {
        (packets.lanes, packets.own_fragment_id) = (Lanes::default(), None);
        exceptions.clear();
        Self { context, packets, exceptions }
    }

    /// Reads frames from a port, and counts them as received.
    #[inline(always)]
    pub(super) fn burst(mut self, port: PortId, frames: &[impl Buffer]) {
        let Context { router, guard, counters } = self.context;
        #[cfg(target_arch = "x86_64")]
        let is_counted = super::vector::read(self.context, port, frames, self.packets);
        #[cfg(not(target_arch = "x86_64"))]
        let is_counted = false;
        for place in Places::first(frames.len()) - self.packets.lanes.readable {
            let (frame, bytes) = (&frames[place], frames[place].bytes());
            if !is_counted {
                let interface = router.interfaces.get(guard).of_frame(port, bytes).link.interface;
                counters.received(interface, 1, bytes.len());
            }
            let outcome = match frame.is_whole() {
                true => self.frame(place, port, bytes, frame.is_ipv4_checksum_verified()),
                false => Err(DropReason::OversizeFrame.into()),
            };
            self.note(place, outcome);
        }
    }

    /// Reads a packet that the router made. Its addresses may be any, and it costs no TTL.
    pub(super) fn own(mut self, packet: &[u8], scope: Scope, fragment_id: u32) {
        fn read<A: Family>(reader: &mut Reader<'_>, packet: &[u8]) -> Result<(), Exception> {
            let header = A::parse(packet).map_err(DropReason::from)?;
            let fields = Fields { ttl: header.ttl, outer_ttl: header.ttl, ..Fields::of(&header) };
            reader.packets.describe(0, packet, &header, fields, &reader.context.router.hasher);
            Ok(())
        }
        self.packets.own_fragment_id = Some(fragment_id);
        self.arrive(0, Arrival { interface: InterfaceId(0), scope, at: 0, outer_at: None }, false);
        let outcome = match ip::version(packet) {
            Some(4) => read::<Ipv4Addr>(&mut self, packet),
            _ => read::<Ipv6Addr>(&mut self, packet),
        };
        self.note(0, outcome);
    }

    /// Reads the packet that `arrival` points to.
    pub(super) fn resumed(mut self, frame: &[u8], arrival: Arrival) {
        let Context { router, guard, .. } = self.context;
        self.arrive(0, arrival, router.interfaces.get(guard)[arrival.interface].is_service_exit);
        let outcome = match frame.get(arrival.at.into()..).and_then(ip::version) {
            Some(4) => self.packet::<Ipv4Addr>(0, frame, true, false),
            _ => self.packet::<Ipv6Addr>(0, frame, true, false),
        };
        self.note(0, outcome);
    }

    #[inline(always)]
    fn note(&mut self, place: usize, outcome: Result<(), Exception>) {
        self.packets.lanes.readable.insert_if(place, outcome.is_ok());
        self.exceptions.note(place, outcome);
    }

    #[inline(never)]
    fn frame(
        &mut self,
        place: usize,
        port: PortId,
        frame: &[u8],
        is_verified: bool,
    ) -> Result<(), Exception> {
        let (ethernet, at) = ethernet::Header::parse(frame).ok_or(DropReason::RuntFrame)?;
        let interfaces = self.context.router.interfaces.get(self.context.guard);
        let interface = interfaces.find(port, ethernet.vlan).ok_or(DropReason::UnknownVlan)?;
        let is_unicast = ethernet.destination == interface.link.mac;
        if !is_unicast && !ethernet.destination.is_group() {
            return Err(DropReason::OtherStation.into());
        }
        let Interface { link: Link { interface, .. }, scope, is_service_exit, .. } = *interface;
        self.arrive(
            place,
            Arrival { interface, scope, at: at as u16, outer_at: None },
            is_service_exit,
        );
        match ethernet.ether_type {
            ethernet::IPV4 => self.packet::<Ipv4Addr>(place, frame, is_unicast, is_verified),
            ethernet::IPV6 => self.packet::<Ipv6Addr>(place, frame, is_unicast, is_verified),
            ethernet::ARP => Err(Exception::Arp { is_unicast }),
            _ => Err(Exception::NotIp),
        }
    }

    /// Notes where a packet is, and where it came from.
    fn arrive(
        &mut self,
        place: usize,
        Arrival { interface, scope, at, .. }: Arrival,
        is_service_exit: bool,
    ) {
        self.packets.lanes.from_service.set(place, is_service_exit);
        self.packets.lanes.may_be_own.set(place, true);
        self.packets.all[place].interface = interface.0;
        self.packets.point_to(place, scope, at);
    }

    fn packet<A: Family>(
        &mut self,
        place: usize,
        frame: &[u8],
        is_unicast: bool,
        is_verified: bool,
    ) -> Result<(), Exception> {
        let (packet, header) = self.packets.parse::<A>(place, frame, is_verified)?;
        let hasher = &self.context.router.hasher;
        self.packets.describe(place, packet, &header, Fields::of(&header), hasher);
        if header.destination.into().is_multicast()
            && let Some(outcome) = self.multicast(place, packet, &header)
        {
            return outcome;
        }
        // A unicast packet in a group frame is never forwarded (RFC 1812 section 5.3.4).
        let may_leave = is_unicast && header.destination.is_routable();
        if may_leave { Ok(()) } else { Err(Exception::OnLink { is_unicast }) }
    }

    /// A packet to a group, if it is anything to this router beyond Neighbor Discovery.
    fn multicast<A: Family>(
        &mut self,
        place: usize,
        packet: &[u8],
        header: &Header<A>,
    ) -> Option<Result<(), Exception>> {
        let Context { router, guard, .. } = self.context;
        let (groups, is_core) = (&router.groups, self.packets.lanes.underlay.contains(place));
        let (protocol, payload) = (header.protocol, header.payload(packet));
        if membership::is_message::<A>(protocol, payload) {
            let is_wanted =
                is_core || groups.serves_sites || membership::is_mld_query(protocol, payload);
            return is_wanted.then_some(Err(Exception::Membership));
        }
        if is_core {
            groups.joined.find(&self.packets[place].destination, guard)?;
            let is_data = self.packets.lisp_data().contains(place);
            self.packets.lanes.to_delivery_group.insert_if(place, is_data);
            return is_data.then_some(Ok(()));
        }
        let is_forwarded = groups.serves_sites && ip::is_routable_group(header.destination.into());
        is_forwarded.then(|| self.packets.replicate(place))
    }
}

/// What a packet will leave with.
#[derive(Clone, Copy)]
struct Fields {
    ttl: u8,
    outer_ttl: u8,
    traffic_class: u8,
    has_expired: bool,
}

impl Fields {
    /// Those of a packet that came with these, after this hop.
    fn after(ttl: u8, outer_ttl: u8, traffic_class: u8) -> Self {
        let (has_expired, ttl) = (ttl <= 1, ttl.wrapping_sub(1));
        Self { ttl, outer_ttl: outer_ttl.wrapping_sub(1), traffic_class, has_expired }
    }

    fn of<A>(header: &Header<A>) -> Self {
        Self::after(header.ttl, header.ttl, header.traffic_class)
    }
}

impl Packets {
    /// Says where the packet of a place starts, and whose addresses it has.
    fn point_to(&mut self, place: usize, scope: Scope, at: u16) {
        self.lanes.underlay.set(place, scope == Scope::Underlay);
        self.all[place].at = at;
        self.all[place].destination = Key::new(scope.instance(), Ipv4Addr::UNSPECIFIED);
    }

    /// Has a packet for a group copied, if it may go on.
    fn replicate(&self, place: usize) -> Result<(), Exception> {
        self.forward(place).and(Err(Exception::Replicate))
    }

    /// Reads and checks the packet that a place points to. Returns it without any padding.
    fn parse<'f, A: Family>(
        &self,
        place: usize,
        frame: &'f [u8],
        is_verified: bool,
    ) -> Result<(&'f [u8], Header<A>), DropReason> {
        let bytes = frame.get(self[place].at.into()..).unwrap_or_default();
        let header = A::parse(bytes)?;
        if !is_verified && !A::is_intact(bytes) {
            return Err(DropReason::BadChecksum);
        }
        // Only reassembly could make such a packet.
        u16::try_from(header.len).map_err(|_| DropReason::MalformedIp)?;
        Ok((&bytes[..header.len], header))
    }

    /// Completes the record of a place, and puts it in the lanes that its packet belongs to.
    fn describe<A: Family>(
        &mut self,
        place: usize,
        packet: &[u8],
        header: &Header<A>,
        Fields { ttl, outer_ttl, traffic_class, has_expired }: Fields,
        hasher: &FlowHasher,
    ) {
        let key = |address| Key::new(self.instance(place), address);
        let (source, destination) = (key(header.source), key(header.destination));
        let (payload, protocol) = (header.payload(packet), header.protocol);
        let ports = payload.first_chunk().filter(|_| WITH_PORTS.contains(&protocol));
        let transport = match ports.filter(|_| !header.is_fragment) {
            Some(&ports) => u32::from_ne_bytes(ports) ^ u32::from(protocol),
            None => 0,
        };
        let [[_, from @ ..], [_, to @ ..]] = [source.words(), destination.words()];
        let mut head = packet.first_chunk().copied().unwrap_or_default();
        A::rewrite(&mut head, ttl, traffic_class);
        self.all[place] = Packet {
            destination,
            source,
            head,
            flow: Flow(hasher.hash(from, to, transport)),
            len: header.len as u16,
            outer_ttl,
            traffic_class,
            ..self.all[place]
        };
        self.stamps.set(place, self[place].stamp(0), |word, words| words[0] = word);
        self.lanes.ipv6.set(place, A::VERSION == 6);
        self.lanes.lisp.set(place, lisp::is_data(protocol, payload));
        self.lanes.syn.set(place, tcp::is_syn(protocol, payload));
        self.lanes.fragment.set(place, header.is_fragment);
        self.lanes.unforwardable.set(place, has_expired || !header.source.is_routable());
    }
}
