//! What the kernel says about routes, nexthops, links and addresses, in notices and in dumps.
//!
//! These are read here because `netlink-packet-route` knows no nexthop objects, and refuses a whole
//! route for one attribute that it cannot read.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_EXCL, NLM_F_REPLACE, NlasIterator};
use nix::libc;

use super::super::netlink::RawMessage;
use super::nexthops::Nexthop;
use super::route::{Family, Hop, Kind, Route};

// From linux/rtnetlink.h and linux/nexthop.h.
const RTM_NEWNEXTHOP: u16 = 104;
const RTM_DELNEXTHOP: u16 = 105;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTNH_F_DEAD: u8 = 1;
const RTNH_F_ONLINK: u8 = 4;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

#[derive(Debug, PartialEq)]
pub(super) enum Message {
    Route(IpNet, Change, Route),
    /// A route to the prefix that is only for some sources or some type of service.
    NarrowRoute(IpNet, Change),
    /// `None` if it has been removed.
    Nexthop(u32, Option<Nexthop>),
    /// `None` if it has been removed.
    Link(u32, Option<LinkState>),
    Address {
        family: Family,
        is_added: bool,
    },
}

/// What has become of a route, among those of its prefix and metric.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    /// It is the only one.
    Create,
    Prepend,
    Append,
    Replace,
    Remove,
}

/// As much of an interface as its routes depend on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LinkState {
    pub(super) is_up: bool,
    pub(super) has_carrier: bool,
    /// Joining or leaving a VRF removes its routes.
    pub(super) master: Option<u32>,
}

impl Message {
    /// `None` if it has no bearing on the routes of `table`.
    pub(super) fn parse(message: RawMessage<'_>, table: u32) -> Option<Self> {
        match message.kind {
            libc::RTM_NEWROUTE | libc::RTM_DELROUTE => route(message, table),
            RTM_NEWNEXTHOP | RTM_DELNEXTHOP => nexthop(message),
            libc::RTM_NEWLINK | libc::RTM_DELLINK => link(message),
            libc::RTM_NEWADDR | libc::RTM_DELADDR => Some(Self::Address {
                family: Family::from_number(*message.body.first()?)?,
                is_added: message.kind == libc::RTM_NEWADDR,
            }),
            _ => None,
        }
    }
}

fn route(message: RawMessage<'_>, wanted: u32) -> Option<Message> {
    let (header, rest) = message.body.split_first_chunk::<12>()?;
    let [family, len, source_len, tos, table, protocol, scope, kind, flags @ ..] = *header;
    let (flags, mut table) = (u32::from_ne_bytes(flags), u32::from(table));
    // An exception that a Redirect or a path MTU has made. Anyone who can reach the kernel can cause one.
    if flags & libc::RTM_F_CLONED != 0 {
        return None;
    }
    let family = Family::from_number(family)?;
    let mut destination: IpAddr = match family {
        Family::Ipv4 => Ipv4Addr::UNSPECIFIED.into(),
        Family::Ipv6 => Ipv6Addr::UNSPECIFIED.into(),
    };
    let (mut route, mut multipath) = (Route::default(), None);
    for (name, value) in attributes(rest) {
        match name {
            libc::RTA_TABLE => table = number(value)?,
            libc::RTA_DST => destination = address(value)?,
            libc::RTA_PRIORITY => route.metric = number(value)?,
            libc::RTA_PREFSRC | libc::RTA_METRICS => route.details.extend(value),
            libc::RTA_MULTIPATH => multipath = Some(value),
            RTA_NH_ID => route.nexthop = number(value),
            _ => {}
        }
    }
    if table != wanted {
        return None;
    }
    let prefix = IpNet::new(destination, len).ok()?.trunc();
    let change = change(message, family);
    if source_len != 0 || tos != 0 {
        return Some(Message::NarrowRoute(prefix, change));
    }
    route.kind = match kind {
        libc::RTN_UNICAST => Kind::Unicast,
        libc::RTN_BLACKHOLE | libc::RTN_UNREACHABLE | libc::RTN_PROHIBIT => Kind::Discard,
        _ => Kind::Other,
    };
    route.details.extend([protocol, scope]);
    // A route shows the type and the hops of its nexthop object, which can change under it.
    if route.nexthop.is_none() {
        route.details.push(kind);
        match (multipath, find(rest, libc::RTA_OIF).and_then(number)) {
            (Some(hops), _) => add_hops(&mut route, hops)?,
            (None, Some(link)) => add_hop(&mut route, link, flags as u8, 1, rest),
            (None, None) => {}
        }
    }
    if family == Family::Ipv6 {
        route.details.clear();
    }
    Some(Message::Route(prefix, change, route))
}

