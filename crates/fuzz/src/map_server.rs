//! The Map-Server, under datagrams from strangers and from those who have its key.

use std::net::{IpAddr, SocketAddr};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use locus_config::ServerConfig;
use locus_map_server::{LastNonces, MapServer, Outcome};
use locus_sim::{address, server_config};
use locus_wire::MappingKey;
use locus_wire::control::Message;
use strum::VariantArray;

use crate::messages;
use crate::script::{pause, step, steps, with_nonce};

const CONFIG: &str = "
sites:
  - {name: b, key: secret, prefixes: [10.2.0.0/16, {eid: 'fd00::/16', instance: 1}], more_specifics: true, groups: 232.0.0.0/8}
  - {name: c, key: secret, prefixes: [10.3.0.0/16, 10.2.8.0/24], replay_check: true, max_prefixes: 1}
static: [{eid: 10.2.9.0/24, action: drop}]
subscribers: [{rlocs: 192.0.2.0/28, key: secret}]";
const SENDERS: [&str; 4] = ["192.0.2.2", "192.0.2.3", "2001:db8::2", "127.0.0.1"];

/// The configuration, and another that allows less.
static CONFIGS: LazyLock<[ServerConfig; 2]> = LazyLock::new(|| {
    [CONFIG, &CONFIG.replace("true", "false").replace("/28", "/31")].map(server_config)
});

// What a step does. Its high bits choose the sender.
const RAW: u8 = 0;
const SIGNED: u8 = 1;
const ACKNOWLEDGE: u8 = 2;
const WAIT: u8 = 3;
const RELOAD: u8 = 4;
const RESTART: u8 = 5;

/// Each datagram has one outcome, all that is sent can be read, a restart keeps every registration, and
/// in the end nothing is left.
pub fn run(input: &[u8]) {
    let (mut now, key) = (Instant::now(), &CONFIGS[0].subscribers[0].key);
    let mut server = MapServer::new(now, &CONFIGS[0], LastNonces::new());
    let (mut datagrams, mut nonce, mut config, mut saved) = (0, 0, &CONFIGS[0], Vec::new());
    for (what, data) in steps(input) {
        let sender = SocketAddr::new(address(SENDERS[usize::from(what >> 6)]), 4342);
        let datagram = match what & 7 {
            RAW => Some(data.into()),
            SIGNED => Some(messages::signed(data, key)),
            ACKNOWLEDGE => Some(messages::signed(&with_nonce(data, nonce), key)),
            RELOAD => {
                config = &CONFIGS[data.len() % 2];
                server.reconfigure(now, config);
                None
            }
            RESTART => {
                saved.extend(server.take_unsaved());
                let before = held(&server, now);
                (server, datagrams) = (MapServer::new(now, config, LastNonces::new()), 0);
                server.restore(now, saved.clone(), None);
                assert_eq!(held(&server, now), before);
                None
            }
            _ => None,
        };
        match datagram {
            Some(datagram) => {
                server.handle_datagram(now, sender, &datagram);
                datagrams += 1;
            }
            None => now = advance(&mut server, now, pause(data)),
        }
        while let Some((_, sent)) = server.poll_transmit().or_else(|| server.poll_probe(Some)) {
            if let Message::Notify(notify) = Message::parse(&sent).unwrap() {
                nonce = notify.nonce;
            }
        }
    }
    assert_eq!(Outcome::VARIANTS.iter().map(|&it| server.count(it)).sum::<u64>(), datagrams);
    assert!(server.registrations(now, None, usize::MAX).len() >= server.sizes().0);
    assert!(server.subscriptions(None, usize::MAX).len() <= server.sizes().1);
    advance(&mut server, now, Duration::from_hours(15 * 24));
    assert_eq!((server.sizes(), server.disagreements(), server.next_deadline()), ((1, 0), 0, None));
}

fn held(server: &MapServer, now: Instant) -> Vec<(MappingKey, Option<(String, IpAddr)>)> {
    let all = server.registrations(now, None, usize::MAX);
    all.into_iter().map(|it| (it.mapping.key(), it.origin)).collect()
}

fn advance(server: &mut MapServer, mut now: Instant, time: Duration) -> Instant {
    let end = now + time;
    while let Some(deadline) = server.next_deadline().filter(|&deadline| deadline <= end) {
        now = now.max(deadline);
        server.handle_timeout(now);
    }
    end
}

/// A registration, requests for it, and its Map-Notify acknowledged.
pub fn seeds() -> Vec<Vec<u8>> {
    let requests = messages::requests();
    let seed = |([_, mut ack, register], requests): ([Vec<u8>; 3], &[Vec<u8>])| {
        ack[0] = 0x50;
        let asking = requests[2..].iter().flat_map(|request| step(RAW, request)).collect();
        let again = step(SIGNED | 0x40, &register);
        [
            step(SIGNED, &register),
            asking,
            step(ACKNOWLEDGE, &ack),
            step(WAIT, &[60]),
            again,
            step(RESTART, &[0]),
            step(RELOAD, &[0]),
        ]
        .concat()
    };
    messages::statements().into_iter().zip(requests.chunks(4).cycle()).map(seed).collect()
}
