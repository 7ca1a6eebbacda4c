//! Packets leave in the order in which they came, whichever lanes and exceptions they take.

use locus_forward::{DropReason, Instructions, Operation};
use locus_sim::{Frame, Ip, Router};
use rand::prelude::*;
use strum::VariantArray;

use crate::fixtures::*;

const TRUNK: &str = r#"
roles: [itr, etr, rtr]
interfaces:
  - {name: site, side: site, device: net_null0, addresses: [10.1.0.1/24, "fd00:1::1/64"]}
  - {name: red, side: site, device: net_null0, vlan: 10, instance: 1, addresses: [10.1.0.1/24]}
  - {name: core, side: core, device: net_null0, vlan: 30, addresses: [192.0.2.1/24, "2001:db8::1/64"]}
database:
  - {eid: 10.1.0.0/24, locators: [{rloc: 192.0.2.1}]}
  - {eid: "fd00:1::/64", locators: [{rloc: 192.0.2.1}]}
  - {eid: 10.1.0.0/24, instance: 1, locators: [{rloc: 192.0.2.1}]}
"#;

const MAPPINGS: &str = "
    {eid: 10.2.0.0/24, locators: [{rloc: 192.0.2.2}]},
    {eid: 10.3.0.0/24, locators: [{rloc: 192.0.2.2}, {rloc: '2001:db8::2'}]},
    {eid: 10.4.0.0/24, locators: [{path: [192.0.2.1, 192.0.2.2]}]},
    {eid: 10.5.0.0/24, locators: [{path: [192.0.2.2, 192.0.2.3]}]},
    {eid: 10.2.0.0/24, instance: 1, locators: [{rloc: '2001:db8::2'}]},
    {eid: 'fd00:2::/64', locators: [{rloc: 192.0.2.2}]}";

/// The interface, the two hosts, and the ends of each tunnel around their packets.
type Flow = (&'static str, [&'static str; 2], &'static [[&'static str; 2]]);

const OVER_IPV4: [&str; 2] = ["192.0.2.4", "192.0.2.1"];
const OVER_IPV6: [&str; 2] = ["2001:db8::2", "2001:db8::1"];

const FLOWS: [Flow; 11] = [
    ("site", ["10.1.0.2", "10.2.0.2"], &[]),
    ("site", ["10.1.0.2", "10.3.0.2"], &[]),
    ("site", ["10.1.0.2", "10.5.0.2"], &[]),
    ("site", ["10.1.0.2", "10.1.0.3"], &[]),
    ("site", ["fd00:1::2", "fd00:2::2"], &[]),
    ("red", ["10.1.0.2", "10.2.0.2"], &[]),
    ("core", ["192.0.2.3", "192.0.2.2"], &[]),
    ("core", ["10.2.0.2", "10.1.0.2"], &[OVER_IPV6]),
    ("core", ["fd00:2::2", "fd00:1::2"], &[OVER_IPV4]),
    ("core", ["10.2.0.2", "10.1.0.2"], &[OVER_IPV4, OVER_IPV6]),
    ("core", ["10.2.0.2", "10.4.0.2"], &[OVER_IPV4]),
];

/// What becomes of a packet.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Usual,
    /// Vector code leaves it alone.
    WithOptions,
    /// It is split if it enters a tunnel.
    Large,
    /// It is dropped, and its sender told.
    Expired,
}

/// A frame whose packet ends with its number, as each fragment of it does.
fn frame(
    router: &Router,
    (interface, [from, to], tunnels): Flow,
    kind: Kind,
    number: u32,
) -> Vec<u8> {
    let mut packet = Ip::udp(from, to).sized(60);
    match (kind, packet.source.is_ipv4()) {
        (Kind::WithOptions, true) => packet.options = vec![1; 4],
        (Kind::Large, true) => packet = Ip { dont_fragment: false, ..packet.sized(1500) },
        (Kind::Expired, _) => packet.ttl = 1,
        _ => {}
    }
    packet.payload[8..].as_chunks_mut().0.fill(number.to_be_bytes());
    let packet = tunnels.iter().fold(packet, |inner, [from, to]| inner.tunnel(from, to));
    router.frame(interface, &packet).to_bytes()
}

/// The number in a frame, unless that is an ICMP error.
fn number_in(frame: &Frame) -> Option<u32> {
    let packet = frame.ip();
    let is_tunnel =
        packet.fragment.is_none() && packet.udp_parts().is_some_and(|it| it.1.port() == 4341);
    let host = if is_tunnel { packet.tunnelled().inner } else { packet };
    let is_error = matches!(host.protocol, 1 | 58);
    host.payload.last_chunk().filter(|_| !is_error).copied().map(u32::from_be_bytes)
}

#[test]
fn a_shuffle_of_every_lane_and_exception_leaves_as_it_came() {
    let kinds =
        [Kind::Usual, Kind::Usual, Kind::Usual, Kind::WithOptions, Kind::Large, Kind::Expired];
    for policy in ["", "traffic_engineering: {recursive: true}\n"] {
        for instructions in Instructions::available() {
            let mut router = router(&format!("{TRUNK}{policy}"), MAPPINGS);
            router.instructions = instructions;
            // A packet that waits for its neighbour can be overtaken, so each is found first.
            router.receive_frames("site", FLOWS.map(|flow| frame(&router, flow, Kind::Usual, 0)));

            let mut random = StdRng::seed_from_u64(1);
            let mut pick =
                || (*FLOWS.choose(&mut random).unwrap(), *kinds.choose(&mut random).unwrap());
            let packets = Vec::from_iter((0..2000).map(|number| (pick(), number)));
            let frames = Vec::from_iter(
                packets.iter().map(|&((flow, kind), number)| frame(&router, flow, kind, number)),
            );
            let sent = router.receive_frames("site", frames);

            let mut numbers = Vec::from_iter(sent.iter().filter_map(|(_, frame)| number_in(frame)));
            let with_fragments = numbers.len();
            numbers.dedup();
            let kept = packets.iter().filter(|((_, kind), _)| *kind != Kind::Expired);
            assert_eq!(numbers, Vec::from_iter(kept.map(|&(_, number)| number)));
            assert!(with_fragments > numbers.len());
            assert!(Operation::VARIANTS.iter().all(|&operation| router.forwarded(operation) > 100));
            assert_eq!(
                router.take_drops(),
                [(DropReason::TtlExpired, 2000 - numbers.len() as u64)]
            );
        }
    }
}
