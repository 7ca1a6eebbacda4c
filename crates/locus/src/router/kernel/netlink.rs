//! Requests to the kernel's network stack.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use ipnet::IpNet;
use locus_forward::Link;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::route::RouteMessage;
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;

pub(super) struct Netlink(Socket);

impl Netlink {
    pub(super) fn open() -> io::Result<Self> {
        Socket::new(NETLINK_ROUTE).map(Self)
    }

    /// Brings an interface up with the link's address and MTU, and without a carrier.
    pub(super) fn set_up(&mut self, index: u32, link: &Link) -> io::Result<()> {
        let mut message = LinkMessage::default();
        (message.header.index, message.header.flags, message.header.change_mask) =
            (index, LinkFlags::Up, LinkFlags::Up);
        message.attributes = vec![
            LinkAttribute::Address(link.mac.octets().into()),
            LinkAttribute::Mtu(link.mtu.into()),
            LinkAttribute::Carrier(0),
        ];
        self.ask(RouteNetlinkMessage::SetLink(message), NLM_F_ACK, drop)
    }

    pub(super) fn set_carrier(&mut self, index: u32, is_up: bool) -> io::Result<()> {
        let mut message = LinkMessage::default();
        (message.header.index, message.attributes) =
            (index, vec![LinkAttribute::Carrier(is_up.into())]);
        self.ask(RouteNetlinkMessage::SetLink(message), NLM_F_ACK, drop)
    }

    pub(super) fn add_address(&mut self, index: u32, address: IpNet) -> io::Result<()> {
        let mut message = AddressMessage::default();
        (message.header.index, message.header.prefix_len) = (index, address.prefix_len());
        // An anycast address is meant to have duplicates.
        (message.header.family, message.header.flags) = match address.addr() {
            IpAddr::V4(_) => (AddressFamily::Inet, AddressHeaderFlags::empty()),
            IpAddr::V6(_) => (AddressFamily::Inet6, AddressHeaderFlags::Nodad),
        };
        message.attributes = vec![
            AddressAttribute::Local(address.addr()),
            AddressAttribute::Address(address.addr()),
        ];
        self.ask(RouteNetlinkMessage::NewAddress(message), NLM_F_ACK | NLM_F_CREATE, drop)
    }

    /// Shows `each` every route of every table.
    pub(super) fn routes(&mut self, mut each: impl FnMut(RouteMessage)) -> io::Result<()> {
        self.ask(RouteNetlinkMessage::GetRoute(RouteMessage::default()), NLM_F_DUMP, |answer| {
            if let RouteNetlinkMessage::NewRoute(route) = answer {
                each(route);
            }
        })
    }

    fn ask(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
        mut each: impl FnMut(RouteNetlinkMessage),
    ) -> io::Result<()> {
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.0.send(&bytes, 0)?;
        loop {
            let (datagram, _) = self.0.recv_from_full()?;
            let mut rest = &datagram[..];
            while let Some(len) = rest.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize) {
                // One that cannot be read is of a kind that the router has no use for.
                match NetlinkMessage::deserialize(rest).map(NetlinkMessage::into_parts) {
                    Ok((header, _)) if header.flags & NLM_F_DUMP_INTR != 0 => {
                        return Err(ErrorKind::Interrupted.into());
                    }
                    Ok((_, NetlinkPayload::InnerMessage(answer))) => each(answer),
                    Ok((_, NetlinkPayload::Error(error))) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    Ok((_, NetlinkPayload::Error(_) | NetlinkPayload::Done(_))) => return Ok(()),
                    _ => {}
                }
                rest = rest.get(len.max(1).next_multiple_of(4)..).unwrap_or_default();
            }
        }
    }
}
