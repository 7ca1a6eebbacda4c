//! The work that is measured: a router, and UDP packets in many flows with what must come out for each.

mod addresses;
mod expected;
pub(crate) mod list;
mod mapping;
mod mixed;
mod router;
mod traffic;
pub(crate) mod uniform;
mod yaml;

use std::net::Ipv4Addr;
use std::path::Path;

use locus_sim::{Frame, Ip, pcap};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use serde_json::json;

pub(crate) use self::addresses::{Family, network, rloc};
pub(crate) use self::expected::{Expected, Sent, Ttl, check};
pub(crate) use self::mapping::{Locator, Mapping};
pub(crate) use self::router::{Interface, ROUTER_MAC, Role, Router, Side, mac_text};

/// The least in a file, since a branch predictor learns a short one.
pub(crate) const PACKETS: usize = 16_384;
/// Lengths of inner packets. This one fills a 64-byte frame, and IPv6 needs 2 more.
pub(crate) const SMALLEST: &[usize] = &[46];

#[derive(Clone)]
pub(crate) struct Scenario {
    pub(crate) router: Router,
    /// One part after the other, as they were added, until they are [shuffled](Self::shuffled).
    packets: Vec<Packet>,
    /// The lengths that inner packets are drawn from.
    sizes: &'static [usize],
    random: StdRng,
}

/// What arrives on the router's input port.
#[derive(Clone)]
struct Packet {
    vlan: Option<u16>,
    ip: Ip,
    /// A packet without is to miss the Map-Cache.
    expected: Option<Expected>,
}

impl Scenario {
    /// One without packets so far.
    fn new(router: Router) -> Self {
        Self { router, packets: Vec::new(), sizes: SMALLEST, random: StdRng::seed_from_u64(1) }
    }

    pub(crate) fn shuffled(mut self) -> Self {
        self.packets.shuffle(&mut self.random);
        self
    }

    /// The same, with every tenth packet to an address at random, and a resolver that never answers.
    pub(crate) fn with_misses(mut self) -> Self {
        self.router.set("mapping_system", json!({"resolvers": ["198.51.100.100"]}));
        for packet in self.packets.iter_mut().step_by(10) {
            let unmapped = Ipv4Addr::from_bits(self.random.random_range(64 << 24..127 << 24));
            (packet.ip.destination, packet.expected) = (unmapped.into(), None);
        }
        self
    }

    pub(crate) fn has_misses(&self) -> bool {
        self.packets.iter().any(|packet| packet.expected.is_none())
    }

    pub(crate) fn len(&self) -> usize {
        self.packets.len()
    }

    pub(crate) fn frames(&self) -> impl Iterator<Item = Vec<u8>> {
        self.packets.iter().map(|Packet { vlan, ip, .. }| {
            Frame { vlan: *vlan, ..Frame::new([2; 6], ROUTER_MAC, ip) }.to_bytes()
        })
    }

    /// Writes the first `count` packets to a capture file.
    pub(crate) fn write(&self, file: &Path, count: usize) {
        pcap::write(file, self.frames().take(count));
    }

    /// What must come out for the first `count` packets.
    pub(crate) fn expected(&self, count: usize) -> Vec<&Expected> {
        self.packets.iter().take(count).filter_map(|packet| packet.expected.as_ref()).collect()
    }
}
