//! The scenarios by name, with their targets. Some are large, so each is made only when its turn comes.

use self::Difference::{Shuffle, Unused};
use super::addresses::Family::{V4, V6};
use super::mixed::Way::{Decapsulate, Encapsulate};
use super::uniform::{self, decapsulate, encapsulate, reencapsulate, spread};
use super::{PACKETS, SMALLEST, Scenario, mixed};

const IMIX: &[usize] = &[46, 46, 46, 46, 46, 46, 46, 576, 576, 576, 576, 1500];
const TENANTS: u32 = 64;

/// What Locus's rate is to reach, as multiples of the other programs'.
#[derive(Clone, Copy)]
pub(crate) struct Targets {
    pub(crate) of_testpmd: Option<f64>,
    /// It applies where VPP can carry the traffic.
    pub(crate) of_vpp: Option<f64>,
}

const NONE: Targets = Targets { of_testpmd: None, of_vpp: None };
const TUNNEL_MIX: Targets = Targets { of_vpp: Some(1.5), ..NONE };
const ROUTING: Targets = Targets { of_vpp: Some(1.0), ..share(0.70) };

const fn share(of_testpmd: f64) -> Targets {
    Targets { of_testpmd: Some(of_testpmd), ..NONE }
}

const fn mix(of_testpmd: f64) -> Targets {
    Targets { of_testpmd: Some(of_testpmd), ..TUNNEL_MIX }
}

/// A scenario that is shuffled, and measured against testpmd and VPP.
pub(crate) type Row = (&'static str, Targets, fn() -> Scenario);

pub(crate) const FORWARDING: &[Row] = &[
    ("Encapsulate, 1 mapping", share(0.62), || encapsulate(V4, SMALLEST)),
    ("Decapsulate", share(0.62), || decapsulate(V4, SMALLEST)),
    ("Re-encapsulate", share(0.55), reencapsulate),
    ("Encapsulate IPv6", share(0.50), || encapsulate(V6, SMALLEST)),
    ("Decapsulate IPv6", share(0.50), || decapsulate(V6, SMALLEST)),
    ("Encapsulate, 10,000 mappings", share(0.55), || spread(V4, SMALLEST, 10_000, PACKETS)),
    ("Encapsulate, 1,000,000 mappings", share(0.45), || spread(V4, SMALLEST, 1_000_000, 262_144)),
    ("Encapsulate, 200,000 IPv6 mappings", share(0.35), || spread(V6, SMALLEST, 200_000, 131_072)),
    ("Encapsulate IMIX", NONE, || encapsulate(V4, IMIX)),
    ("Decapsulate IMIX", NONE, || decapsulate(V4, IMIX)),
    ("Encapsulate 1,500 bytes", NONE, || encapsulate(V4, &[1500])),
    ("Decapsulate 1,500 bytes", NONE, || decapsulate(V4, &[1500])),
    ("Encapsulate, half IPv4 and half IPv6", mix(0.50), || mixed::families(Encapsulate)),
    ("Decapsulate, half IPv4 and half IPv6", mix(0.50), || mixed::families(Decapsulate)),
    ("Encapsulate for 64 tenants", mix(0.50), || mixed::tenants(Encapsulate, TENANTS)),
    ("Decapsulate for 64 tenants", mix(0.55), || mixed::tenants(Decapsulate, TENANTS)),
    ("PITR", mix(0.60), uniform::pitr),
    ("PETR", mix(0.55), uniform::petr),
    ("Plain routing", ROUTING, uniform::routing),
    ("Source/destination entries", mix(0.45), mixed::source_entries),
    ("Encapsulate, two nested headers", share(0.50), uniform::encapsulate_twice),
    ("Decapsulate, two nested headers", NONE, uniform::decapsulate_twice),
    ("Everything but ELP hops", TUNNEL_MIX, || mixed::all_but_paths(TENANTS)),
    ("Everything at once", share(0.42), || mixed::everything(TENANTS)),
];

/// Two scenarios, for Locus's rate in the first over its rate in the second.
pub(crate) type Pair = (&'static str, Difference, fn() -> [Scenario; 2]);

/// What sets the two apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Difference {
    /// The router has features that no packet uses.
    Unused,
    /// The packets are in random order.
    Shuffle,
}

impl Difference {
    pub(crate) fn target(self) -> f64 {
        match self {
            Unused => 0.95,
            Shuffle => 0.85,
        }
    }
}

pub(crate) const PAIRS: &[Pair] = &[
    ("Unused service and group: encapsulate", Unused, || unused(encapsulate(V4, SMALLEST))),
    ("Unused service and group: decapsulate", Unused, || unused(decapsulate(V4, SMALLEST))),
    ("Unused service and group: re-encapsulate", Unused, || unused(reencapsulate())),
    ("Unused service and group: all roles", Unused, || unused(mixed::everything(TENANTS))),
    ("Unused MSS clamping: encapsulate", Unused, || clamping(encapsulate(V4, SMALLEST))),
    ("Unused MSS clamping: decapsulate", Unused, || clamping(decapsulate(V4, SMALLEST))),
    ("Shuffles: encapsulate by interface", Shuffle, || orders(mixed::interfaces(Encapsulate))),
    ("Shuffles: decapsulate by interface", Shuffle, || orders(mixed::interfaces(Decapsulate))),
    ("Shuffles: encapsulate by family", Shuffle, || orders(mixed::families(Encapsulate))),
    ("Shuffles: decapsulate by family", Shuffle, || orders(mixed::families(Decapsulate))),
    // With more tenants, the parts would be only a few bursts long.
    ("Shuffles: encapsulate by instance", Shuffle, || orders(mixed::tenants(Encapsulate, 16))),
    ("Shuffles: decapsulate by instance", Shuffle, || orders(mixed::tenants(Decapsulate, 16))),
    ("Shuffles: encapsulate by RLOC", Shuffle, || orders(mixed::rlocs(Encapsulate))),
    ("Shuffles: decapsulate by RLOC", Shuffle, || orders(mixed::rlocs(Decapsulate))),
    ("Shuffles: encapsulate by outer family", Shuffle, || orders(mixed::outer(Encapsulate))),
    ("Shuffles: decapsulate by outer family", Shuffle, || orders(mixed::outer(Decapsulate))),
    ("Shuffles: by locator (one, weighted, ELP)", Shuffle, || orders(mixed::locators())),
    ("Shuffles: by role (ITR, ETR)", Shuffle, || orders(mixed::itr_and_etr())),
    ("Shuffles: by role (ETR, RTR)", Shuffle, || orders(mixed::etr_and_rtr())),
    ("Shuffles: by role (PITR, PETR, router)", Shuffle, || orders(mixed::proxies_and_routing())),
    ("Shuffles: by all of these", Shuffle, || orders(mixed::everything(2))),
];

/// The same packets with and without a service and a multicast group that none of them use.
fn unused(scenario: Scenario) -> [Scenario; 2] {
    let mut without = scenario.shuffled();
    without.router.allow_services();
    let mut with = without.clone();
    with.router.add_service_and_group();
    [with, without]
}

/// The same packets, none of which is a SYN, with and without `tcp_mss: auto`.
fn clamping(scenario: Scenario) -> [Scenario; 2] {
    let without = scenario.shuffled();
    let mut with = without.clone();
    with.router.clamps_mss = true;
    [with, without]
}

/// The same packets shuffled, and one part after the other, which takes as long as the parts do apart.
fn orders(in_parts: Scenario) -> [Scenario; 2] {
    [in_parts.clone().shuffled(), in_parts]
}
