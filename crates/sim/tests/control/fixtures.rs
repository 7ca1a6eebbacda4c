//! Site `n` has 10.n.0.0/16 behind 192.0.2.n. The Map-Server is at 192.0.2.100.

use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::{Carried, Ip, LATENCY, Network, address, server_config};
use locus_wire::control::{Ecm, Key, MapReply, MapRequest, Message, Record};
use locus_wire::{EidPrefix, InstanceId, Rloc};

pub(crate) const A: &str = "192.0.2.1";
pub(crate) const B: &str = "192.0.2.2";
pub(crate) const SERVER: &str = "192.0.2.100";
/// Whoever the test plays.
pub(crate) const PEER: &str = "192.0.2.77";

pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const MINUTE: Duration = Duration::from_mins(1);
/// Enough for any exchange that needs no retry.
pub(crate) const MOMENT: Duration = Duration::from_millis(20);

pub(crate) const SITES: &str = "
sites:
  - {name: a, key: key-1, prefixes: [10.1.0.0/16]}
  - {name: b, key: key-2, prefixes: [10.2.0.0/16], more_specifics: true}
";

/// The xTR of a site, which probes nothing. Tests change it with `replace`.
pub(crate) fn xtr(site: u8) -> String {
    format!(
        "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, device: net_null0, addresses: 10.{site}.0.1/16}}
  - {{name: core, side: core, device: net_null1, addresses: [192.0.2.{site}/24, '2001:db8::{site}/64']}}
routes: [{{prefix: 0.0.0.0/0, via: 192.0.2.254}}]
database: [{{eid: 10.{site}.0.0/16, locators: [{{rloc: 192.0.2.{site}}}]}}]
reachability: {{probing: false}}
mapping_system:
  resolvers: [192.0.2.100]
  servers: [{{address: 192.0.2.100, key: key-{site}}}]
"
    )
}

/// Site B's second RLOC, on its link `spare`.
pub(crate) const SPARE: &str = "198.51.100.2";
/// Both of its RLOCs, with the second preferred.
pub(crate) const BOTH: &str = "{rloc: 192.0.2.2, priority: 2}, {rloc: 198.51.100.2}";

/// Site B with a second link, and with this version, or 0 for none, and these locators.
pub(crate) fn site_b(version: u16, locators: &str) -> String {
    let spare =
        "  - {name: spare, side: core, device: net_null2, addresses: 198.51.100.2/24}\nroutes:";
    let version = if version == 0 { String::new() } else { format!("version: {version}, ") };
    xtr(2)
        .replace("routes:", spare)
        .replace("locators: [{rloc: 192.0.2.2}]", &format!("{version}locators: [{locators}]"))
}

/// Site A with a version.
pub(crate) fn site_a(version: u16) -> String {
    xtr(1).replace("locators:", &format!("version: {version}, locators:"))
}

/// A LISP header with these versions.
pub(crate) fn versions(source: u16, destination: u16) -> [u8; 8] {
    (0x10 << 56 | u64::from(source) << 44 | u64::from(destination) << 32).to_be_bytes()
}

/// A packet from a host of site B to one of site A.
pub(crate) fn back() -> Ip {
    Ip::udp("10.2.0.2", "10.1.0.2")
}

/// An RTR at 192.0.2.10.
pub(crate) const RTR: &str = "
roles: [rtr]
interfaces: [{name: core, side: core, device: net_null0, addresses: 192.0.2.10/24}]
reachability: {probing: false}
mapping_system:
  resolvers: [192.0.2.100]
";

/// Routers and, unless its configuration is empty, a Map-Server, after they have found each other.
pub(crate) fn network(server: &str, routers: &[&str]) -> Network {
    let mut network = Network::new(0);
    if !server.is_empty() {
        network.start_server(SERVER, server);
    }
    routers.iter().for_each(|router| network.start_router(router));
    network.run(MOMENT);
    network
}

/// Site A alone, with these lines after its `mapping_system`. The test plays the rest.
pub(crate) fn lone_itr(more: &str) -> Network {
    network("", &[&(xtr(1) + more)])
}

