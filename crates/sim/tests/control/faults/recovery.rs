//! After one failure or move, traffic that has a working path is on it within 3 probe intervals, or
//! 5 seconds where nothing probes. All traffic goes one way, so no ETR knows its senders.

use std::ops::Range;
use std::time::Duration;

use locus_sim::{Ip, Network, Rewrite, address};
use locus_wire::control::Message;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::topology::*;
use crate::fixtures::{MOMENT, SECOND};

const UNPROBED: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(400);
/// From each sender to each host.
const FLOWS: u16 = 4;

struct Run {
    seed: u64,
    network: Network,
    random: StdRng,
    topology: Topology,
    /// What has happened so far, for the report of a failure.
    story: Vec<String>,
}

impl Run {
    fn new(seed: u64) -> Self {
        let (mut network, mut random) = (Network::new(seed), StdRng::seed_from_u64(seed));
        let topology = Topology::new(&mut random);
        let Topology { are_foreign, negative, .. } = topology;
        network.rewrite = Box::new(move |from, message| match (message, negative) {
            (Message::Request(request), _) if request.is_smr && are_foreign => {
                let is_etr = [B1, B2, C].map(address).contains(&from);
                if is_etr { Rewrite::Lose } else { Rewrite::Keep }
            }
            (Message::Reply(mut reply), Some(action)) if !reply.is_probe => {
                let denials = reply.records.iter_mut().filter(|it| it.mapping.locators.is_empty());
                denials.for_each(|it| (it.mapping.action, it.mapping.ttl) = (action, 900 * SECOND));
                Rewrite::Replace(reply.to_bytes())
            }
            _ => Rewrite::Keep,
        });
        SERVERS.iter().for_each(|at| network.start_server(at, &topology.server_config()));
        topology.routers().iter().for_each(|it| network.start_router(&topology.router_config(it)));
        network.run(MOMENT);
        Self { seed, network, random, topology, story: Vec::new() }
    }

    /// Sends a packet of each flow, and returns those that have a path and have not arrived by it.
    fn send(&mut self) -> Vec<String> {
        let (mut flows, first_port) = (Vec::new(), self.seed as u16 * FLOWS);
        for (sender, link, sources) in [
            (ITR, "site", ["10.1.0.2", "fd00:1::2"]),
            (PITR, "core", ["203.0.113.9", "2001:db8::9"]),
        ] {
            let packet = |host: &str, flow| {
                Ip::udp(sources[usize::from(host.contains(':'))], host).flow(first_port + flow)
            };
            let burst = HOSTS.map(|host| Vec::from_iter((0..FLOWS).map(|flow| packet(host, flow))));
            let link = if self.network.router(sender).is_up(link) { link } else { "spare" };
            self.network.act(sender, |router| router.receive_all(link, burst.iter().flatten()));
            flows.extend(
                HOSTS.into_iter().zip(burst).map(|(host, packets)| (sender, host, packets)),
            );
        }
        self.network.run(MOMENT);
        self.network.carried.clear();
        self.network.delivered.clear();
        let (arrived, mut lost) = (std::mem::take(&mut self.network.on_links), Vec::new());
        for (sender, host, packets) in flows {
            let ways = self.topology.ways_to(host);
            let has_arrived = |packet: &Ip| {
                let ends = |packet: &Ip| packet.udp_parts().map(|(from, to, _)| (from, to));
                let mut copies = arrived.iter().filter(|it| ends(&it.packet) == ends(packet));
                copies.any(|it| ways.iter().any(|&etr| address(etr) == it.router))
            };
            if !ways.is_empty() && !packets.iter().all(has_arrived) {
                lost.push(format!("{sender} to {host}"));
            }
        }
        lost
    }

    fn keep_sending(&mut self, time: Duration) {
        let end = self.network.now() + time;
        while self.network.now() + MOMENT <= end {
            self.send();
            self.network.run((end - self.network.now()).min(TICK - MOMENT));
        }
        self.network.run(end - self.network.now());
    }

    /// Fails unless all traffic is on a path after `allowed`, and stays there.
    fn expect_recovery(&mut self, what: String, allowed: Duration) {
        self.story.push(what);
        self.keep_sending(allowed);
        for late in 0..3 {
            let lost = self.send();
            let Self { seed, story, topology, .. } = self;
            assert!(
                lost.is_empty(),
                "seed {seed}, tick {late}: {lost:?} after {story:?} in {topology:?}"
            );
            self.network.run(TICK);
        }
    }

    fn three_intervals(&self) -> Duration {
        self.topology.probe_interval.map_or(UNPROBED, |interval| 3 * interval)
    }

    fn set(&mut self, fault: Fault, is_broken: bool) {
        let faults = &mut self.topology.faults;
        if is_broken {
            faults.insert(fault)
        } else {
            faults.remove(&fault)
        };
        let mut silence = |router, neighbor: &str| {
            let silent = &mut self.network.router(router).silent;
            if is_broken {
                silent.insert(address(neighbor))
            } else {
                silent.remove(&address(neighbor))
            };
        };
        match fault {
            Fault::Link(router, link) => {
                self.network.act(router, |it| it.set_link(link, !is_broken))
            }
            Fault::Gateway(router, gateway) => silence(router, gateway),
            Fault::SiteGateway(etr) => {
                SITE_GATEWAYS.iter().for_each(|gateway| silence(etr, gateway))
            }
            Fault::Silent(node) => {
                self.topology.routers().into_iter().for_each(|router| silence(router, node));
                self.network.cut_off.clear();
                self.network.cut_off.extend(is_broken.then(|| address(node)));
            }
        }
    }

