//! Which neighbours have to keep showing that they are alive, and which of those have fallen silent.
//!
//! That is worth a question each second only where traffic has somewhere else to go.

use std::net::IpAddr;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_forward::{Adjacency, Route, Scope};
use locus_wire::Rloc;

use super::Station;

#[derive(Default)]
pub(in crate::ip) struct NextHops {
    /// By scope and by whether the routes are for IPv4: each gateway, with how many routes have it.
    gateways: HashMap<(Scope, bool), HashMap<Station, usize>>,
    /// The RLOCs that have alternatives and are not probed, each with how often.
    rlocs: HashMap<IpAddr, usize>,
    /// Whether the sites have other ETRs, which makes even a single gateway one of several ways.
    has_other_etrs: bool,
    /// Whether the router is a PETR, whose senders may have others. That does the same for the underlay.
    is_petr: bool,
    silent: HashSet<Station>,
    /// What may have come to be watched since it was last taken.
    news: News,
}

#[derive(Default)]
struct News {
    has_gateways: bool,
    rlocs: Vec<IpAddr>,
}

fn station(neighbor: &Adjacency) -> Station {
    (neighbor.link.interface, neighbor.address)
}

/// Returns whether the key is new.
fn count_up<K: Eq + std::hash::Hash>(counts: &mut HashMap<K, usize>, key: K) -> bool {
    let count = counts.entry(key).or_default();
    *count += 1;
    *count == 1
}

fn count_down<K: Eq + std::hash::Hash>(counts: &mut HashMap<K, usize>, key: K) {
    if let Some(count @ 2..) = counts.remove(&key) {
        counts.insert(key, count - 1);
    }
}

impl NextHops {
    pub(super) fn new(is_petr: bool) -> Self {
        Self { is_petr, ..Self::default() }
    }

    pub(super) fn add_route(&mut self, (scope, prefix): (Scope, IpNet), route: &Route) {
        let gateways = self.gateways.entry((scope, prefix.addr().is_ipv4())).or_default();
        for gateway in route.gateways() {
            self.news.has_gateways |= count_up(gateways, station(gateway));
        }
    }

    pub(super) fn remove_route(&mut self, (scope, prefix): (Scope, IpNet), route: &Route) {
        if let Some(gateways) = self.gateways.get_mut(&(scope, prefix.addr().is_ipv4())) {
            route.gateways().iter().for_each(|gateway| count_down(gateways, station(gateway)));
        }
    }

    pub(in crate::ip) fn add_rloc(&mut self, rloc: Rloc) {
        self.news.rlocs.extend(count_up(&mut self.rlocs, rloc.0).then_some(rloc.0));
    }

    pub(in crate::ip) fn remove_rloc(&mut self, rloc: Rloc) {
        count_down(&mut self.rlocs, rloc.0);
    }

    pub(in crate::ip) fn set_other_etrs(&mut self, has_other_etrs: bool) {
        self.news.has_gateways |= has_other_etrs && !self.has_other_etrs;
        self.has_other_etrs = has_other_etrs;
    }

    fn groups(&self, scope: Scope) -> impl Iterator<Item = &HashMap<Station, usize>> {
        [true, false].into_iter().filter_map(move |is_ipv4| self.gateways.get(&(scope, is_ipv4)))
    }

    fn has_choice(&self, scope: Scope, gateways: &HashMap<Station, usize>) -> bool {
        gateways.len() > 1 || self.is_petr || self.has_other_etrs && scope != Scope::Underlay
    }

    pub(super) fn is_gateway(&self, scope: Scope, station: Station) -> bool {
        self.groups(scope).any(|gateways| gateways.contains_key(&station))
    }

    pub(super) fn is_watched(&self, scope: Scope, station: Station) -> bool {
        self.groups(scope).any(|it| it.contains_key(&station) && self.has_choice(scope, it))
            || scope == Scope::Underlay && self.rlocs.contains_key(&station.1)
    }

    pub(in crate::ip) fn has_news(&self) -> bool {
        self.news.has_gateways || !self.news.rlocs.is_empty()
    }

    /// Gateways and RLOCs among which are all that have come to be watched since the last call.
    pub(in crate::ip) fn take_news(&mut self) -> (Vec<Station>, Vec<IpAddr>) {
        let News { has_gateways, rlocs } = std::mem::take(&mut self.news);
        let groups = self.gateways.iter().filter(|_| has_gateways);
        let watched = groups.filter(|&(&(scope, _), it)| self.has_choice(scope, it));
        let mut gateways: Vec<_> = watched.flat_map(|(_, it)| it.keys().copied()).collect();
        gateways.sort();
        (gateways, rlocs)
    }

    pub(super) fn set_silent(&mut self, station: Station, is_silent: bool) {
        if is_silent {
            self.silent.insert(station)
        } else {
            self.silent.remove(&station)
        };
    }

    pub(in crate::ip) fn is_silent(&self, neighbor: &Adjacency) -> bool {
        self.has_silent() && self.silent.contains(&station(neighbor))
    }

    pub(super) fn has_silent(&self) -> bool {
        !self.silent.is_empty()
    }
}