pub(crate) fn eid(prefix: &str) -> EidPrefix {
    EidPrefix::new(InstanceId::DEFAULT, prefix.parse().unwrap_or_else(|_| address(prefix).into()))
}

pub(crate) fn key(settings: &str) -> Key {
    server_config(&format!("subscribers: [{{rlocs: [], {settings}}}]")).subscribers.remove(0).key
}

/// A mapping as the configuration writes it.
pub(crate) fn record(yaml: &str) -> Record {
    let mapping = server_config(&format!("static: [{yaml}]")).static_mappings.remove(0);
    Record { mapping, authoritative: true }
}

/// A mapping to one RLOC.
pub(crate) fn at(prefix: &str, rloc: &str, ttl: Duration) -> Record {
    let mut record = record(&format!("{{eid: '{prefix}', locators: [{{rloc: '{rloc}'}}]}}"));
    record.mapping.ttl = ttl;
    record
}

/// A packet from a host of site A.
pub(crate) fn to(destination: &str) -> Ip {
    Ip::udp("10.1.0.2", destination)
}

/// A request whose answer is to go to [`PEER`].
pub(crate) fn request(prefix: &str) -> MapRequest {
    MapRequest::new(7, eid(prefix), vec![Rloc(address(PEER))])
}

/// The shortest time between two of these.
pub(crate) fn shortest_gap<T>(events: &[(Carried, T)]) -> Duration {
    events.windows(2).map(|pair| pair[1].0.at - pair[0].0.at).min().unwrap()
}

/// Each record as `prefix locator locator` or `prefix action`.
pub(crate) fn outline(records: &[Record]) -> Vec<String> {
    let line = |Record { mapping, .. }: &Record| match &mapping.locators[..] {
        [] => format!("{} {}", mapping.eid.prefix, mapping.action),
        locators => locators.iter().fold(mapping.eid.prefix.to_string(), |line, locator| {
            format!("{line} {}{}", locator.target, if locator.reachable { "" } else { " (down)" })
        }),
    };
    records.iter().map(line).collect()
}

/// What tests do to a network.
pub(crate) trait Script {
    /// The messages so far that `pick` takes.
    fn messages<T>(&self, pick: impl Fn(Message) -> Option<T>) -> Vec<(Carried, T)>;
    /// The requests that a router has sent to resolvers.
    fn requests(&self, from: &str) -> Vec<(Carried, MapRequest)>;
    /// Answers A's latest request.
    fn answer(&mut self, records: &[Record]);
    /// Has A ask for a host, and answers.
    fn answer_miss(&mut self, host: &str, records: &[Record]);
    /// Sends a packet from site A, and returns the RLOC that A sends it to at once.
    fn next_hop(&mut self, packet: &Ip) -> Option<String>;
    /// Sends a request as [`PEER`], in an ECM unless it is a probe, and returns the answer.
    fn ask(&mut self, whom: &str, request: MapRequest) -> Option<MapReply>;
    /// The prefixes in a Map-Cache.
    fn cached(&mut self, rloc: &str) -> Vec<String>;
    /// A router's drops since the last call.
    fn drops(&mut self, rloc: &str) -> Vec<(DropReason, u64)>;
    /// Hands a router a packet in a tunnel, and says whether it went into the site.
    fn tunnel(&mut self, packet: &Ip, header: [u8; 8], from: &str, to: &str) -> bool;
    /// The LISP header of the last data packet from an RLOC.
    fn last_header(&self, from: &str) -> [u8; 8];
    /// The SMRs so far to an RLOC.
    fn smrs(&self, to: &str) -> Vec<(Carried, MapRequest)>;
    /// Has a router take another configuration's database.
    fn reload(&mut self, rloc: &str, yaml: &str);
    /// Sends a packet from A to B every 100 ms, and if `both_ways` one back. Returns how many were lost.
    fn exchange_traffic(&mut self, time: Duration, both_ways: bool) -> usize;
    /// The version of a router's first cached mapping.
    fn cached_version(&mut self, rloc: &str) -> u16;
}