    /// A fault that something can notice, and the time that traffic has to find another way.
    fn draw_fault(&mut self) -> (Fault, Duration) {
        let (routers, Topology { is_routed, has_rtrs, probe_interval, .. }) =
            (self.topology.routers(), self.topology.clone());
        let mut one_of = |all: &[&'static str]| *all.choose(&mut self.random).unwrap();
        let (etr, router) = (one_of(&[B1, B2, B1, B2, C]), one_of(&routers));
        let (probed, unprobed) = (probe_interval.map_or(UNPROBED, |it| 3 * it), UNPROBED);
        let can_tell_silence = probe_interval.is_some() || !is_routed;
        let faults = [
            (true, Fault::Link(etr, "site"), probed),
            (true, Fault::Link(etr, "annex"), probed),
            (true, Fault::SiteGateway(etr), probed.max(unprobed)),
            (true, Fault::Silent(one_of(&SERVERS)), Duration::ZERO),
            (can_tell_silence, Fault::Silent(etr), probed),
            (can_tell_silence && has_rtrs, Fault::Silent(one_of(&RTRS)), probed),
            (is_routed, Fault::Link(router, one_of(&["core", "spare"])), Duration::ZERO),
            (is_routed, Fault::Gateway(router, one_of(&GATEWAYS)), unprobed),
        ];
        let possible = Vec::from_iter(faults.into_iter().filter(|&(is_possible, ..)| is_possible));
        possible.choose(&mut self.random).map(|&(_, fault, allowed)| (fault, allowed)).unwrap()
    }

    fn break_and_mend(&mut self) {
        let (fault, allowed) = self.draw_fault();
        self.set(fault, true);
        self.expect_recovery(format!("{fault:?}"), allowed);
        match fault {
            Fault::Silent(node) if SERVERS.contains(&node) => self.restart_senders(UNPROBED),
            // Their lookups have to get past it, and then their probes to find it out.
            Fault::Silent(_) | Fault::Link(_, "site" | "annex") => {
                self.restart_senders(allowed + MOMENT)
            }
            _ => {}
        }
        self.set(fault, false);
        self.expect_recovery(format!("the end of {fault:?}"), self.three_intervals().max(UNPROBED));
    }

    fn restart_servers(&mut self) {
        for server in SERVERS {
            self.network.restart_server_with_state(server, &self.topology.server_config());
        }
        self.restart_senders(SECOND);
    }

    /// They forget their mappings, and so depend on the mapping system as it is now.
    fn restart_senders(&mut self, allowed: Duration) {
        for sender in [ITR, PITR] {
            let silent = self.network.router(sender).silent.clone();
            self.network.restart_router(sender, &self.topology.router_config(sender));
            self.network.router(sender).silent = silent;
        }
        self.expect_recovery("a restart of the senders".into(), allowed);
    }

    fn give_prefixes_to(&mut self, holders: &'static [&'static str]) {
        self.topology.set_holders(holders);
        let mut etrs = [B1, B2, C];
        etrs.rotate_left(self.random.random_range(0..3));
        for etr in etrs {
            let config = self.topology.router_config(etr);
            self.network.act(etr, |router| router.reload(&config).unwrap());
        }
    }

    /// Moves the prefixes to the other site, at once or after a time in which nobody has them.
    fn move_prefixes(&mut self) {
        let to: &[_] = if self.topology.holders() == [C] { &[B1, B2] } else { &[C] };
        // Under a cover they would be the cover's meanwhile, and no mapping would be negative.
        let has_gap = !self.topology.has_cover && self.random.random();
        if has_gap {
            self.give_prefixes_to(&[]);
            let gap = SECOND.mul_f64(self.random.random_range(0.0..12.0));
            self.expect_recovery(format!("a withdrawal for {gap:?}"), gap);
        }
        self.give_prefixes_to(to);
        let allowed = self.three_intervals().max(if has_gap { UNPROBED } else { Duration::ZERO });
        self.expect_recovery(format!("a move to {to:?}"), allowed);
    }

    fn play(mut self) {
        self.expect_recovery("the start".into(), SECOND);
        for _ in 0..3 {
            let pause = SECOND.mul_f64(self.random.random_range(1.0..4.0));
            self.keep_sending(pause);
            match self.random.random_range(0..12) {
                0 => self.restart_servers(),
                1..5 => self.move_prefixes(),
                _ => self.break_and_mend(),
            }
        }
    }
}

fn play(seeds: Range<u64>) {
    seeds.for_each(|seed| Run::new(seed).play());
}

#[test]
fn traffic_finds_a_working_path_in_time() {
    play(0..500);
}

#[test]
fn traffic_finds_a_working_path_in_time_with_other_seeds() {
    play(500..1000);
}
