//! The work that is measured: minimum-size UDP packets in many flows, with versions on.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr};

use locus_sim::{Ip, address};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// Makes a scenario. Some are large, so each is made only when its turn comes.
type Build = fn() -> Scenario;

pub(crate) const ALL: &[(&str, Build)] = &[
    ("encapsulate, 1 mapping", || encapsulate(1, 1024)),
    ("encapsulate, 10,000 mappings", || encapsulate(10_000, 16_384)),
    ("encapsulate, 1 in 32 a miss", encapsulate_with_misses),
    ("decapsulate", decapsulate),
    ("re-encapsulate", reencapsulate),
];

/// The LISP header that peers send: V, with source version 7 and destination version 69.
const VERSIONED: [u8; 8] = [0x10, 0x00, 0x70, 0x45, 0, 0, 0, 0];

pub(crate) struct Scenario {
    /// All but the `dpdk` section. `$IN` and `$OUT` stand for the two devices with their addresses.
    pub(crate) config: String,
    /// The `op` that every packet must be counted under.
    pub(crate) operation: &'static str,
    /// Each packet, with what must come out for it.
    pub(crate) packets: Vec<(Ip, Expected)>,
    /// Packets that miss the Map-Cache, and are spread among the others.
    pub(crate) misses: Vec<Ip>,
}

pub(crate) struct Expected {
    /// The outer destination, if the packet leaves in a tunnel.
    pub(crate) rloc: Option<IpAddr>,
    pub(crate) inner: Ip,
}

/// A packet that fills a 64-byte frame.
fn packet(random: &mut StdRng, source: IpAddr, destination: IpAddr) -> Ip {
    Ip::datagram(source, destination, (random.random_range(1024..=u16::MAX), 9), &[0; 18])
}

fn xtr(site: &str, core: &str) -> String {
    format!(
        "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, {site}, addresses: [10.1.0.1/24]}}
  - {{name: core, side: core, {core}, addresses: [192.0.2.1/24]}}
routes: [{{prefix: 0.0.0.0/0, via: 192.0.2.254}}]
neighbors:
  - {{interface: core, address: 192.0.2.254, mac: '02:00:00:00:00:fe'}}
  - {{interface: site, address: 10.1.0.2, mac: '02:00:00:00:00:02'}}
database: [{{eid: 10.1.0.0/24, version: 69, locators: [{{rloc: 192.0.2.1}}]}}]
map_cache:
  static:
"
    )
}

/// The start of one of many /24s that are scattered over 32.0.0.0/3.
pub(crate) fn network(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(32 << 24 | (n.wrapping_mul(0x9e37_79b1) % (1 << 21)) << 8)
}

/// The RLOC of that network, which is one of 1,000.
pub(crate) fn rloc(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + n % 1000)
}

fn encapsulate(mappings: u32, packets: usize) -> Scenario {
    let mut config = xtr("$IN", "$OUT");
    for n in 0..mappings {
        let eid = network(n);
        let _ = writeln!(
            config,
            "    - {{eid: {eid}/24, version: 7, locators: [{{rloc: {}}}]}}",
            rloc(n)
        );
    }
    let mut random = StdRng::seed_from_u64(1);
    let packets = (0..packets).map(|_| {
        let n = random.random_range(0..mappings);
        let destination = Ipv4Addr::from_bits(network(n).to_bits() + random.random_range(1..255));
        let packet = packet(&mut random, address("10.1.0.2"), destination.into());
        let inner = packet.with_ttl(63);
        (packet, Expected { rloc: Some(rloc(n).into()), inner })
    });
    Scenario { packets: packets.collect(), config, operation: "encap", misses: Vec::new() }
}

/// The resolver never answers.
fn encapsulate_with_misses() -> Scenario {
    let mut scenario = encapsulate(1, 992);
    scenario.config += "mapping_system: {resolvers: [198.51.100.100]}\n";
    let miss = |n: u8| Ip::udp("10.1.0.2", &format!("100.{n}.0.1")).sized(46);
    Scenario { misses: (0..32).map(miss).collect(), ..scenario }
}

fn decapsulate() -> Scenario {
    let config = xtr("$OUT", "$IN")
        + "    - {eid: 10.2.0.0/24, version: 7, locators: [{rloc: 198.18.0.1}]}\n";
    Scenario {
        config,
        operation: "decap",
        misses: Vec::new(),
        packets: tunnelled("192.0.2.1", None),
    }
}

fn reencapsulate() -> Scenario {
    let config = "roles: [rtr]
interfaces:
  - {name: in, side: core, $IN, addresses: [203.0.113.10/24]}
  - {name: out, side: core, $OUT, addresses: [192.0.2.10/24]}
neighbors: [{interface: out, address: 192.0.2.11, mac: '02:00:00:00:00:11'}]
map_cache:
  static:
    - {eid: 10.1.0.0/24, version: 69, locators: [{path: [203.0.113.10, 192.0.2.11, 192.0.2.1]}]}
";
    Scenario {
        config: config.into(),
        operation: "reencap",
        misses: Vec::new(),
        packets: tunnelled("203.0.113.10", Some(address("192.0.2.11"))),
    }
}

fn tunnelled(to: &str, next_rloc: Option<IpAddr>) -> Vec<(Ip, Expected)> {
    let mut random = StdRng::seed_from_u64(2);
    let packets = (0..1024).map(|_| {
        let inner = packet(&mut random, address("10.2.0.2"), address("10.1.0.2"));
        let outer = inner
            .tunnel_with(VERSIONED, "198.18.0.1", to)
            .flow(random.random_range(0xc000..=u16::MAX));
        (outer, Expected { rloc: next_rloc, inner: inner.with_ttl(63) })
    });
    packets.collect()
}
