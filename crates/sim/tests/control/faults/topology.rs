//! A network drawn from a seed, what is broken in it, and which paths that leaves.
//!
//! ```text
//! ITR --+- 2 gateways -+- (RTR, RTR) -+-- B1 --+-- site B: fixed prefixes on the link `site`,
//! PITR -+              |              +-- B2 --+   moving ones behind a gateway on `annex`
//!              2 Map-Servers          +-- C ------ site C, where the moving ones can go
//! ```

use std::collections::BTreeSet;
use std::time::Duration;

use locus_wire::NegativeAction;
use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::fixtures::SECOND;

pub(super) const ITR: &str = "192.0.2.1";
pub(super) const PITR: &str = "192.0.2.5";
pub(super) const B1: &str = "192.0.2.2";
pub(super) const B2: &str = "192.0.2.3";
pub(super) const C: &str = "192.0.2.4";
pub(super) const RTRS: [&str; 2] = ["192.0.2.10", "192.0.2.11"];
pub(super) const SERVERS: [&str; 2] = ["192.0.2.100", "192.0.2.101"];
/// One on each uplink.
pub(super) const GATEWAYS: [&str; 2] = ["192.0.2.254", "198.51.100.254"];
pub(super) const SITE_GATEWAYS: [&str; 2] = ["10.9.0.254", "fd00:9::fe"];

const MOVING: [&str; 2] = ["10.2.5.0/24", "fd00:2:5::/64"];

/// A host of the fixed prefix, and one of each moving prefix.
pub(super) const HOSTS: [&str; 3] = ["10.2.0.2", "10.2.5.2", "fd00:2:5::2"];

/// One thing that is broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fault {
    /// A link of a router.
    Link(&'static str, &'static str),
    /// A router or a Map-Server, from which nothing is heard.
    Silent(&'static str),
    /// One of a router's gateways into the underlay.
    Gateway(&'static str, &'static str),
    /// The gateway of an ETR behind which the moving prefixes are.
    SiteGateway(&'static str),
}

#[derive(Clone, Debug)]
pub(super) struct Topology {
    pub(super) probe_interval: Option<Duration>,
    /// Whether the ETRs pass for another make, which has no versions and sends no SMRs.
    pub(super) are_foreign: bool,
    /// What a Map-Server says of a prefix that nobody has, if not Natively-Forward.
    pub(super) negative: Option<NegativeAction>,
    /// Whether site B's fixed prefixes cover the moving ones.
    pub(super) has_cover: bool,
    /// Whether routers reach each other through gateways, from loopbacks, and are not neighbours.
    pub(super) is_routed: bool,
    pub(super) has_rtrs: bool,
    version: Option<u16>,
    proxy_reply: bool,
    subscribes: bool,
    /// The ETRs that have the moving prefixes.
    holders: &'static [&'static str],
    pub(super) faults: BTreeSet<Fault>,
}

impl Topology {
    pub(super) fn new(random: &mut StdRng) -> Self {
        use NegativeAction::*;
        let intervals = [None, Some(SECOND * 9 / 10), Some(2 * SECOND), Some(3 * SECOND)];
        let actions = [NoAction, SendRequest, Drop, PolicyDenied, AuthFailure];
        let (are_foreign, proxy_reply) = (random.random_bool(0.4), random.random());
        Self {
            probe_interval: *intervals.choose(random).unwrap(),
            negative: actions.choose(random).copied().filter(|_| random.random_bool(0.8)),
            has_cover: random.random_bool(0.3),
            is_routed: random.random(),
            has_rtrs: random.random_bool(0.3),
            version: (!are_foreign && random.random()).then(|| random.random_range(1..4000)),
            subscribes: proxy_reply && random.random_bool(0.3),
            holders: &[B1, B2],
            faults: BTreeSet::new(),
            are_foreign,
            proxy_reply,
        }
    }

