//! What a test's network looks like, in terms that every make of router can be configured from.
//!
//! Site N has the RLOC that ends in N, and the prefixes 10.N.0.0/24 and fd00:N::/64.

use std::net::Ipv4Addr;

use anyhow::{Result, bail};
use locus_lab::{Node, Process};

/// The last part of each one's address in the underlay.
pub(crate) const RTR: u8 = 10;
pub(crate) const SPARE: u8 = 11;
pub(crate) const MAP_SERVER: u8 = 100;
pub(crate) const GATEWAY: u8 = 254;

pub(crate) const GROUP: Ipv4Addr = Ipv4Addr::new(239, 1, 1, 1);

/// Every site registers with it.
pub(crate) const KEY: &str = "interop";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Maker {
    Locus,
    Peer,
}

/// Who plays each part, and how. Site 1 is always ours.
#[derive(Clone, Copy)]
pub(crate) struct Setup {
    pub(crate) map_server: Maker,
    pub(crate) site_2: Maker,
    /// With an RTR, the sites register paths through it.
    pub(crate) rtr: Option<Maker>,
    pub(crate) proxy_reply: bool,
    pub(crate) instance: u32,
    pub(crate) ipv6_underlay: bool,
    pub(crate) algorithm: &'static str,
    /// Our Map-Server has site 2's mappings in its file, for a peer that cannot register.
    pub(crate) static_site_2: bool,
    /// The peer offers keys for encryption (RFC 8061) in its Map-Requests.
    pub(crate) offers_keys: bool,
    /// The peer's ETR registers a replication list for [`GROUP`], and our routers carry multicast.
    pub(crate) multicast: bool,
    /// Site 1's router also has the address [`SPARE`].
    pub(crate) spare_rloc: bool,
    pub(crate) host_mtu: u16,
    /// The `reachability` section of our routers.
    pub(crate) reachability: &'static str,
}

impl Setup {
    pub(crate) fn rloc(&self, number: u8) -> String {
        if self.ipv6_underlay { format!("2001:db8::{number}") } else { format!("192.0.2.{number}") }
    }

    /// The RLOC with the length of its subnet.
    pub(crate) fn core_address(&self, number: u8) -> String {
        format!("{}/{}", self.rloc(number), if self.ipv6_underlay { 64 } else { 24 })
    }
}

/// An xTR, and the sites whose prefixes it has.
#[derive(Clone, Copy)]
pub(crate) struct Xtr {
    pub(crate) number: u8,
    pub(crate) sites: &'static [u8],
}

impl Xtr {
    pub(crate) fn prefixes(&self) -> impl Iterator<Item = String> {
        self.sites.iter().copied().flat_map(prefixes)
    }

    /// Addresses in each of its prefixes: the router's end in 1, and the host's in 2.
    pub(crate) fn addresses(&self, last: u8) -> Vec<String> {
        let of_site = |n| [format!("10.{n}.0.{last}/24"), format!("fd00:{n}::{last}/64")];
        self.sites.iter().flat_map(of_site).collect()
    }
}

pub(crate) fn prefixes(site: u8) -> [String; 2] {
    [format!("10.{site}.0.0/24"), format!("fd00:{site}::/64")]
}

/// The addresses of a site's host.
pub(crate) fn eids(site: u8) -> [String; 2] {
    [format!("10.{site}.0.2"), format!("fd00:{site}::2")]
}

pub(crate) fn core_mac(number: u8) -> String {
    format!("02:00:00:00:00:{number:02x}")
}

/// Starts the programs of one make. A node has the interface `core`, and an xTR's also has `site`.
pub(crate) trait Implementation {
    /// Whether its routers use the addresses and routes of Linux.
    fn uses_kernel(&self) -> bool;

    /// Whether a message of its that we cannot read is sure to be our fault.
    fn sends_only_valid_messages(&self) -> bool {
        true
    }

    fn xtr(&self, node: &Node, xtr: Xtr, setup: Setup) -> Result<Process>;

    fn map_server(&self, _: &Node, _: Setup) -> Result<Process> {
        bail!("it has no Map-Server")
    }

    fn rtr(&self, _: &Node, _: Setup) -> Result<Process> {
        bail!("it has no RTR")
    }

    /// Waits until one of its routers has accepted an answer to a probe of `rloc`.
    fn await_probe_answer(&self, router: &Process, rloc: &str) -> Result<()>;
}