fn change(RawMessage { kind, flags, .. }: RawMessage<'_>, family: Family) -> Change {
    match () {
        () if kind == libc::RTM_DELROUTE => Change::Remove,
        () if flags & NLM_F_REPLACE != 0 => Change::Replace,
        () if flags & NLM_F_EXCL != 0 => Change::Create,
        () if flags & NLM_F_APPEND != 0 || family == Family::Ipv6 => Change::Append,
        () => Change::Prepend,
    }
}

/// Reads a list of `struct rtnexthop`.
fn add_hops(route: &mut Route, mut list: &[u8]) -> Option<()> {
    while let Some(&[len_0, len_1, flags, weight, link @ ..]) = list.first_chunk::<8>() {
        let len = usize::from(u16::from_ne_bytes([len_0, len_1]));
        add_hop(route, u32::from_ne_bytes(link), flags, u32::from(weight) + 1, list.get(8..len)?);
        list = list.get(len.next_multiple_of(4)..).unwrap_or_default();
    }
    Some(())
}

fn add_hop(route: &mut Route, link: u32, flags: u8, weight: u32, rest: &[u8]) {
    let mut hop = Hop { link, weight, is_dead: flags & RTNH_F_DEAD != 0, ..Hop::default() };
    route.details.push(flags & RTNH_F_ONLINK);
    for (name, value) in attributes(rest) {
        match name {
            libc::RTA_GATEWAY => hop.gateway = address(value),
            RTA_VIA => hop.gateway = value.get(2..).and_then(address),
            RTA_ENCAP => hop.encapsulation = value.into(),
            libc::RTA_FLOW => route.details.extend(value),
            _ => {}
        }
    }
    route.hops.push(hop);
}

fn nexthop(message: RawMessage<'_>) -> Option<Message> {
    let rest = message.body.get(8..)?;
    let nexthop = if let Some(members) = find(rest, NHA_GROUP) {
        let member = |&[id @ .., low, high, _, _]: &[u8; 8]| {
            (u32::from_ne_bytes(id), u32::from(u16::from_le_bytes([low, high])) + 1)
        };
        Nexthop::Group(members.as_chunks().0.iter().map(member).collect())
    } else if find(rest, NHA_BLACKHOLE).is_some() {
        Nexthop::Blackhole
    } else {
        Nexthop::Single(Hop {
            link: number(find(rest, NHA_OIF)?)?,
            gateway: find(rest, NHA_GATEWAY).and_then(address),
            encapsulation: find(rest, NHA_ENCAP).unwrap_or_default().into(),
            weight: 1,
            is_dead: false,
        })
    };
    let id = number(find(rest, NHA_ID)?)?;
    Some(Message::Nexthop(id, (message.kind == RTM_NEWNEXTHOP).then_some(nexthop)))
}

fn link(message: RawMessage<'_>) -> Option<Message> {
    let (header, rest) = message.body.split_first_chunk::<16>()?;
    // A bridge speaks of its ports in messages of the same type, under a family of its own.
    if i32::from(header[0]) != libc::AF_UNSPEC {
        return None;
    }
    let flags = number(&header[8..])? as i32;
    let state = LinkState {
        is_up: flags & libc::IFF_UP != 0,
        has_carrier: flags & (libc::IFF_RUNNING | libc::IFF_LOWER_UP) != 0,
        master: find(rest, libc::IFLA_MASTER).and_then(number),
    };
    Some(Message::Link(number(&header[4..])?, (message.kind == libc::RTM_NEWLINK).then_some(state)))
}

fn attributes(bytes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(bytes).map_while(Result::ok).map(|attribute| {
        let (name, len) = (attribute.kind(), attribute.length().into());
        (name, &attribute.into_inner()[4..len])
    })
}

fn find(bytes: &[u8], wanted: u16) -> Option<&[u8]> {
    attributes(bytes).find(|&(name, _)| name == wanted).map(|(_, value)| value)
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let ipv4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    ipv4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cloned_route_of_either_family_is_ignored() {
        for (family, gateway) in [(libc::AF_INET, &[1; 4][..]), (libc::AF_INET6, &[1; 16])] {
            let parse = |flags: u32| {
                let body = [
                    &[family as u8, 0, 0, 0, 254, 0, 0, libc::RTN_UNICAST][..],
                    &flags.to_ne_bytes(),
                    &(4 + gateway.len() as u16).to_ne_bytes(),
                    &libc::RTA_GATEWAY.to_ne_bytes(),
                    gateway,
                ];
                let body = &body.concat();
                Message::parse(RawMessage { kind: libc::RTM_NEWROUTE, flags: 0, body }, 254)
            };
            assert!(matches!(parse(0), Some(Message::Route(..))));
            assert_eq!(parse(libc::RTM_F_CLONED), None);
        }
    }
}
