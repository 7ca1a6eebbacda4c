//! Requests to the kernel's network stack.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use locus_forward::Link;
use netlink_packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR,
    NetlinkDeserializable, NetlinkHeader, NetlinkSerializable,
};
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;

const HEADER_LEN: usize = 16;
const LONGEST_DATAGRAM: usize = 1 << 16;
const RTM_GETNEXTHOP: u16 = 106;
/// The index of `lo` in every namespace.
const LOOPBACK: u32 = 1;

pub(super) struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    pub(super) fn open() -> io::Result<Self> {
        Ok(Self {
            socket: Socket::new(NETLINK_ROUTE)?,
            buffer: Vec::with_capacity(LONGEST_DATAGRAM),
        })
    }

    /// Brings an interface up with the link's address and MTU.
    pub(super) fn set_up(&mut self, index: u32, link: &Link) -> io::Result<()> {
        let mut message = LinkMessage::default();
        (message.header.index, message.header.flags, message.header.change_mask) =
            (index, LinkFlags::Up, LinkFlags::Up);
        message.attributes = vec![
            LinkAttribute::Address(link.mac.octets().into()),
            LinkAttribute::Mtu(link.mtu.into()),
        ];
        self.ask(RouteNetlinkMessage::SetLink(message), NLM_F_ACK)
    }

    pub(super) fn set_carrier(&mut self, index: u32, is_up: bool) -> io::Result<()> {
        let mut message = LinkMessage::default();
        (message.header.index, message.attributes) =
            (index, vec![LinkAttribute::Carrier(is_up.into())]);
        self.ask(RouteNetlinkMessage::SetLink(message), NLM_F_ACK)
    }

    pub(super) fn add_address(&mut self, index: u32, address: IpNet) -> io::Result<()> {
        self.ask(
            RouteNetlinkMessage::NewAddress(address_message(index, address)),
            NLM_F_ACK | NLM_F_CREATE,
        )
    }

    pub(super) fn remove_address(&mut self, index: u32, address: IpNet) -> io::Result<()> {
        self.ask(RouteNetlinkMessage::DelAddress(address_message(index, address)), NLM_F_ACK)
    }

    /// The addresses of all interfaces, unless they have changed while they were listed.
    pub(super) fn addresses(&mut self) -> io::Result<Option<Vec<AddressMessage>>> {
        self.request(&RouteNetlinkMessage::GetAddress(AddressMessage::default()), NLM_F_DUMP)?;
        let (mut all, mut is_whole) = (Vec::new(), true);
        let mut take = |RawMessage { kind, flags, body }: RawMessage<'_>| {
            let mut header = NetlinkHeader::default();
            header.message_type = kind;
            is_whole &= flags & NLM_F_DUMP_INTR == 0;
            if let Ok(RouteNetlinkMessage::NewAddress(it)) =
                RouteNetlinkMessage::deserialize(&header, body)
            {
                all.push(it);
            }
        };
        while !self.receive(&mut take)? {}
        Ok(is_whole.then_some(all))
    }

    /// Returns once the kernel has finished any change to a link, address or nexthop that it has
    /// announced. It holds one lock throughout those, which a dump may not take and this request does.
    pub(super) fn await_changes(&mut self) -> io::Result<()> {
        let mut nothing = LinkMessage::default();
        nothing.header.index = LOOPBACK;
        self.ask(RouteNetlinkMessage::SetLink(nothing), NLM_F_ACK)
    }

    /// Shows `each` every nexthop object.
    pub(super) fn nexthops(&mut self, mut each: impl FnMut(RawMessage<'_>)) -> io::Result<()> {
        self.send(RTM_GETNEXTHOP, NLM_F_DUMP, &[0; 8])?;
        while !self.receive(&mut each)? {}
        Ok(())
    }

    /// Asks for the routes of one family and table, which [`receive`](Self::receive) then gives.
    pub(super) fn request_routes(&mut self, family: u8, table: u32) -> io::Result<()> {
        // Before 4.20 the kernel refuses this, and lists all tables and their exceptions.
        let _ = self.socket.set_netlink_get_strict_chk(true);
        let mut request = RouteMessage::default();
        (request.header.address_family, request.attributes) =
            (family.into(), vec![RouteAttribute::Table(table)]);
        self.request(&RouteNetlinkMessage::GetRoute(request), NLM_F_DUMP)
    }

    /// Shows `each` the messages in the next datagram of an answer. Returns whether that is the last.
    pub(super) fn receive(&mut self, mut each: impl FnMut(RawMessage<'_>)) -> io::Result<bool> {
        self.buffer.clear();
        if self.socket.recv(&mut self.buffer, libc::MSG_TRUNC)? > self.buffer.len() {
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        for message in RawMessage::all(&self.buffer) {
            if matches!(message.kind, NLMSG_DONE | NLMSG_ERROR) {
                return match message.body.first_chunk().map(|code| i32::from_ne_bytes(*code)) {
                    Some(code @ ..0) => Err(io::Error::from_raw_os_error(-code)),
                    _ => Ok(true),
                };
            }
            each(message);
        }
        Ok(false)
    }

    fn ask(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.request(&request, flags)?;
        while !self.receive(|_| {})? {}
        Ok(())
    }

    fn request(&self, request: &RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        let mut body = vec![0; request.buffer_len()];
        request.serialize(&mut body);
        self.send(request.message_type(), flags, &body)
    }

    fn send(&self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        let len = ((HEADER_LEN + body.len()) as u32).to_ne_bytes();
        let (kind, flags) = (kind.to_ne_bytes(), (NLM_F_REQUEST | flags).to_ne_bytes());
        self.socket.send(&[&len[..], &kind, &flags, &[0; 8], body].concat(), 0).map(drop)
    }
}

fn address_message(index: u32, address: IpNet) -> AddressMessage {
    let mut message = AddressMessage::default();
    (message.header.index, message.header.prefix_len) = (index, address.prefix_len());
    // An anycast address is meant to have duplicates.
    (message.header.family, message.header.flags) = match address.addr() {
        IpAddr::V4(_) => (AddressFamily::Inet, AddressHeaderFlags::empty()),
        IpAddr::V6(_) => (AddressFamily::Inet6, AddressHeaderFlags::Nodad),
    };
    message.attributes =
        vec![AddressAttribute::Local(address.addr()), AddressAttribute::Address(address.addr())];
    message
}

/// A message from the kernel whose body has not been read.
#[derive(Clone, Copy)]
pub(super) struct RawMessage<'a> {
    pub(super) kind: u16,
    pub(super) flags: u16,
    pub(super) body: &'a [u8],
}

impl<'a> RawMessage<'a> {
    pub(super) fn all(mut datagram: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let &[len @ .., kind_0, kind_1, flags_0, flags_1] = datagram.first_chunk::<8>()?;
            let len = u32::from_ne_bytes(len) as usize;
            let body = datagram.get(HEADER_LEN..len)?;
            datagram = datagram.get(len.next_multiple_of(4)..).unwrap_or_default();
            let [kind, flags] = [[kind_0, kind_1], [flags_0, flags_1]].map(u16::from_ne_bytes);
            Some(Self { kind, flags, body })
        })
    }
}
