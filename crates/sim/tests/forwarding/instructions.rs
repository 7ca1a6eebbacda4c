//! The pipeline must do exactly the same with each set of vector instructions as it does without any.

use locus_forward::{Instructions, Mismatch};
use locus_sim::{Frame, Ip, Router, mend_checksums};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use strum::VariantArray;

use crate::fixtures::*;

const TRUNK: &str = r#"
roles: ROLES
interfaces:
  - {name: site, side: site, tcp_mss: auto, device: net_null0, addresses: [10.1.0.1/24, "fd00:1::1/64"]}
  - {name: red, side: site, device: net_null0, vlan: 10, instance: 1, addresses: [10.1.0.1/24, "fd00:1::1/64"]}
  - {name: core, side: core, tcp_mss: 1450, device: net_null0, vlan: 30, addresses: [192.0.2.1/24, "2001:db8::1/64"]}
database:
  - {eid: 10.1.0.0/16, version: 69, locators: [{rloc: 192.0.2.1}]}
  - {eid: "fd00:1::/48", locators: [{rloc: 192.0.2.1}]}
  - {eid: 10.1.0.0/24, instance: 1, locators: [{path: [192.0.2.7, 192.0.2.1]}]}
"#;

const MAPPINGS: &str = "
    {eid: 0.0.0.0/1, version: 7, locators: [{rloc: 192.0.2.2}, {path: [192.0.2.1, '2001:db8::2']}]},
    {eid: 10.5.0.0/24, locators: [{path: [192.0.2.7, 192.0.2.1, 192.0.2.2]}]},
    {eid: 10.3.0.0/24, source: 10.1.0.0/25, locators: [{rloc: 192.0.2.3}]},
    {eid: 10.4.0.0/24, action: drop},
    {eid: 10.2.0.0/24, instance: 1, locators: [{rloc: '2001:db8::4'}]},
    {eid: 'fd00::/16', locators: [{rloc: 192.0.2.5}, {rloc: '2001:db8::5'}]}";

const V4: &[&str] = &[
    "10.1.0.2",
    "10.1.0.2",
    "10.1.0.1",
    "10.1.0.255",
    "10.2.0.2",
    "10.2.0.2",
    "10.3.0.2",
    "10.4.0.2",
    "10.5.0.2",
    "192.0.2.1",
    "232.1.1.1",
    "127.0.0.1",
    "200.0.0.1",
];
const V6: &[&str] =
    &["fd00:1::2", "fd00:1::2", "fd00:1::1", "fd00:2::2", "fd00:2::2", "fe80::2", "fc00::1"];

fn mostly<T: Clone + std::fmt::Debug + 'static>(
    usual: T,
    others: &'static [T],
) -> impl Strategy<Value = T> {
    prop_oneof![4 => Just(usual), 1 => select(others)]
}

/// Varies the fields of a packet that vector code judges.
fn varied(packet: Ip) -> impl Strategy<Value = Ip> {
    (
        mostly(64, &[0, 1, 2, 255]),
        mostly(0, &[1, 2, 3, 0xb8, 0x2a]),
        mostly(packet.protocol, &[6, 47, 60]),
        mostly(None, &[Some((1, 0, true)), Some((1, 8, false))]),
    )
        .prop_map(move |(ttl, traffic_class, protocol, fragment)| Ip {
            ttl,
            traffic_class,
            protocol,
            fragment,
            ..packet.clone()
        })
}

fn packet() -> impl Strategy<Value = Ip> {
    let addresses = prop_oneof![(select(V4), select(V4)), (select(V6), select(V6))];
    let len = mostly(60, &[48, 1444, 1445, 1464, 1465, 1501]);
    let tcp_flags = prop::option::weighted(0.3, select(&[2, 18, 16][..]));
    (addresses, any::<u16>(), len, tcp_flags, prop_oneof![6 => Just(0), 1 => 1..3]).prop_flat_map(
        |((source, destination), port, len, tcp_flags, headers)| {
            let plain = match tcp_flags {
                Some(flags) => Ip::tcp(source, destination, flags, &[2, 4, 5, 180]).flow(port),
                None => Ip::udp(source, destination).flow(port).sized(len),
            };
            varied((0..headers).fold(plain, |inner, _| inner.tunnel(source, destination)))
        },
    )
}

