//! What would happen to a packet. One is made up and put through the real pipeline, which sends nothing.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use locus_forward::notice::Notice;
use locus_forward::punt::{Cause, Punt};
use locus_forward::{
    Buffer, Burst, Counters, Departure, DropReason, Event, HeapBuffer, InterfaceId, Operation,
    Output, Scope, Scratch,
};
use locus_tables::Guard;
use locus_wire::ip::{NewHeader, protocol};
use locus_wire::lisp::{self, Versions};
use locus_wire::{EidPrefix, Family, Hop, InstanceId, MapVersion, Mapping, Rloc, ethernet, udp};

use super::Inspector;
use crate::hops::Hops;
use crate::ip::{ip_frame, is_ipv4, routable_addresses};
use crate::map_cache::CachedMapping;

/// Stands for an ITR that nothing is known of.
const SOME_ITR: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(198, 18, 0, 1)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1)),
];

/// A packet that might come.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct ExamplePacket {
    pub instance: InstanceId,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub protocol: u8,
    pub ports: (u16, u16),
    /// Of the IP packet, which may not be fragmented.
    pub len: u16,
    /// Where it arrives, if not where it most likely would.
    pub interface: Option<InterfaceId>,
    /// The outer source, if it comes in a tunnel from another router than it most likely would.
    pub sender: Option<Rloc>,
}

/// What would become of it.
#[derive(Clone, Debug)]
pub struct Explanation {
    /// Where it was taken to arrive.
    pub interface: InterfaceId,
    /// The outer source, if that was in a tunnel.
    pub sender: Option<Rloc>,
    /// The Map-Cache's entry for it.
    pub entry: Option<CachedMapping>,
    /// The database's entry for its destination, or else its source.
    pub own: Option<Mapping>,
    /// The locator that its flow falls on, from this router on.
    pub path: Vec<Hop>,
    /// The longest packet that would fit.
    pub mtu: Option<u16>,
    /// Each copy that would leave.
    pub frames: Vec<SentFrame>,
    /// The result.
    pub fate: Fate,
}

/// The result for a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It goes on.
    Forwarded(Operation),
    /// It is held while a mapping is asked for.
    Held,
    /// It is for the router.
    Consumed,
    /// It is dropped.
    Dropped(DropReason),
}

/// A frame that would leave.
#[derive(Clone, Debug)]
pub struct SentFrame {
    /// Its interface.
    pub interface: InterfaceId,
    /// The neighbour that it is for.
    pub next_hop: IpAddr,
    /// Whether that neighbour's link-layer address is known.
    pub is_resolved: bool,
    /// The two ends of its tunnel, if it has one.
    pub tunnel: Option<(IpAddr, IpAddr)>,
    /// The versions in that tunnel's header.
    pub versions: Option<Versions>,
}

/// Takes the place of the devices and the control thread.
struct Observer {
    explanation: Explanation,
    next_hop: IpAddr,
}

impl Observer {
    fn record(&mut self, frame: &[u8], departure: Departure, is_resolved: bool) {
        let Explanation { fate, frames, .. } = &mut self.explanation;
        *fate = departure.operation.map_or(*fate, Fate::Forwarded);
        let packet = ethernet::Header::parse(frame).map_or(&[][..], |(_, at)| &frame[at..]);
        let outer = match is_ipv4(packet) {
            true => tunnel_of::<Ipv4Addr>(packet),
            false => tunnel_of::<Ipv6Addr>(packet),
        };
        frames.push(SentFrame {
            interface: departure.interface,
            next_hop: self.next_hop,
            is_resolved,
            tunnel: outer.map(|(ends, _)| ends),
            versions: outer.and_then(|(_, header)| header.versions()),
        });
    }
}

fn tunnel_of<A: Family>(packet: &[u8]) -> Option<((IpAddr, IpAddr), lisp::Header)> {
    let outer =
        A::parse(packet).ok().filter(|it| lisp::is_data(it.protocol, it.payload(packet)))?;
    let (header, _) = lisp::Header::parse(&outer.payload(packet)[udp::HEADER_LEN..])?;
    Some(((outer.source.into(), outer.destination.into()), header))
}

impl Output<HeapBuffer> for Observer {
    fn transmit(&mut self, frame: HeapBuffer, departure: Departure) {
        self.record(frame.bytes(), departure, true);
    }

    fn punt(&mut self, Punt { frame, cause, .. }: Punt<HeapBuffer>) -> Result<(), DropReason> {
        match cause {
            Cause::Unresolved { departure, .. } => self.record(frame.bytes(), departure, false),
            Cause::Miss { .. } => self.explanation.fate = Fate::Held,
            _ => {}
        }
        Ok(())
    }

    fn notify(&mut self, _: Notice) {}

    fn observes_all(&self) -> bool {
        true
    }

    fn observe(&mut self, event: Event<'_>) {
        let explanation = &mut self.explanation;
        match event {
            Event::Chose(choice) => {
                let plain = || choice.tunnels.iter().map(|tunnel| tunnel.rloc.into()).collect();
                explanation.path = choice.onward.as_ref().map_or_else(plain, |it| it.hops.to_vec());
            }
            Event::Leaves { next_hop, mtu, .. } => {
                (self.next_hop, explanation.mtu) = (next_hop, Some(mtu))
            }
            Event::Dropped(_, reason) => explanation.fate = Fate::Dropped(reason),
        }
    }
}

