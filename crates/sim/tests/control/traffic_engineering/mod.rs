//! LISP-TE, with the draft's own names for the routers.
//!
//! In a configuration, `$x` stands for the RLOC of `x`. A route is written as the names of the RLOCs
//! that a packet was sent to.

mod classes;
mod health;
mod hop_bits;
mod interworking;
mod multicast;
mod paths;
mod previous_hop;
mod recursion;
mod reoptimisation;
mod services;

use std::collections::BTreeMap;
use std::net::IpAddr;

use locus_forward::DropReason;
use locus_sim::{Ip, Network, address};

use crate::fixtures::*;

/// The routers, with the last part of their RLOCs. The first five are those of sites 1 to 5.
const NAMES: [(&str, u8); 15] = [
    ("itr", 1),
    ("etr", 2),
    ("etr_b", 3),
    ("etr_c", 4),
    ("etr_d", 5),
    ("x", 10),
    ("y", 11),
    ("q", 12),
    ("r", 13),
    ("x2", 14),
    ("y2", 15),
    ("q2", 16),
    ("r2", 17),
    ("a", 18),
    ("b", 19),
];

const PROBING: &str = "reachability: {probe_interval: 1s}\n";

fn number(name: &str) -> u8 {
    NAMES.iter().find(|(known, _)| *known == name).unwrap().1
}

fn rloc(name: &str) -> String {
    format!("192.0.2.{}", number(name))
}

fn name(rloc: IpAddr) -> String {
    let is_it = |name: &&str| rloc == address(&self::rloc(name));
    NAMES.map(|(name, _)| name).into_iter().find(is_it).map_or(rloc.to_string(), Into::into)
}

/// Replaces each `$name`.
fn expand(yaml: &str) -> String {
    let mut names = NAMES.map(|(name, _)| name);
    names.sort_by_key(|name| std::cmp::Reverse(name.len()));
    names.iter().fold(yaml.into(), |yaml, name| yaml.replace(&format!("${name}"), &rloc(name)))
}

/// Where the routers get their mappings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Source {
    Static,
    Learned,
}

const SOURCES: [Source; 2] = [Source::Static, Source::Learned];

/// A network that is yet to be started. Every ETR owns 10.2.0.0/16.
struct Plan {
    server: String,
    routers: BTreeMap<&'static str, String>,
}

impl Plan {
    /// The ITR, and every router that the mappings name.
    fn new(source: Source, mappings: &str) -> Self {
        let (server, lookup) = match source {
            Source::Static => (String::new(), format!("map_cache: {{static: [{mappings}]}}\n")),
            Source::Learned => (
                format!("static: [{mappings}]\n"),
                format!("mapping_system:\n  resolvers: [{SERVER}]\n"),
            ),
        };
        let words: Vec<_> = mappings.split(|it: char| " ,:[]{}\n".contains(it)).collect();
        let named =
            NAMES.iter().filter(|(it, _)| *it == "itr" || words.contains(&&*format!("${it}")));
        Self { server, routers: named.map(|&(name, _)| (name, router(name) + &lookup)).collect() }
    }

    /// One mapping, of 10.2.0.0/16.
    fn with_locators(source: Source, locators: &str) -> Self {
        Self::new(source, &format!("{{eid: 10.2.0.0/16, locators: [{locators}]}}"))
    }

    /// Appends to the configuration of one router.
    fn add(mut self, name: &str, lines: &str) -> Self {
        *self.routers.get_mut(name).unwrap() += &format!("{lines}\n");
        self
    }

    /// Changes it.
    fn edit(mut self, name: &str, old: &str, new: &str) -> Self {
        let yaml = self.routers.get_mut(name).unwrap();
        assert!(yaml.contains(old), "{name} has no {old}");
        *yaml = yaml.replace(old, new);
        self
    }

    fn start(self) -> Network {
        let routers: Vec<_> = self.routers.values().map(|yaml| expand(yaml)).collect();
        network(&expand(&self.server), &routers.iter().map(|it| &**it).collect::<Vec<_>>())
    }
}

