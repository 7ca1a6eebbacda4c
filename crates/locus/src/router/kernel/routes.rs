//! The kernel's routes through the TAPs.
//!
//! The kernel removes some routes without a word, and its notices can be lost. So a notice only says that
//! something has changed, and the whole table is then read and compared with the last.

use std::collections::{BTreeMap, HashMap};
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::IpNet;
use locus_control::Station;
use locus_forward::{InterfaceId, Link, Scope};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::netlink::Netlink;
use crate::router::remote::{CHUNK, Remote};

/// The weights of a route's gateways are scaled down to add up to about this.
const MOST_SHARES: usize = 64;
/// Reading the table takes at most one part in so many of the time.
const SHARE: u32 = 4;
const GROUPS: [u32; 6] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_IFADDR,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_NEXTHOP,
];

type Routes = BTreeMap<IpNet, Vec<Station>>;

pub(super) struct Importer {
    table: Option<u32>,
    /// The router's interfaces, by the indexes of their TAPs.
    interfaces: HashMap<u32, InterfaceId>,
    notices: Socket,
    imported: Routes,
    is_behind: bool,
    rested: Instant,
}

impl Importer {
    pub(super) fn new(table: Option<u32>, links: &HashMap<u32, Link>) -> Result<Self> {
        let mut notices = Socket::new(NETLINK_ROUTE)?;
        notices.bind_auto()?;
        notices.set_non_blocking(true)?;
        // An old kernel lacks the last.
        GROUPS.iter().for_each(|&group| drop(notices.add_membership(group)));
        let interfaces = links.iter().map(|(&index, link)| (index, link.interface)).collect();
        Ok(Self {
            table,
            interfaces,
            notices,
            imported: Routes::new(),
            is_behind: true,
            rested: Instant::now(),
        })
    }

    /// Waits up to `timeout` for a change, and passes it on.
    pub(super) fn poll(&mut self, timeout: Duration, control: &Remote) -> Result<()> {
        let _ = poll(
            &mut [PollFd::new(self.notices.as_fd(), PollFlags::POLLIN)],
            PollTimeout::try_from(timeout)?,
        );
        while !self
            .notices
            .recv(&mut &mut [0; 64][..], 0)
            .is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
        {
            self.is_behind = true;
        }
        let started = Instant::now();
        let Some(table) = self.table.filter(|_| self.is_behind && started >= self.rested) else {
            return Ok(());
        };
        let routes = match self.read(table) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(()),
            other => other?,
        };
        let new =
            routes.iter().filter(|&(prefix, gateways)| self.imported.get(prefix) != Some(gateways));
        let gone = self.imported.keys().filter(|prefix| !routes.contains_key(prefix));
        let changes =
            new.map(|(it, gateways)| (it, Some(gateways.clone()))).chain(gone.map(|it| (it, None)));
        for chunk in
            Vec::from_iter(changes.map(|(&it, gateways)| ((Scope::Underlay, it), gateways)))
                .chunks(CHUNK)
        {
            let chunk = chunk.to_vec();
            control.call(move |control, _| control.import_routes(chunk))?;
        }
        (self.imported, self.is_behind, self.rested) =
            (routes, false, started + started.elapsed() * SHARE);
        Ok(())
    }

    /// For each prefix, the route with the lowest metric among those that the router can use.
    fn read(&self, table: u32) -> std::io::Result<Routes> {
        let mut all = Vec::new();
        Netlink::open()?.routes(|route| all.extend(self.translate(table, &route)))?;
        all.sort_by_key(|&(_, metric, _)| std::cmp::Reverse(metric));
        Ok(all.into_iter().map(|(prefix, _, gateways)| (prefix, gateways)).collect())
    }

    fn translate(
        &self,
        wanted: u32,
        RouteMessage { header, attributes, .. }: &RouteMessage,
    ) -> Option<(IpNet, u32, Vec<Station>)> {
        let mut destination: IpAddr = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        let (mut table, mut metric, mut gateways) = (header.table.into(), 0, Vec::new());
        for attribute in attributes {
            match attribute {
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Priority(number) => metric = *number,
                RouteAttribute::Destination(to) => destination = address(to)?,
                RouteAttribute::Oif(index) => {
                    gateways.extend(self.gateway(*index, attributes).map(|it| (it, 1)))
                }
                RouteAttribute::MultiPath(hops) => {
                    let live =
                        hops.iter().filter(|hop| !hop.flags.contains(RouteNextHopFlags::Dead));
                    gateways.extend(live.filter_map(|hop| {
                        Some((
                            self.gateway(hop.interface_index, &hop.attributes)?,
                            usize::from(hop.hops) + 1,
                        ))
                    }));
                }
                _ => {}
            }
        }
        let is_usable = match header.kind {
            RouteType::Unicast => !gateways.is_empty(),
            RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit => true,
            _ => false,
        };
        let is_plain = table == wanted && header.source_prefix_length == 0 && header.tos == 0;
        let prefix = IpNet::new(destination, header.destination_prefix_length).ok()?.trunc();
        (is_usable && is_plain).then(|| (prefix, metric, shares(gateways)))
    }

    fn gateway(&self, index: u32, attributes: &[RouteAttribute]) -> Option<Station> {
        let via = attributes.iter().find_map(|attribute| match attribute {
            RouteAttribute::Gateway(via) => address(via),
            RouteAttribute::Via(RouteVia::Inet(via)) => Some((*via).into()),
            RouteAttribute::Via(RouteVia::Inet6(via)) => Some((*via).into()),
            _ => None,
        });
        let is_wrapped = attributes.iter().any(|it| matches!(it, RouteAttribute::Encap(_)));
        Some((*self.interfaces.get(&index)?, via.filter(|_| !is_wrapped)?))
    }
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

/// Lists each gateway in proportion to its weight.
fn shares(mut gateways: Vec<(Station, usize)>) -> Vec<Station> {
    gateways.sort();
    let (total, is_even) = (
        gateways.iter().map(|it| it.1).sum::<usize>(),
        gateways.iter().all(|it| it.1 == gateways[0].1),
    );
    let count =
        |weight: usize| if is_even { 1 } else { (weight * total.min(MOST_SHARES)).div_ceil(total) };
    gateways
        .iter()
        .flat_map(|&(gateway, weight)| std::iter::repeat_n(gateway, count(weight)))
        .collect()
}
