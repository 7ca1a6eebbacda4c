//! The work that is measured: UDP packets in many flows, with versions on.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::path::Path;

use clap::ValueEnum;
use locus_sim::{Frame, Ip, address, pcap};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// Makes a scenario. Some are large, so each is made only when its turn comes.
type Build = fn() -> Scenario;

/// Each with the share of the ceiling that it aims for, if it has one.
pub(crate) const ALL: &[(&str, Option<f64>, Build)] = &[
    ("Encapsulate, 1 mapping", Some(0.62), || encapsulate(V4, SMALLEST)),
    ("Decapsulate", Some(0.62), || decapsulate(V4, SMALLEST)),
    ("Re-encapsulate", Some(0.55), reencapsulate),
    ("Encapsulate IPv6", Some(0.50), || encapsulate(V6, SMALLEST)),
    ("Decapsulate IPv6", Some(0.50), || decapsulate(V6, SMALLEST)),
    ("Encapsulate, 10,000 mappings", Some(0.55), || spread(V4, 10_000, 16_384)),
    ("Encapsulate, 1,000,000 mappings", Some(0.45), || spread(V4, 1_000_000, 262_144)),
    ("Encapsulate, 200,000 IPv6 mappings", Some(0.35), || spread(V6, 200_000, 131_072)),
    ("Encapsulate IMIX", None, || encapsulate(V4, IMIX)),
    ("Decapsulate IMIX", None, || decapsulate(V4, IMIX)),
    ("Encapsulate 1,500 bytes", None, || encapsulate(V4, &[1500])),
    ("Decapsulate 1,500 bytes", None, || decapsulate(V4, &[1500])),
];

/// Lengths of inner packets. The first fills a 64-byte frame, and IPv6 needs 2 more.
const SMALLEST: &[usize] = &[46];
const IMIX: &[usize] = &[46, 46, 46, 46, 46, 46, 46, 576, 576, 576, 576, 1500];
const FLOWS: usize = 1024;

pub(crate) const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// The LISP header that peers send: V, with source version 7 and destination version 69.
const VERSIONED: [u8; 8] = [0x10, 0x00, 0x70, 0x45, 0, 0, 0, 0];

/// The addresses of one family, as the files in `pktgen/` have them.
#[derive(Clone, Copy)]
pub(crate) struct Family {
    host: &'static str,
    rloc: &'static str,
    remote_host: &'static str,
    remote_rloc: &'static str,
    /// The `n`th of many mappings.
    mapping: fn(u32) -> Remote,
}

pub(crate) const V4: Family = Family {
    host: "10.1.0.2",
    rloc: "192.0.2.1",
    remote_host: "32.0.0.2",
    remote_rloc: "198.18.0.1",
    mapping: |n| Remote { start: network(n + 1).into(), len: 24, rloc: rloc(n).into() },
};

/// Its prefixes are from /32 to /64, most of them /48, each in a /32 of its own.
const V6: Family = Family {
    host: "fd00:1::2",
    rloc: "2001:db8::1",
    remote_host: "fd00:2::2",
    remote_rloc: "2001:db8:1::1",
    mapping: |n| {
        let len = [32, 40, 44, 48, 48, 48, 56, 64][n as usize % 8];
        let bits = u64::from(0x24 << 24 | (n.wrapping_mul(SCATTER) % (1 << 26))) << 32
            | u64::from(n.wrapping_mul(SCATTER));
        let start = Ipv6Addr::from_bits(u128::from(bits >> (64 - len) << (64 - len)) << 64);
        let rloc = Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 1, (n % RLOCS) as u16);
        Remote { start: start.into(), len, rloc: rloc.into() }
    },
};

const RLOCS: u32 = 1000;
/// Odd, so that multiplying by it maps no two numbers to one.
const SCATTER: u32 = 0x9e37_79b1;

/// The start of one of many /24s that are scattered over 32.0.0.0/3.
pub(crate) fn network(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(32 << 24 | (n.wrapping_mul(SCATTER) % (1 << 21)) << 8)
}

/// The RLOC of that network.
pub(crate) fn rloc(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + n % RLOCS)
}

/// A mapping to one RLOC.
#[derive(Clone, Copy)]
pub(crate) struct Remote {
    pub(crate) start: IpAddr,
    pub(crate) len: u8,
    pub(crate) rloc: IpAddr,
}

impl Remote {
    pub(crate) fn many(family: Family, count: u32) -> Vec<Self> {
        (0..count).map(family.mapping).collect()
    }

    pub(crate) fn to_json(self, instance: u32) -> String {
        let Self { start, len, rloc } = self;
        format!(
            r#"{{"eid":"{start}/{len}","instance":{instance},"version":7,"locators":[{{"rloc":"{rloc}"}}]}}"#
        )
    }