impl Script for Network {
    fn messages<T>(&self, pick: impl Fn(Message) -> Option<T>) -> Vec<(Carried, T)> {
        let picked = |carried: &Carried| pick(carried.message()?).map(|it| (carried.clone(), it));
        self.carried.iter().filter_map(picked).collect()
    }

    fn requests(&self, from: &str) -> Vec<(Carried, MapRequest)> {
        let mut requests = self.messages(|message| match message {
            Message::Encapsulated(ecm) => Some(ecm.request),
            _ => None,
        });
        requests.retain(|(carried, _)| carried.packet.source == address(from));
        requests
    }

    fn answer(&mut self, records: &[Record]) {
        let nonce = self.requests(A).pop().expect("nothing was asked").1.nonce;
        self.inject(PEER, A, &MapReply::new(nonce, records.into()).to_bytes());
    }

    fn answer_miss(&mut self, host: &str, records: &[Record]) {
        assert_eq!(self.next_hop(&to(host)), None, "{host} is already known");
        self.answer(records);
    }

    fn next_hop(&mut self, packet: &Ip) -> Option<String> {
        let before = self.carried.len();
        self.send(A, packet);
        let data = self.carried[before..].iter().find(|carried| carried.message().is_none());
        data.map(|carried| carried.packet.destination.to_string())
    }

    fn ask(&mut self, whom: &str, request: MapRequest) -> Option<MapReply> {
        let before = self.carried.len();
        let bytes = match request.is_probe {
            true => request.to_bytes(),
            false => Ecm { reply_port: 4342, request }.to_bytes(),
        };
        self.inject(PEER, whom, &bytes);
        self.run(2 * LATENCY);
        self.carried[before..].iter().find_map(|carried| match carried.message()? {
            Message::Reply(reply) if carried.packet.destination == address(PEER) => Some(reply),
            _ => None,
        })
    }

    fn cached(&mut self, rloc: &str) -> Vec<String> {
        self.router(rloc)
            .map_cache()
            .iter()
            .map(|entry| entry.mapping.eid.prefix.to_string())
            .collect()
    }

    fn drops(&mut self, rloc: &str) -> Vec<(DropReason, u64)> {
        self.router(rloc).take_drops()
    }

    fn tunnel(&mut self, packet: &Ip, header: [u8; 8], from: &str, to: &str) -> bool {
        let before = self.delivered.len();
        self.act(to, |router| router.receive("core", &packet.tunnel_with(header, from, to)));
        self.delivered.len() > before
    }

    fn last_header(&self, from: &str) -> [u8; 8] {
        let is_it = |carried: &&Carried| {
            carried.packet.source == address(from) && carried.message().is_none()
        };
        self.carried.iter().rfind(is_it).expect("it has sent no data").packet.tunnelled().header
    }

    fn smrs(&self, to: &str) -> Vec<(Carried, MapRequest)> {
        let mut smrs = self.messages(|message| match message {
            Message::Request(request) if request.is_smr => Some(request),
            _ => None,
        });
        smrs.retain(|(carried, _)| carried.packet.destination == address(to));
        smrs
    }

    fn reload(&mut self, rloc: &str, yaml: &str) {
        self.act(rloc, |router| router.reload(yaml).unwrap());
    }

    fn exchange_traffic(&mut self, time: Duration, both_ways: bool) -> usize {
        let (rounds, before) = (time.as_millis() as usize / 100, self.delivered.len());
        for _ in 0..rounds {
            self.send(A, &to("10.2.0.2"));
            if both_ways {
                self.send(B, &back());
            }
            self.run(SECOND / 10);
        }
        let arrived = self.delivered[before..].iter().filter(|packet| packet.udp_parts().is_some());
        rounds * (1 + usize::from(both_ways)) - arrived.count()
    }

    fn cached_version(&mut self, rloc: &str) -> u16 {
        self.router(rloc).map_cache()[0].mapping.version.get()
    }
}
