//! A million packets of each flood, at a control thread that cannot keep up with them.
//!
//! This is a program of its own, with one test at a time, because any thread that reads a table may free
//! what another has allocated.

use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use locus_forward::DropReason;
use locus_map_server::Outcome;
use locus_sim::{Carried, Flood, Ip, Network, address};
use locus_wire::control::Message;

const A: &str = "192.0.2.1";
const B: &str = "192.0.2.2";
const SERVER: &str = "192.0.2.100";
const STEP: Duration = Duration::from_millis(50);
/// More than a queue holds.
const EACH_STEP: u32 = 400;
/// The flood has three parts of so many steps, which are 45 seconds each.
const STEPS: u32 = 900;

fn xtr(site: u8, ttl: &str) -> String {
    format!(
        "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: net_null0, addresses: 10.{site}.0.1/16}}
  - {{name: core, side: core, device: net_null1, addresses: 192.0.2.{site}/24}}
routes: [{{prefix: 0.0.0.0/0, via: 192.0.2.254}}]
database: [{{eid: 10.{site}.0.0/16, version: 69, ttl: {ttl}, locators: [{{rloc: 192.0.2.{site}}}]}}]
reachability: {{probe_interval: 1s}}
mapping_system: {{resolvers: {SERVER}, servers: [{{address: {SERVER}, key: key-{site}}}]}}"
    )
}

/// Two sites that talk to each other. B's mapping has this TTL.
struct FloodedSites {
    network: Network,
    /// The most messages that have counted in one part.
    most_sent: usize,
}

impl FloodedSites {
    fn new(ttl: &str) -> Self {
        let mut network = Network::new(0);
        let site = |n| {
            format!("{{name: s{n}, key: key-{n}, prefixes: 10.{n}.0.0/16, more_specifics: true}}")
        };
        network.start_server(SERVER, &format!("sites: [{}, {}]", site(1), site(2)));
        [xtr(1, "24h"), xtr(2, ttl)].iter().for_each(|router| network.start_router(router));
        network.run(STEP);
        let mut sites = Self { network, most_sent: 0 };
        sites.exchange_traffic();
        sites.network.router(A).is_behind = true;
        sites
    }

    /// Sends a packet each way, lets a step pass, and returns how many of the two have arrived.
    fn exchange_traffic(&mut self) -> usize {
        let packets = [(A, Ip::udp("10.1.0.2", "10.2.0.2")), (B, Ip::udp("10.2.0.2", "10.1.0.2"))];
        packets.iter().for_each(|(rloc, packet)| self.network.send(rloc, packet));
        self.network.run(STEP);
        self.network.on_links.clear();
        let is_ours = |packet: &Ip| packets.iter().any(|(_, sent)| sent.source == packet.source);
        self.network.delivered.drain(..).filter(is_ours).count()
    }

    /// Runs `flood` at every step, just after the control thread's turn, so that all else meets a full
    /// queue. Then checks that nothing else has suffered, and that the last part took no more memory.
    fn run_flood(
        &mut self,
        mut flood: impl FnMut(&mut Network, u32),
        counts: impl Fn(&Carried) -> bool,
    ) {
        static ALONE: Mutex<()> = Mutex::new(());
        let _alone = ALONE.lock().unwrap_or_else(PoisonError::into_inner);
        let growths = [0, 1, 2].map(|part| {
            let mut sent = 0;
            let step = |step| {
                self.network.act(A, |router| router.catch_up());
                flood(&mut self.network, step * EACH_STEP);
                assert_eq!(self.exchange_traffic(), 2, "step {step}");
                sent += self.network.carried.drain(..).filter(&counts).count();
                locus_tables::reclaim();
            };
            let growth =
                allocation_counter::measure(|| (part * STEPS..(part + 1) * STEPS).for_each(step));
            self.most_sent = self.most_sent.max(sent);
            growth.bytes_current
        });
        assert!(growths[2] < 100_000 + growths[0].max(0) / 10, "{growths:?}");
        for rloc in [A, B] {
            let [peer] = self.network.router(rloc).locators()[..] else {
                panic!("it has one peer")
            };
            assert!(peer.is_up && peer.probes > 60 && peer.lost == 0, "{peer:?}");
        }
    }
}

/// Returns how many messages a second A has sent that `counts`, and what it has dropped.
fn flood(flood: Flood, counts: fn(&Message) -> bool) -> (usize, Vec<DropReason>) {
    // With a short TTL, A must get an answer while the flood lasts. Misses go on only while none comes.
    let mut sites = FloodedSites::new(if flood == Flood::Misses { "24h" } else { "1m" });
    sites.network.cut_off.extend((flood == Flood::Misses).then(|| address(SERVER)));
    let interface = if flood.is_from_site() { "site" } else { "core" };
    let mac = sites.network.router(A).mac(interface);
    let frames = |first| (first..first + EACH_STEP).map(move |it| flood.frame(it, mac).to_bytes());
    sites.run_flood(
        |network, first| network.act(A, |router| router.receive_frames(interface, frames(first))),
        |it| it.packet.source == address(A) && it.message().is_some_and(|it| counts(&it)),
    );
    let drops = sites.network.router(A).take_drops().into_iter().map(|(reason, _)| reason);
    (sites.most_sent / (STEP * STEPS).as_secs() as usize, drops.collect())
}

#[test]
fn misses_are_asked_about_at_the_request_rate() {
    let (rate, drops) = flood(Flood::Misses, |it| matches!(it, Message::Encapsulated(_)));
    assert!((900..=1003).contains(&rate) && drops.contains(&DropReason::ControlBusy), "{rate}");
}

#[test]
fn forged_versions_draw_a_thousand_smrs_a_second() {
    let (rate, _) = flood(Flood::Versions, |it| matches!(it, Message::Request(it) if it.is_smr));
    assert!((900..=1023).contains(&rate), "{rate}");
}

#[test]
fn smrs_draw_less_than_a_request_a_second() {
    let (rate, drops) = flood(Flood::Smrs, |it| matches!(it, Message::Encapsulated(_)));
    assert_eq!((rate, drops), (0, vec![DropReason::ControlBusy]));
}

#[test]
fn requests_and_probes_are_answered_as_far_as_the_control_thread_gets() {
    for kind in [Flood::Requests, Flood::Probes] {
        let (rate, drops) = flood(kind, |it| matches!(it, Message::Reply(_)));
        assert!(rate > 5000 && drops == [DropReason::ControlBusy], "{rate} {drops:?}");
    }
}

#[test]
fn arp_for_a_whole_subnet_costs_no_neighbor_that_is_in_use() {
    for kind in [Flood::Arp, Flood::Scan] {
        assert!(flood(kind, |_| false).1.contains(&DropReason::ControlBusy));
    }
}

#[test]
fn registrations_with_wrong_keys_change_nothing_and_get_no_answer() {
    let mut sites = FloodedSites::new("1m");
    let flood = |network: &mut Network, first| {
        for (source, message) in (first..first + EACH_STEP / 4).map(Flood::registration) {
            network.inject(&source.to_string(), SERVER, &message);
        }
    };
    sites.run_flood(flood, |it| ![A, B, SERVER].map(address).contains(&it.packet.destination));
    let server = sites.network.server(SERVER);
    assert_eq!(server.count(Outcome::Unauthenticated), u64::from(3 * STEPS * EACH_STEP / 4));
    assert_eq!((server.sizes().0, sites.most_sent), (2, 0));
}