fn router(name: &str) -> String {
    let number = number(name);
    let core = format!(
        "interfaces:
  - {{name: core, side: core, device: net_null0, addresses: [${name}/24, '2001:db8::{number}/64']}}\n"
    );
    if number >= 10 {
        return format!("roles: [rtr]\n{core}{PROBING}");
    }
    let site = number.min(2);
    format!(
        "roles: [itr, etr]
{core}  - {{name: site, side: site, device: net_null1, addresses: [10.{site}.0.1/16, 'fd00:{site}::1/64']}}
database:
  - {{eid: 10.{site}.0.0/16, locators: [{{rloc: ${name}}}]}}
  - {{eid: 'fd00:{site}::/64', locators: [{{rloc: ${name}}}]}}
{PROBING}"
    )
}

/// What tests of paths do to a network.
trait Paths {
    /// The route of what `action` sets off, with `delivered` at its end for each arrival in a site.
    fn trace(&mut self, action: impl FnOnce(&mut Self)) -> String;
    /// The route of a packet from the ITR's site.
    fn route(&mut self, packet: &Ip) -> String;
    /// The routes of 400 flows like a packet, each with its share in percent.
    fn shares(&mut self, packet: &Ip) -> Vec<(String, u16)>;
    /// The same without the shares.
    fn routes(&mut self, packet: &Ip) -> Vec<String>;
    /// Cuts a router off, for long enough that everyone has noticed.
    fn disconnect(&mut self, name: &str);
    /// Undoes that, and waits likewise.
    fn reconnect(&mut self, name: &str);
    /// The drops of a router since the last call.
    fn drops_at(&mut self, name: &str) -> Vec<(DropReason, u64)>;
    /// The data packets on the underlay since the last trace began.
    fn data(&self) -> Vec<Ip>;
}

impl Paths for Network {
    fn trace(&mut self, action: impl FnOnce(&mut Self)) -> String {
        self.carried.clear();
        self.delivered.clear();
        self.on_links.clear();
        action(self);
        self.run(5 * MOMENT);
        let hops = self.data().into_iter().map(|packet| name(packet.destination));
        let arrivals = self.delivered.iter().filter(|packet| packet.protocol == 17);
        hops.chain(arrivals.map(|_| "delivered".into())).collect::<Vec<_>>().join(" ")
    }

    fn route(&mut self, packet: &Ip) -> String {
        self.trace(|network| network.send(A, packet))
    }

    fn shares(&mut self, packet: &Ip) -> Vec<(String, u16)> {
        let mut counts = BTreeMap::<_, u16>::new();
        (0..400).for_each(|port| {
            *counts.entry(self.route(&packet.clone().flow(port))).or_default() += 1
        });
        counts.into_iter().map(|(route, count)| (route, count / 4)).collect()
    }

    fn routes(&mut self, packet: &Ip) -> Vec<String> {
        self.shares(packet).into_iter().map(|(route, _)| route).collect()
    }

    fn disconnect(&mut self, name: &str) {
        self.cut_off.insert(address(&rloc(name)));
        self.run(30 * SECOND);
    }

    fn reconnect(&mut self, name: &str) {
        self.cut_off.remove(&address(&rloc(name)));
        self.run(30 * SECOND);
    }

    fn drops_at(&mut self, name: &str) -> Vec<(DropReason, u64)> {
        self.drops(&rloc(name))
    }

    fn data(&self) -> Vec<Ip> {
        let data = self.carried.iter().filter(|carried| carried.message().is_none());
        data.map(|carried| carried.packet.clone()).collect()
    }
}

/// A packet from the ITR's site to the ETRs'.
fn packet() -> Ip {
    to("10.2.0.2")
}

/// Checks that flows take just these routes to their end, within 7 points of these shares.
#[track_caller]
fn assert_shares(network: &mut Network, packet: &Ip, expected: &[(&str, u16)]) {
    let shares = network.shares(packet);
    let is_near = |(route, share): &(&str, u16)| {
        let route = format!("{route} delivered");
        shares.iter().any(|found| found.0 == route && found.1.abs_diff(*share) <= 7)
    };
    assert!(shares.len() == expected.len() && expected.iter().all(is_near), "{shares:?}");
}