    fn host(self, number: u8) -> IpAddr {
        match self.start {
            IpAddr::V4(start) => Ipv4Addr::from_bits(start.to_bits() + u32::from(number)).into(),
            IpAddr::V6(start) => Ipv6Addr::from_bits(start.to_bits() + u128::from(number)).into(),
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Role {
    Itr,
    Etr,
    Rtr,
}

impl Role {
    /// Its configuration, with these in the place of the two devices.
    pub(crate) fn config(self, input: &str, output: &str) -> String {
        let text = match self {
            Self::Itr => include_str!("../pktgen/itr.yaml"),
            Self::Etr => include_str!("../pktgen/etr.yaml"),
            Self::Rtr => include_str!("../pktgen/rtr.yaml"),
        };
        text.replace("0000:3b:00.0", input).replace("0000:3b:00.1", output)
    }

    pub(crate) fn name(self) -> &'static str {
        ["itr", "etr", "rtr"][self as usize]
    }

    /// Its plainest work.
    pub(crate) fn scenario(self) -> Scenario {
        match self {
            Self::Itr => encapsulate(V4, SMALLEST),
            Self::Etr => decapsulate(V4, SMALLEST),
            Self::Rtr => reencapsulate(),
        }
    }

    /// The `op` that its packets are counted under.
    pub(crate) fn operation(self) -> &'static str {
        ["encap", "decap", "reencap"][self as usize]
    }
}

pub(crate) struct Scenario {
    pub(crate) role: Role,
    /// Those beside the configuration's.
    pub(crate) mappings: Vec<Remote>,
    /// Each packet, with what must come out for it. One without is to miss the Map-Cache.
    pub(crate) packets: Vec<(Ip, Option<Expected>)>,
}

pub(crate) struct Expected {
    /// The outer destination, if the packet leaves in a tunnel.
    rloc: Option<IpAddr>,
    inner: Ip,
}

impl Expected {
    pub(crate) fn is(&self, sent: &Ip) -> bool {
        match self.rloc {
            Some(rloc) => sent.destination == rloc && sent.tunnelled().inner == self.inner,
            None => *sent == self.inner,
        }
    }

    /// The same, whatever the TTL, which routers take from in different ways.
    pub(crate) fn is_like(&self, sent: &Ip) -> bool {
        let inner = if self.rloc.is_some() { sent.tunnelled().inner } else { sent.clone() };
        self.rloc.is_none_or(|rloc| sent.destination == rloc)
            && inner.with_ttl(self.inner.ttl) == self.inner
    }
}

impl Scenario {
    pub(crate) fn has_misses(&self) -> bool {
        self.packets.iter().any(|(_, expected)| expected.is_none())
    }

    pub(crate) fn frames(&self) -> impl Iterator<Item = Vec<u8>> {
        self.packets.iter().map(|(packet, _)| Frame::new([2; 6], ROUTER_MAC, packet).to_bytes())
    }

    /// Writes the first `count` packets to a capture file.
    pub(crate) fn write(&self, file: &Path, count: usize) {
        pcap::write(file, self.frames().take(count));
    }

    /// The same, with every tenth packet to an address at random, which has no mapping.
    pub(crate) fn with_misses(mut self) -> Self {
        let mut random = StdRng::seed_from_u64(3);
        for (packet, expected) in self.packets.iter_mut().step_by(10) {
            packet.destination =
                Ipv4Addr::from_bits(random.random_range(64 << 24..127 << 24)).into();
            *expected = None;
        }
        self
    }
}

fn packet(random: &mut StdRng, source: &str, destination: IpAddr, sizes: &[usize]) -> Ip {
    let ports = (random.random_range(1024..=u16::MAX), 9);
    let len =
        sizes[random.random_range(0..sizes.len())].max(if destination.is_ipv4() { 0 } else { 48 });
    Ip::datagram(address(source), destination, ports, &[]).sized(len)
}

fn from_site(
    random: &mut StdRng,
    family: Family,
    (host, rloc): (IpAddr, IpAddr),
    sizes: &[usize],
) -> (Ip, Option<Expected>) {
    let packet = packet(random, family.host, host, sizes);
    let inner = packet.with_ttl(63);
    (packet, Some(Expected { rloc: Some(rloc), inner }))
}

fn encapsulate(family: Family, sizes: &[usize]) -> Scenario {
    let (mut random, remote) =
        (StdRng::seed_from_u64(1), (address(family.remote_host), address(family.remote_rloc)));
    let packets = (0..FLOWS).map(|_| from_site(&mut random, family, remote, sizes));
    Scenario { role: Role::Itr, mappings: Vec::new(), packets: packets.collect() }
}

/// The packets go to as many different mappings as they can, in no order.
pub(crate) fn spread(family: Family, mappings: u32, packets: usize) -> Scenario {
    let (mut random, mappings) = (StdRng::seed_from_u64(1), Remote::many(family, mappings));
    let order = rand::seq::index::sample(&mut random, mappings.len(), packets.min(mappings.len()))
        .into_vec();
    let packets = order.into_iter().cycle().take(packets).map(|at| {
        let ends = (mappings[at].host(random.random_range(1..255)), mappings[at].rloc);
        from_site(&mut random, family, ends, SMALLEST)
    });
    Scenario { role: Role::Itr, packets: packets.collect(), mappings }
}

fn decapsulate(family: Family, sizes: &[usize]) -> Scenario {
    tunnelled(Role::Etr, family, sizes, None)
}

fn reencapsulate() -> Scenario {
    tunnelled(
        Role::Rtr,
        Family { rloc: "203.0.113.10", ..V4 },
        SMALLEST,
        Some(address("192.0.2.11")),
    )
}

fn tunnelled(role: Role, family: Family, sizes: &[usize], next_rloc: Option<IpAddr>) -> Scenario {
    let mut random = StdRng::seed_from_u64(2);
    let packets = (0..FLOWS).map(|_| {
        let inner = packet(&mut random, family.remote_host, address(family.host), sizes);
        let outer = inner.tunnel_with(VERSIONED, family.remote_rloc, family.rloc);
        (
            outer.flow(random.random_range(0xc000..=u16::MAX)),
            Some(Expected { rloc: next_rloc, inner: inner.with_ttl(63) }),
        )
    });
    Scenario { role, mappings: Vec::new(), packets: packets.collect() }
}
