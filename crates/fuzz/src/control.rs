//! The control thread's state machines, in a router that has nearly everything switched on.

use std::sync::LazyLock;

use locus_config::Config;
use locus_sim::membership::Report;
use locus_sim::neighbor::Message as Discovery;
use locus_sim::{Frame, Icmp, Ip, Router, address, mend_checksums, router_config};
use locus_wire::control::{Message, PORT};

use crate::messages;
use crate::script::{pause, step, steps, with_nonce};

const CONFIG: &str = "
interfaces:
  - {name: site, side: site, device: net_null0, addresses: [10.1.0.1/24, 'fd00:1::1/64']}
  - {name: core, side: core, device: net_null1, addresses: [192.0.2.1/32, 198.51.100.1/24, '2001:db8::1/64']}
routes: [{prefix: 0.0.0.0/0, via: 198.51.100.254}]
neighbors: [{interface: core, address: 198.51.100.254, mac: '02:00:00:00:00:fe'}]
database: [{eid: 10.1.0.0/24, version: 69, locators: {rloc: 192.0.2.1}}, {eid: 'fd00:1::/64', locators: {rloc: 192.0.2.1}}]
map_cache: {capacity: 8}
multicast: {}
mapping_system:
  resolvers: 192.0.2.100
  servers: {address: 192.0.2.100, key: secret}
";
/// The first byte of the input chooses what follows that.
const VARIANTS: [&str; 4] = [
    "roles: [itr, etr, rtr]\nreachability: {gleaning: true}",
    "  subscribe: {key: secret}\nroles: [itr, etr, rtr]\ntraffic_engineering: {prefer_low_delay: true}",
    "  source_lookups: true\nroles: [itr, etr, pitr, petr]\nproxy: {destinations: 10.0.0.0/8}",
    "roles: [itr, etr]\ntraffic_engineering: {recursive: true, previous_hop: strict}",
];
static CONFIGS: LazyLock<[Config; 4]> =
    LazyLock::new(|| VARIANTS.map(|variant| router_config(&[CONFIG, variant].concat())));

// What a step does.
const FROM_SITE: u8 = 0;
const FROM_CORE: u8 = 1;
const MESSAGE: u8 = 2;
/// A message that has the key, and the nonce of the last of the router's own.
const ANSWER: u8 = 3;
const LINK: u8 = 4;
const WAIT: u8 = 5;

/// The simulated router checks all that it sends, and at the end that every frame is accounted for.
pub fn run(input: &[u8]) {
    let Some((&variant, script)) = input.split_first() else { return };
    let mut router = Router::with_config(CONFIGS[usize::from(variant) % CONFIGS.len()].clone());
    router.neighbors_answer = false;
    let (key, mut nonce) = (messages::key(), 0);
    let datagram = |data: &[u8]| {
        Ip::datagram(address("192.0.2.100"), address("192.0.2.1"), (PORT, PORT), data)
    };
    for (what, data) in steps(script) {
        let mut frame = data.to_vec();
        mend_checksums(&mut frame);
        let sent = match what & 7 {
            FROM_SITE => router.receive_frames("site", [frame]),
            FROM_CORE => router.receive_frames("core", [frame]),
            MESSAGE => router.receive("core", &datagram(data)),
            ANSWER => {
                router.receive("core", &datagram(&messages::signed(&with_nonce(data, nonce), key)))
            }
            LINK => router.set_link("core", data.len().is_multiple_of(2)),
            _ => router.advance(pause(data)),
        };
        nonce = sent.iter().rev().find_map(|(_, frame)| nonce_in(frame)).unwrap_or(nonce);
    }
    assert!(router.map_cache().len() <= 8 * 255);
}

fn nonce_in(frame: &Frame) -> Option<u64> {
    let packet = (frame.ether_type == 0x0800).then(|| frame.ip())?;
    match Message::parse(packet.udp_parts()?.2).ok()? {
        Message::Encapsulated(ecm) => Some(ecm.request.nonce),
        Message::Request(probe) => Some(probe.nonce),
        Message::Register(register) => Some(register.nonce),
        _ => None,
    }
}

/// A miss, its answer and traffic both ways; and each kind of packet that the control thread takes.
pub fn seeds() -> Vec<Vec<u8>> {
    let frame = |port, packet: &Ip| {
        step(port, &Frame::new([2; 6], [2, 0, 0, 0, 0, port], packet).to_bytes())
    };
    let arriving = |header, to| {
        frame(FROM_CORE, &Ip::udp("10.2.0.2", to).tunnel_with(header, "192.0.2.2", "192.0.2.1"))
    };
    let traffic = [
        arriving([0x50, 0, 0x80, 68, 0, 0, 0, 1], "10.1.0.2"),
        arriving([0xa0, 1, 2, 3, 0, 0, 0, 0], "10.1.0.2"),
        arriving([0; 8], "10.2.0.9"),
    ];
    let mut scripts = Vec::new();
    for ([reply, notify, _], record) in
        messages::statements().into_iter().zip(messages::records().iter().cycle())
    {
        let host = record.mapping.eid.prefix.addr();
        let out = frame(
            FROM_SITE,
            &Ip::udp(if host.is_ipv4() { "10.1.0.2" } else { "fd00:1::2" }, &host.to_string()),
        );
        let mut probed = reply.clone();
        probed[0] |= 8;
        for answer in [reply, notify] {
            let (answer, probed) = (step(ANSWER, &answer), step(ANSWER, &probed));
            scripts.push(
                [&out[..], &answer, &out, &traffic.concat(), &step(WAIT, &[110]), &probed, &answer]
                    .concat(),
            );
        }
    }
    scripts.extend(messages::requests().iter().take(8).map(|request| step(MESSAGE, request)));
    let big = Ip::udp("10.1.0.2", "10.2.0.2").sized(1400).tunnel("198.51.100.1", "192.0.2.2");
    let too_big = Icmp { kind: (3, 4), value: 1300, body: big.to_bytes()[..64].into() };
    let pieces = Ip::ping("192.0.2.2", "192.0.2.1", 64).split(1, 24);
    scripts.extend([
        [
            scripts[0].clone(),
            frame(FROM_CORE, &Ip::icmp_packet(big.destination, big.source, too_big)),
        ]
        .concat(),
        pieces.iter().flat_map(|piece| frame(FROM_CORE, piece)).collect(),
        [
            frame(FROM_SITE, &Report::join("232.1.1.1", Some("10.2.0.2")).packet()),
            step(LINK, &[0]),
            step(LINK, &[]),
        ]
        .concat(),
        frame(FROM_SITE, &Report::join("ff3e::1", None).packet()),
    ]);
    for (host, own) in [("10.1.0.2", "10.1.0.1"), ("fd00:1::2", "fd00:1::1")] {
        scripts.push(step(
            FROM_SITE,
            &Discovery::question(address(host), address(own)).frame().to_bytes(),
        ));
    }
    scripts.into_iter().zip(0..).map(|(script, variant)| [vec![variant], script].concat()).collect()
}
