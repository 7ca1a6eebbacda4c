//! Many faults at once, after which everything has to settle. Site A sends to 10.2.0.0/16 in two instances, which are sites B and C.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Range;

use locus_sim::{Impairment, Ip, Network, address};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::fixtures::*;

const C: &str = "192.0.2.3";
const RTRS: [&str; 2] = ["192.0.2.10", "192.0.2.11"];
const ROUTERS: [&str; 5] = [A, B, C, RTRS[0], RTRS[1]];
const SITES: &str = "sites:
  - {name: a, key: key-1, prefixes: [10.1.0.0/16, {eid: 10.1.0.0/16, instance: 1}]}
  - {name: b, key: key-2, prefixes: [10.2.0.0/16]}
  - {name: c, key: key-3, prefixes: [10.2.0.0/16], instance: 1}
subscribers: [{rlocs: 192.0.2.8/29, key: news}]";
/// What B's mapping changes between. Some are others backwards.
const LOCATORS: [&str; 7] = [
    "{rloc: 192.0.2.2}",
    "{rloc: 198.51.100.2}",
    "{path: [192.0.2.10, 192.0.2.2]}",
    "{path: [192.0.2.11, 198.51.100.2]}",
    "{path: [192.0.2.10, 192.0.2.11, 192.0.2.2]}",
    "{path: [192.0.2.11, 192.0.2.10, 192.0.2.2]}",
    "{path: [192.0.2.10, 192.0.2.2]}, {path: [192.0.2.11, 198.51.100.2], priority: 2}",
];
/// Where a packet enters, and the one link that it may leave on.
const FLOWS: [[(&str, &str); 2]; 4] = [
    [(A, "site"), (B, "site")],
    [(B, "site"), (A, "site")],
    [(A, "red"), (C, "site")],
    [(C, "site"), (A, "red")],
];

struct Run {
    seed: u64,
    network: Network,
    random: StdRng,
    version: u16,
    locators: &'static str,
    sent: u16,
    /// For each packet by its number, the routers that have put it in a tunnel.
    routers_passed: HashMap<u16, Vec<IpAddr>>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let (version, locators) =
            (random.random_range(4000..=4095), *LOCATORS.choose(&mut random).unwrap());
        let mut network = Network::new(seed);
        network.start_server(SERVER, SITES);
        let mut run = Self {
            seed,
            network,
            random,
            version,
            locators,
            sent: 0,
            routers_passed: HashMap::new(),
        };
        for rloc in ROUTERS {
            run.network.start_router(&run.config(rloc));
        }
        run
    }

    fn config(&self, rloc: &str) -> String {
        let red = "  - {name: red, side: site, instance: 1, device: net_null2, addresses: 10.1.0.1/16}\nroutes:";
        let subscription =
            if self.seed.is_multiple_of(2) { "  subscribe: {key: news}" } else { "" };
        let config = match rloc {
            A => site_a(4095).replace("routes:", red).replace(
                "database: [",
                "database: [{eid: 10.1.0.0/16, instance: 1, locators: {rloc: 192.0.2.1}}, ",
            ),
            B => site_b(self.version, self.locators).replace("version:", "ttl: 1m, version:"),
            C => xtr(3)
                .replace("10.3.", "10.2.")
                .replace("side: site", "side: site, instance: 1")
                .replace("{eid:", "{instance: 1, eid:"),
            rtr => {
                RTR.replace("192.0.2.10/", &format!("{rtr}/")).replace(
                    "reachability",
                    "routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}]\nreachability",
                ) + subscription
            }
        };
        config.replace("probing: false", "probing: true")
    }

    fn strike(&mut self) {
        let rloc = *ROUTERS.choose(&mut self.random).unwrap();
        match self.random.random_range(0..10) {
            0 => {
                let (loss, jitter) =
                    (self.random.random_range(0.0..0.5), SECOND.mul_f64(self.random.random()));
                self.network.impairment = Impairment { loss, duplication: 0.1, jitter };
            }
            1 => self
                .network
                .cut_off
                .extend([address([rloc, SERVER, SPARE].choose(&mut self.random).unwrap())]),
            2 | 3 => self.network.cut_off.clear(),
            4 | 5 => self.network.restart_router(rloc, &self.config(rloc)),
            6 => self.network.restart_server(SERVER, SITES),
            _ => {
                self.version = (self.version + self.random.random_range(0..40)) % 4095 + 1;
                self.locators = LOCATORS.choose(&mut self.random).unwrap();
                self.network.reload(B, &self.config(B));
            }
        }
    }

    /// Sends a packet of each flow, and lets two seconds pass. Returns how many have arrived.
    fn tick(&mut self) -> usize {
        for [(from, interface), _] in FLOWS {
            let packet = if from == A { to("10.2.0.2") } else { back() }.flow(self.sent);
            self.network.act(from, |router| router.receive(interface, &packet));
            self.sent += 1;
        }
        self.network.run(2 * SECOND);
        let (seed, number) = (self.seed, |packet: &Ip| Some(packet.udp_parts()?.0.port()));
        for packet in self.network.carried.drain(..).map(|it| it.packet) {
            let is_data = packet.udp_parts().is_some_and(|(_, to, _)| to.port() == 4341);
            if let Some(number) = is_data.then(|| number(&packet.tunnelled().inner)).flatten() {
                let passed = self.routers_passed.entry(number).or_default();
                assert!(!passed.contains(&packet.source), "seed {seed}: {passed:?} loops");
                passed.push(packet.source);
            }
        }
        let arrivals =
            self.network.on_links.drain(..).filter_map(|it| Some((number(&it.packet)?, it)));
        let checked = arrivals.inspect(|(number, it)| {
            let [_, (router, interface)] = FLOWS[usize::from(*number) % FLOWS.len()];
            assert_eq!((it.router, &*it.interface), (address(router), interface), "seed {seed}");
        });
        checked.count()
    }

    fn play(mut self) {
        for _ in 0..60 {
            if self.random.random_bool(0.4) {
                self.strike();
            }
            self.tick();
        }
        self.network.impairment = Impairment::default();
        self.network.cut_off.clear();
        // A registration, a negative answer and a pause in the requests may all have to run out in turn.
        for _ in 0..120 {
            self.tick();
        }
        let (seed, current) = (self.seed, self.network.router(B).database().remove(0).mapping);
        let drops = |run: &mut Self| ROUTERS.map(|rloc| run.network.drops(rloc));
        drops(&mut self);
        let arrived: usize = (0..10).map(|_| self.tick()).sum();
        assert_eq!(arrived, 10 * FLOWS.len(), "seed {seed}: {:?}", drops(&mut self));
        for rloc in [A, RTRS[0], RTRS[1]] {
            let cached = self
                .network
                .router(rloc)
                .map_cache()
                .into_iter()
                .find(|it| it.mapping.eid == current.eid);
            let expected = (current.version, current.clone().unmarked().locators);
            match cached {
                Some(it) => assert_eq!(
                    (it.mapping.version, it.mapping.locators),
                    expected,
                    "seed {seed} at {rloc}"
                ),
                None => assert_ne!(rloc, A, "seed {seed}"),
            }
        }
    }
}

fn play(seeds: Range<u64>) {
    seeds.for_each(|seed| Run::new(seed).play());
}

#[test]
fn nothing_loops_or_strays_and_every_cache_converges() {
    play(0..500);
}

#[test]
fn nothing_loops_or_strays_and_every_cache_converges_with_other_seeds() {
    play(500..1000);
}
