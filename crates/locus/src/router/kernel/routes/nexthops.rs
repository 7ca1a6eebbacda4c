//! The kernel's nexthop objects, and the gateways that a route leads to.

use std::collections::HashMap;

use locus_control::Station;
use locus_forward::InterfaceId;

use super::route::{Hop, Kind, Route};

/// The weights of a route's gateways are scaled down to add up to about this.
const MOST_SHARES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Nexthop {
    Single(Hop),
    Blackhole,
    /// The ID and the weight of each member.
    Group(Vec<(u32, u32)>),
}

#[derive(Default)]
pub(super) struct Nexthops {
    /// The router's interfaces, by the indexes of their TAPs.
    taps: HashMap<u32, InterfaceId>,
    objects: HashMap<u32, Nexthop>,
}

impl Nexthops {
    /// Returns whether they are others than before.
    pub(super) fn set_taps(&mut self, taps: HashMap<u32, InterfaceId>) -> bool {
        std::mem::replace(&mut self.taps, taps) != self.taps
    }

    pub(super) fn get(&self, id: u32) -> Option<&Nexthop> {
        self.objects.get(&id)
    }

    pub(super) fn is_blackhole(&self, id: u32) -> bool {
        let is_one = |id| self.get(id) == Some(&Nexthop::Blackhole);
        match self.get(id) {
            Some(Nexthop::Group(members)) => members.iter().any(|&(id, _)| is_one(id)),
            _ => is_one(id),
        }
    }

    pub(super) fn ids(&self) -> impl Iterator<Item = u32> {
        self.objects.keys().copied()
    }

    /// Adds, replaces or removes an object. Returns its ID, and those of the groups that change with it.
    pub(super) fn set(&mut self, id: u32, nexthop: Option<Nexthop>) -> Vec<u32> {
        let is_removed = nexthop.is_none();
        let old = match nexthop {
            Some(nexthop) => self.objects.insert(id, nexthop),
            None => self.objects.remove(&id),
        };
        let mut changed = vec![id];
        // Groups do not nest.
        if matches!(old, Some(Nexthop::Single(_) | Nexthop::Blackhole)) {
            self.objects.retain(|&group, nexthop| {
                let Nexthop::Group(members) = nexthop else { return true };
                changed.extend(members.iter().any(|it| it.0 == id).then_some(group));
                members.retain(|it| it.0 != id || !is_removed);
                !members.is_empty()
            });
        }
        changed
    }

    /// The gateways of a route if the router can use it. One that discards has none.
    pub(super) fn gateways(&self, route: &Route) -> Option<Vec<Station>> {
        let members = match route.nexthop {
            None => &[][..],
            Some(id) => match self.get(id)? {
                Nexthop::Group(members) => &members[..],
                _ => &[(id, 1)],
            },
        };
        let mut hops = Vec::from_iter(route.hops.iter().map(|hop| (hop, hop.weight)));
        for &(id, weight) in members {
            match self.get(id) {
                Some(Nexthop::Single(hop)) => hops.push((hop, weight)),
                Some(Nexthop::Blackhole) => return Some(Vec::new()),
                _ => {}
            }
        }
        let live = hops.into_iter().filter(|(hop, _)| !hop.is_dead);
        let gateways = Vec::from_iter(
            live.filter_map(|(hop, weight)| Some((self.station(hop)?, weight as usize))),
        );
        match route.kind {
            Kind::Unicast if !gateways.is_empty() => Some(shares(gateways)),
            Kind::Discard => Some(Vec::new()),
            _ => None,
        }
    }

    fn station(&self, hop: &Hop) -> Option<Station> {
        Some((*self.taps.get(&hop.link)?, hop.gateway.filter(|_| hop.encapsulation.is_empty())?))
    }
}

/// Lists each gateway in proportion to its weight.
fn shares(mut gateways: Vec<(Station, usize)>) -> Vec<Station> {
    gateways.sort();
    let (total, is_even) = (
        gateways.iter().map(|it| it.1).sum::<usize>(),
        gateways.iter().all(|it| it.1 == gateways[0].1),
    );
    let count =
        |weight: usize| if is_even { 1 } else { (weight * total.min(MOST_SHARES)).div_ceil(total) };
    gateways
        .iter()
        .flat_map(|&(gateway, weight)| std::iter::repeat_n(gateway, count(weight)))
        .collect()
}