impl Inspector<'_> {
    /// Returns `None` if the addresses, or the sender and the RLOCs, are of different families.
    pub fn explain(self, now: Instant, packet: &ExamplePacket) -> Option<Explanation> {
        let [source, destination] =
            [packet.source, packet.destination].map(|it| EidPrefix::host(packet.instance, it));
        let entry =
            self.map_cache.caches().of(destination).matching(now, packet.source, destination);
        let [from_own, to_own] =
            [source, destination].map(|it| self.site.database().record(it).map(|it| it.mapping));
        let mapping = to_own.as_ref().or(entry.as_ref().map(|entry| &entry.mapping));
        let (interface, sender) = self.likely_arrival(now, packet, from_own.is_some(), mapping)?;

        let len = usize::from(packet.len);
        let mut bytes =
            build((packet.source, packet.destination), packet.protocol, packet.ports, |header| {
                vec![0; len.saturating_sub(header)]
            })?;
        if let Some(sender) = sender {
            let mut header = [0; lisp::HEADER_LEN];
            lisp::Header::new(packet.instance, mapping.map_or(MapVersion::NULL, |it| it.version))
                .emit(&mut header);
            let own = routable_addresses(&self.ip.interfaces()[interface])
                .find(|own| own.is_ipv4() == sender.0.is_ipv4())?;
            let ports = (*lisp::SOURCE_PORTS.start(), lisp::DATA_PORT);
            bytes =
                build((sender.0, own), protocol::UDP, ports, |_| [&header[..], &bytes].concat())?;
        }
        let link = self.ip.interfaces()[interface].link;
        let frame = HeapBuffer::new(&ip_frame(&link, link.mac, &bytes));

        let (own, fate) = (to_own.or(from_own), Fate::Consumed);
        let explanation = Explanation {
            interface,
            sender,
            entry,
            own,
            path: Vec::new(),
            mtu: None,
            frames: Vec::new(),
            fate,
        };
        let mut observer = Observer { explanation, next_hop: packet.destination };
        let counters = Counters::new(self.ip.interfaces().ids().len());
        let (mut scratch, mut burst) = (Scratch::default(), Burst::from_iter([frame]));
        let guard = Guard::pin();
        self.ip.forwarder().receive(
            &mut scratch,
            link.port,
            &mut burst,
            &guard,
            &counters,
            &mut observer,
        );
        Some(observer.explanation)
    }

    /// From the source's link if the site has it, bare at a router that is only an ITR or PITR to it, and
    /// otherwise in a tunnel from the hop before.
    fn likely_arrival(
        &self,
        now: Instant,
        packet: &ExamplePacket,
        is_from_eid: bool,
        mapping: Option<&Mapping>,
    ) -> Option<(InterfaceId, Option<Rloc>)> {
        let (interfaces, roles) = (self.ip.interfaces(), self.ip.forwarder().roles);
        let (source, scope) =
            (EidPrefix::host(packet.instance, packet.source), Scope::Site(packet.instance));
        let first_in = |scope| {
            interfaces.all().iter().find(|it| it.scope == scope).map(|it| it.link.interface)
        };
        if packet.sender.is_none() {
            let guard = Guard::pin();
            let route =
                self.ip.forwarder().sites.find_cover(source, &guard, Some).map(|found| found.value);
            let is_inside = is_from_eid || route.is_some_and(|entry| entry.claim.is_some());
            let site = route.and_then(|entry| entry.route.interface()).or(first_in(scope));
            let is_outside = roles.pitr
                && self
                    .map_cache
                    .caches()
                    .unicast()
                    .mapping(now, source)
                    .is_none_or(|it| it.locators.is_empty());
            let bare = site.filter(|_| is_inside || !(roles.etr || roles.rtr || roles.petr));
            if let Some(interface) =
                packet.interface.or(bare).or(first_in(Scope::Underlay).filter(|_| is_outside))
            {
                return Some((interface, None));
            }
        }
        let own = self.ip.routing().own_rlocs();
        let locators = mapping.into_iter().flat_map(|mapping| &mapping.locators);
        let before = locators.filter_map(|it| Hops::new(&it.target, &own).previous());
        let of_source = self
            .map_cache
            .caches()
            .unicast()
            .mapping(now, source)
            .into_iter()
            .flat_map(|it| it.locators);
        let mut senders =
            before.chain(of_source.filter_map(|it| it.target.etr())).chain(SOME_ITR.map(Rloc));
        let core_for = |sender: Rloc| {
            let mut cores = interfaces.all().iter().filter(|it| {
                packet.interface.map_or(it.scope == Scope::Underlay, |id| id == it.link.interface)
            });
            cores
                .find(|core| {
                    routable_addresses(core).any(|own| own.is_ipv4() == sender.0.is_ipv4())
                })
                .map(|core| (core.link.interface, Some(sender)))
        };
        packet.sender.map_or_else(|| senders.find_map(core_for), core_for)
    }
}

/// A packet whose payload is 8 bytes that start with the ports, and then what `data` makes, given the
/// length of all before it.
fn build(
    ends: (IpAddr, IpAddr),
    protocol: u8,
    (source_port, destination_port): (u16, u16),
    data: impl FnOnce(usize) -> Vec<u8>,
) -> Option<Vec<u8>> {
    let ip_len = if ends.0.is_ipv4() { Ipv4Addr::HEADER_LEN } else { Ipv6Addr::HEADER_LEN };
    let mut payload = [vec![0; udp::HEADER_LEN], data(ip_len + udp::HEADER_LEN)].concat();
    udp::Header { source_port, destination_port, len: payload.len() as u16 }.emit(&mut payload);
    match ends {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            Some(NewHeader::new(from, to, protocol).packet(&payload))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            Some(NewHeader::new(from, to, protocol).packet(&payload))
        }
        _ => None,
    }
}