    pub(super) fn routers(&self) -> Vec<&'static str> {
        [B1, B2, C, ITR, PITR]
            .into_iter()
            .chain(RTRS.into_iter().filter(|_| self.has_rtrs))
            .collect()
    }

    pub(super) fn holders(&self) -> &'static [&'static str] {
        self.holders
    }

    pub(super) fn set_holders(&mut self, holders: &'static [&'static str]) {
        (self.holders, self.version) = (holders, self.version.map(|version| version + 1));
    }

    /// The ETRs through which a packet can reach a host now.
    pub(super) fn ways_to(&self, host: &str) -> Vec<&'static str> {
        let (etrs, link) =
            if host == HOSTS[0] { (&[B1, B2][..], "site") } else { (self.holders, "annex") };
        let works = |&etr: &&'static str| {
            let gateway = (link == "annex").then_some(Fault::SiteGateway(etr));
            let mut needed =
                [Fault::Silent(etr), Fault::Link(etr, link)].into_iter().chain(gateway);
            needed.all(|fault| !self.faults.contains(&fault))
        };
        // One fault leaves every router an uplink, a gateway and one of the two RTRs.
        etrs.iter().copied().filter(works).collect()
    }

    pub(super) fn server_config(&self) -> String {
        let proxy_reply = self.proxy_reply;
        format!(
            "sites:
  - {{name: a, key: key, prefixes: [10.1.0.0/16, 'fd00:1::/64']}}
  - {{name: b, key: key, prefixes: [10.2.0.0/16, 'fd00:2::/32', 10.4.0.0/24], more_specifics: true, proxy_reply: {proxy_reply}}}
subscribers: [{{rlocs: 192.0.2.0/24, key: news}}]"
        )
    }

    pub(super) fn router_config(&self, rloc: &str) -> String {
        let (roles, rest) = match rloc {
            ITR => ("itr", ITR_SITE.into()),
            PITR => ("pitr", "proxy: {destinations: [10.2.0.0/16, 'fd00:2::/32']}\nroutes:".into()),
            B1 | B2 | C => ("etr", self.site(rloc)),
            _ => ("rtr", "routes:".into()),
        };
        let (core, loopbacks) = match self.is_routed {
            true => ("192.0.2.253/30", rloc),
            false => (&*format!("{rloc}/24"), ""),
        };
        let probing = self
            .probe_interval
            .map_or("probing: false".into(), |it| format!("probe_interval: {it:?}"));
        // Without probes and SMRs, nothing but asking again can show a change.
        let recheck = if self.are_foreign && self.probe_interval.is_none() {
            "recheck_interval: 1s"
        } else {
            ""
        };
        let ([first, second], [near, far]) = (SERVERS, GATEWAYS);
        let servers =
            format!("servers: [{{address: {first}, key: key}}, {{address: {second}, key: key}}]");
        format!(
            "roles: [{roles}]
loopbacks: [{loopbacks}]
reachability: {{{probing}}}
map_cache: {{{recheck}}}
mapping_system:
  resolvers: [{first}, {second}]
  {}
  {}
interfaces:
  - {{name: core, side: core, device: net_null0, addresses: {core}}}
  - {{name: spare, side: core, device: net_null1, addresses: 198.51.100.253/30}}
{rest}
  - {{prefix: 0.0.0.0/0, via: [{near}, {far}]}}",
            if roles == "etr" { &servers } else { "" },
            if self.subscribes { "subscribe: {key: news}" } else { "" },
        )
    }

    /// An ETR keeps its routes to the moving prefixes, wherever they are.
    fn site(&self, rloc: &str) -> String {
        let (etrs, fixed): (&[_], &[_]) = match (rloc, self.has_cover) {
            (C, _) => (&[C], &["10.4.0.0/24"]),
            (_, false) => (&[B1, B2], &["10.2.0.0/24"]),
            (_, true) => (&[B1, B2], &["10.2.0.0/16", "fd00:2::/32"]),
        };
        let locator = |(at, etr): (usize, &&str)| match self.has_rtrs && rloc != C {
            true => format!("{{path: [{}, {etr}]}}", RTRS[at]),
            false => format!("{{rloc: {etr}}}"),
        };
        let locators = Vec::from_iter(etrs.iter().enumerate().map(locator)).join(", ");
        let version = self.version.map(|it| format!("version: {it}, ")).unwrap_or_default();
        let moving = MOVING.iter().filter(|_| self.holders.contains(&rloc));
        let entry = |eid| format!("  - {{eid: '{eid}', {version}locators: [{locators}]}}\n");
        let database: String = fixed.iter().chain(moving).map(entry).collect();
        let ([moving_4, moving_6], [gateway_4, gateway_6]) = (MOVING, SITE_GATEWAYS);
        format!(
            "  - {{name: site, side: site, device: net_null2, addresses: 10.2.0.1/24}}
  - {{name: annex, side: site, device: net_null3, addresses: [10.9.0.1/24, 'fd00:9::1/64']}}
database:
{database}routes:
  - {{prefix: {moving_4}, via: {gateway_4}, instance: 0}}
  - {{prefix: '{moving_6}', via: '{gateway_6}', instance: 0}}"
        )
    }
}

const ITR_SITE: &str =
    "  - {name: site, side: site, device: net_null2, addresses: [10.1.0.1/16, 'fd00:1::1/64']}
database:
  - {eid: 10.1.0.0/16, locators: {rloc: 192.0.2.1}}
  - {eid: 'fd00:1::/64', locators: {rloc: 192.0.2.1}}
routes:";
