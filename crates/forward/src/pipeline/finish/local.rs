//! Frames that go no further than the router or their link: which are for the control thread, and as what.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use locus_tables::Key;
use locus_wire::{Family, InstanceId, arp, control, dhcp, ethernet, ip, ndp, udp};

use super::{Disposition, Finisher};
use crate::punt::Cause;
use crate::{Buffer, DropReason, Interface, Scope};

impl<'a, B: Buffer> Finisher<'a, B> {
    fn interface(&self) -> &'a Interface {
        &self.router.interfaces.get(self.guard)[self.arrival().interface]
    }

    /// A packet for one of the router's addresses.
    pub(super) fn local(&self, frame: &[u8]) -> Disposition {
        self.as_discovery(frame).unwrap_or_else(|| self.deliver(frame, true))
    }

    /// ARP matters if it asks for us, answers us, claims our address, or announces a new link-layer address.
    pub(super) fn arp(&self, frame: &[u8], is_unicast: bool) -> Disposition {
        let interface = self.interface();
        // The kernel asks in the name of a loopback when it is about to send from that.
        let is_rloc = |own| self.router.rlocs.find(&Key::new(InstanceId::DEFAULT, own), self.guard);
        let is_shared_core = interface.has_tap() && interface.scope == Scope::Underlay;
        let is_ours = |own| interface.owns(own) || is_shared_core && is_rloc(own).is_some();
        match arp::Packet::parse(&frame[self.packet().at.into()..]) {
            None => DropReason::BadNeighborMessage.into(),
            Some(arp)
                if arp.sender == arp.target
                    || is_ours(arp.target.into())
                    || interface.owns(arp.sender.into()) =>
            {
                let cause = Cause::Discovery { interface: interface.link.interface, is_unicast };
                Disposition::Punt(cause, arp.sender.into())
            }
            Some(_) => DropReason::OtherStation.into(),
        }
    }

    /// A packet that may not leave its link.
    pub(super) fn on_link(&self, frame: &[u8], is_unicast: bool) -> Disposition {
        let (interface, destination) = (self.interface(), self.packet().destination.address());
        let is_member = matches!(destination, IpAddr::V6(group) if interface.has_joined(group));
        let is_ours = interface.owns(destination);
        if let Some(discovery) = self.as_discovery(frame).filter(|_| is_ours || is_member) {
            discovery
        } else if is_ours && is_unicast {
            self.deliver(frame, false)
        } else if destination.is_multicast() || ip::is_routable(destination) {
            self.unwanted(frame, DropReason::OtherStation)
        } else if destination == Ipv4Addr::BROADCAST {
            self.unwanted(frame, DropReason::MartianDestination)
        } else {
            DropReason::MartianDestination.into()
        }
    }

    /// Whether a frame may be for a DHCP client on an uplink's TAP. A server sends to the address that it offers,
    /// which is not ours yet.
    pub(super) fn is_for_dhcp_client(&self, frame: &[u8]) -> bool {
        let is_dhcp = || {
            let packet = frame.get(self.packet().extent())?;
            let header =
                Ipv4Addr::parse(packet).ok().filter(|it| it.protocol == ip::protocol::UDP)?;
            udp::Header::parse(header.payload(packet))
                .filter(|it| it.destination_port == dhcp::CLIENT_PORT)
        };
        let Interface { scope, tap, addresses, .. } = self.interface();
        let awaits_lease = || !addresses.iter().any(|own| own.addr().is_ipv4());
        *scope == Scope::Underlay
            && tap.is_some()
            && awaits_lease()
            && self.is_from_link()
            && is_dhcp().is_some()
    }

    /// Drops a frame unless the kernel may want it. Routing protocols talk to groups, and some not in IP.
    pub(super) fn unwanted(&self, frame: &[u8], reason: DropReason) -> Disposition {
        let interface = self.interface();
        match ethernet::Header::parse(frame).filter(|_| interface.has_tap() && self.is_from_link())
        {
            Some((ethernet, _)) => {
                let sender = Ipv6Addr::from_bits(ethernet.source.to_bits().into());
                Disposition::Punt(Cause::ForKernel(interface.link.interface), sender.into())
            }
            None => reason.into(),
        }
    }

    /// A reassembled packet has no Ethernet header before it.
    fn is_from_link(&self) -> bool {
        self.packet().at != 0 && self.packets.via(self.place).is_none()
    }

    /// The punt for a packet, if it is Neighbor Discovery from the link. Fragments do not count (RFC 6980).
    fn as_discovery(&self, frame: &[u8]) -> Option<Disposition> {
        let bytes = &frame[self.packet().extent()];
        let header = Ipv6Addr::parse(bytes).ok().filter(|it| !it.is_fragment)?;
        let is_discovery = ndp::is_message(header.protocol, header.payload(bytes));
        let (interface, is_unicast) =
            (self.arrival().interface, !header.destination.is_multicast());
        let punt =
            Disposition::Punt(Cause::Discovery { interface, is_unicast }, header.source.into());
        (self.is_from_link() && is_discovery).then_some(punt)
    }

    /// Hands a packet to the router's own stack. Only one that `was_routed` can be a peer's.
    fn deliver(&self, frame: &[u8], was_routed: bool) -> Disposition {
        fn message<A: Family>(packet: &[u8]) -> Option<&[u8]> {
            let header = A::parse(packet).ok().filter(|header| control::is_in(header, packet))?;
            header.payload(packet).get(udp::HEADER_LEN..)
        }
        let (packet, arrival) = (self.packet(), self.arrival());
        let bytes = &frame[packet.extent()];
        let message = message::<Ipv4Addr>(bytes).or_else(|| message::<Ipv6Addr>(bytes));
        let cause = match message.filter(|_| arrival.scope == Scope::Underlay) {
            _ if self.packets.lanes.fragment.contains(self.place) => Cause::Fragment(arrival),
            Some(message) => {
                let is_from_peer =
                    was_routed && self.router.peers.find(&packet.source, self.guard).is_some();
                Cause::Control { arrival, purpose: control::Purpose::of(message), is_from_peer }
            }
            None => Cause::Local(arrival),
        };
        Disposition::Punt(cause, packet.source.address())
    }
}