fn arrival() -> impl Strategy<Value = (&'static str, Ip)> {
    let ends = select(
        &[("192.0.2.2", "192.0.2.1"), ("2001:db8::2", "2001:db8::1"), ("192.0.2.2", "192.0.2.9")][..],
    );
    let header = select(
        &[
            [0; 8],
            [0; 8],
            [0; 8],
            [8, 0, 0, 0, 0, 0, 1, 0],
            [1, 0, 0, 0, 0, 0, 0, 0],
            [0x10, 0, 0x70, 69, 0, 0, 0, 0],
            [0x10, 0, 0x60, 69, 0, 0, 0, 0],
            [0x10, 0, 0x80, 69, 0, 0, 0, 0],
            [0x10, 0, 0, 69, 0, 0, 0, 0],
            [0x10, 0, 0x70, 68, 0, 0, 0, 0],
            [0x10, 0, 0x70, 7, 0, 0, 0, 0],
            [0x10, 0, 0x70, 0, 0, 0, 0, 0],
            [0x50, 0, 0x70, 69, 0, 0, 0, 2],
            [0xb0, 0, 0x70, 70, 0, 0, 0, 0],
        ][..],
    );
    let tunnelled = (packet(), header, ends)
        .prop_flat_map(|(packet, header, (from, to))| varied(packet.tunnel_with(header, from, to)));
    prop_oneof![(select(&["site", "red", "core"][..]), packet()), (Just("core"), tunnelled)]
}

/// How many like frames follow each other, since vector code skips what no frame of a group needs, and
/// which one any damage hits.
fn run() -> impl Strategy<Value = (usize, Index)> {
    (prop_oneof![3 => Just(1), 1 => 8..34usize], any::<Index>())
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    Cut,
    Set(u8),
    /// The same, with the checksums of IPv4 headers put right.
    Forge(u8),
}

fn damage() -> impl Strategy<Value = (Index, Damage)> {
    let byte = || prop_oneof![any::<u8>(), select(&[0, 1, 127, 169, 224, 240, 255][..])];
    (
        any::<Index>(),
        prop_oneof![1 => Just(Damage::Cut), 1 => byte().prop_map(Damage::Set), 4 => byte().prop_map(Damage::Forge)],
    )
}

/// Where a frame seems to have them: untagged or tagged, and in a tunnel or not.
fn ipv4_headers(frame: &[u8]) -> Vec<usize> {
    [14, 18, 50, 54]
        .into_iter()
        .filter(|&start| frame.len() > start + 20 && frame[start] == 0x45)
        .collect()
}

fn damaged(mut frame: Vec<u8>, (at, damage): (Index, Damage)) -> Vec<u8> {
    let at = at.index(frame.len().min(120));
    match damage {
        Damage::Cut => frame.truncate(at),
        Damage::Set(byte) | Damage::Forge(byte) => frame[at] = byte,
    }
    if let Damage::Forge(_) = damage {
        mend_checksums(&mut frame);
    }
    frame
}

/// Changes the source port of IPv4, so that a mix-up between neighbours in a run would show.
fn other_flow(mut frame: Vec<u8>, number: usize) -> Vec<u8> {
    if let Some(start) = ipv4_headers(&frame).pop() {
        frame[start + 20] ^= number as u8;
    }
    frame
}

/// Sorted, because the control thread's frames may fall differently between the workers'.
fn outcome(router: &mut Router, frames: &[Vec<u8>]) -> impl PartialEq + std::fmt::Debug + use<> {
    let mut sent: Vec<_> = router
        .receive_frames("site", frames.to_vec())
        .iter()
        .map(|(_, frame): &(_, Frame)| frame.to_bytes())
        .collect();
    sent.sort();
    let mismatches: Vec<_> =
        Mismatch::VARIANTS.iter().map(|&kind| router.mismatches(kind)).collect();
    let received = ["site", "red", "core"].map(|interface| router.received(interface));
    (sent, router.take_drops(), mismatches, received)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1000))]

    #[test]
    fn all_instructions_send_the_same_frames_and_count_the_same_drops(
        roles in select(&["[itr, etr, rtr]", "[itr, etr]", "[etr]", "[rtr]", "[itr]", "[itr, etr, pitr, petr]", "[rtr, petr]"][..]),
        policy in select(&["", "", "traffic_engineering: {previous_hop: strict}", "traffic_engineering: {recursive: true}", "traffic_engineering: {max_headers: 1}", "multicast: {}"][..]),
        runs in prop::collection::vec((arrival(), prop::option::weighted(0.3, damage()), run()), 1..48),
    ) {
        let mut routers = Vec::from_iter(Instructions::available().into_iter().map(|instructions| {
            let mut router = router(&format!("{}{policy}\n", TRUNK.replace("ROLES", roles)), MAPPINGS);
            router.instructions = instructions;
            router
        }));
        let mut frames = Vec::new();
        for ((interface, packet), damage, (len, damaged_at)) in runs {
            let whole = routers[0].frame(interface, &packet).to_bytes();
            frames.extend((0..len).map(|at| match damage {
                Some(damage) if at == damaged_at.index(len) => damaged(whole.clone(), damage),
                _ => other_flow(whole.clone(), at),
            }));
        }
        // The first round finds the neighbours.
        for _ in 0..2 {
            let portable = outcome(&mut routers[0], &frames);
            for router in &mut routers[1..] {
                prop_assert_eq!(&outcome(router, &frames), &portable, "{}", router.instructions.name());
            }
        }
    }
}
