//! The addresses that Linux adds to the TAPs, as a VRRP daemon or a DHCP client does.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::IpAddr;

use anyhow::Result;
use ipnet::IpNet;
use locus_forward::{InterfaceId, Scope};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;

use super::TapState;
use super::netlink::Netlink;
use crate::router::remote::Remote;

/// The most that are taken from one TAP. Router advertisements can make Linux add some.
const MOST_EACH: usize = 256;

pub(super) struct Addresses {
    /// What a notice says is not read. Any is a reason to list the addresses again.
    notices: Socket,
    is_outdated: bool,
    /// What the router has been told.
    added: HashMap<InterfaceId, Vec<IpNet>>,
}

impl Addresses {
    pub(super) fn new() -> io::Result<Self> {
        let mut notices = Socket::new(NETLINK_ROUTE)?;
        notices.bind_auto()?;
        notices.set_non_blocking(true)?;
        notices.add_membership(libc::RTNLGRP_IPV4_IFADDR)?;
        notices.add_membership(libc::RTNLGRP_IPV6_IFADDR)?;
        Ok(Self { notices, is_outdated: true, added: HashMap::new() })
    }

    pub(super) fn read_again(&mut self) {
        self.is_outdated = true;
    }

    /// Tells the router of any change.
    pub(super) fn poll(&mut self, taps: &[TapState], control: &Remote) -> Result<()> {
        loop {
            match self.notices.recv(&mut &mut [0; 16][..], 0) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.raw_os_error() != Some(libc::ENOBUFS) => {
                    return Err(error.into());
                }
                _ => self.is_outdated = true,
            }
        }
        if !self.is_outdated {
            return Ok(());
        }
        let Some(mut listed) = Netlink::open()?.addresses()? else { return Ok(()) };
        // The first of its family is what a locator stands for.
        listed.sort_by_key(is_short_lived);
        let mut by_tap = HashMap::<_, Vec<_>>::new();
        for message in &listed {
            by_tap.entry(message.header.index).or_default().push(message);
        }
        let mut told = std::mem::take(&mut self.added);
        for TapState { index, link, scope, addresses: given } in taps {
            let all = by_tap.remove(index).unwrap_or_default().into_iter();
            // Or any host could make a remote prefix one of the link's, by advertising it.
            let all =
                all.filter(|it| *scope == Scope::Underlay || !is_advertised(it)).filter_map(usable);
            let added = Vec::from_iter(all.filter(|it| !given.contains(it)).take(MOST_EACH));
            let (id, addresses) = (link.interface, added.clone());
            if told.remove(&id).unwrap_or_default() != added {
                control.call(move |control, now| {
                    let interface = &*control.interfaces()[id].name;
                    tracing::info!(
                        interface,
                        ?addresses,
                        "Linux has changed its addresses on the TAP"
                    );
                    control.set_added_addresses(now, id, addresses);
                })?;
            }
            self.added.insert(id, added);
        }
        self.is_outdated = false;
        Ok(())
    }
}

/// Whether it is deprecated, or a temporary address of RFC 8981, which shares its flag with IPv4's secondary.
fn is_short_lived(message: &AddressMessage) -> bool {
    message.header.flags.intersects(AddressHeaderFlags::Deprecated | AddressHeaderFlags::Secondary)
}

/// Whether it is an IPv6 address with a lifetime, as those from router advertisements are.
fn is_advertised(AddressMessage { header, .. }: &AddressMessage) -> bool {
    header.family == AddressFamily::Inet6 && !header.flags.contains(AddressHeaderFlags::Permanent)
}

/// The address with its subnet, if it is a host's and has passed the check for duplicates.
fn usable(AddressMessage { header, attributes, .. }: &AddressMessage) -> Option<IpNet> {
    let find = |pick: fn(&AddressAttribute) -> Option<IpAddr>| attributes.iter().find_map(pick);
    // With both, the second is the far end of a point-to-point link.
    let local = find(|it| if let AddressAttribute::Local(own) = it { Some(*own) } else { None });
    let address = local
        .or(find(|it| if let AddressAttribute::Address(own) = it { Some(*own) } else { None }))?;
    let is_unchecked =
        header.flags.intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed);
    let is_hosts = !address.is_multicast() && !address.is_loopback() && !address.is_unspecified();
    IpNet::new(address, header.prefix_len).ok().filter(|_| is_hosts && !is_unchecked)
}
