//! A copy of one of the kernel's routing tables, and which of its prefixes the router has yet to hear of.
//!
//! It also has the routes that the router cannot use, since a notice does not say which route a new
//! one replaces.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use ipnet::IpNet;
use locus_control::{RouteChange, Station};
use locus_forward::{InterfaceId, Scope};

use super::message::Change;
use super::nexthops::{Nexthop, Nexthops};
use super::prefix_routes::PrefixRoutes;
use super::route::{Family, Route};

#[derive(Default)]
pub(super) struct Table {
    prefixes: BTreeMap<IpNet, PrefixRoutes>,
    shared: SharedRoutes,
    nexthops: Nexthops,
    /// Each nexthop object with each prefix that has a route through it.
    users: BTreeSet<(u32, IpNet)>,
    /// The number of the latest dump of each family.
    dumps: [u64; 2],
    changed: BTreeSet<IpNet>,
    /// Those that turned out to have no route. They go last, so that no address meets a gap.
    gone: BTreeSet<IpNet>,
}

impl Table {
    pub(super) fn set_taps(&mut self, taps: HashMap<u32, InterfaceId>) {
        if self.nexthops.set_taps(taps) {
            self.changed.extend(self.prefixes.keys());
        }
    }

    pub(super) fn nexthops(&self) -> &Nexthops {
        &self.nexthops
    }

    pub(super) fn routes_to(&self, prefix: IpNet) -> impl Iterator<Item = &Route> {
        self.prefixes.get(&prefix).into_iter().flat_map(PrefixRoutes::iter)
    }

    /// Takes a notice.
    pub(super) fn change(&mut self, prefix: IpNet, change: Change, route: Route) {
        let family = Family::of(prefix.addr());
        let dump = self.dumps[family as usize];
        self.edit(prefix, |routes, shared| match change {
            Change::Remove => routes.remove(family, &route, |rest| shared.share(rest)),
            _ => routes.add(family, change, shared.share(route), dump),
        });
    }

    pub(super) fn set_nexthop(&mut self, id: u32, nexthop: Option<Nexthop>) {
        if self.nexthops.get(id) == nexthop.as_ref() && nexthop.is_some() {
            return;
        }
        for id in self.nexthops.set(id, nexthop) {
            let users = self.users.range((id, IpNet::default())..).take_while(|it| it.0 == id);
            for prefix in Vec::from_iter(users.map(|&(_, prefix)| prefix)) {
                self.changed.insert(prefix);
                if self.nexthops.get(id).is_none() {
                    self.edit(prefix, |routes, _| routes.remove_through(id));
                }
            }
        }
    }

    pub(super) fn start_dump(&mut self, family: Family) {
        self.dumps[family as usize] += 1;
    }

    /// Takes a route of the dump, which lists those of one prefix together.
    pub(super) fn confirm(&mut self, prefix: IpNet, route: Route, is_first: bool) {
        let family = Family::of(prefix.addr());
        let dump = self.dumps[family as usize];
        self.edit(prefix, |routes, shared| {
            routes.confirm(family, shared.share(route), dump, is_first);
        });
    }

    /// Removes the routes that neither the dump nor a notice since its start has named.
    pub(super) fn finish_dump(&mut self, family: Family, may_be_skipped: impl Fn(IpNet) -> bool) {
        let dump = self.dumps[family as usize];
        let unconfirmed = self.prefixes.iter().filter(|&(&prefix, routes)| {
            Family::of(prefix.addr()) == family
                && !routes.is_confirmed(dump)
                && !may_be_skipped(prefix)
        });
        for prefix in Vec::from_iter(unconfirmed.map(|(&prefix, _)| prefix)) {
            self.edit(prefix, |routes, _| routes.remove_unconfirmed(family, dump));
        }
    }

    pub(super) fn has_changes(&self) -> bool {
        !self.changed.is_empty() || !self.gone.is_empty()
    }

    /// The next change that the router has not been told of.
    pub(super) fn pop_change(&mut self) -> Option<RouteChange> {
        while let Some(prefix) = self.changed.pop_first() {
            match self.gateways(prefix) {
                None => self.gone.insert(prefix),
                gateways => return Some(((Scope::Underlay, prefix), gateways)),
            };
        }
        self.gone.pop_first().map(|prefix| ((Scope::Underlay, prefix), self.gateways(prefix)))
    }

    fn gateways(&self, prefix: IpNet) -> Option<Vec<Station>> {
        best(self.prefixes.get(&prefix)?, &self.nexthops)
    }

    fn edit(&mut self, prefix: IpNet, edit: impl FnOnce(&mut PrefixRoutes, &mut SharedRoutes)) {
        let routes = self.prefixes.entry(prefix).or_default();
        let before = best(routes, &self.nexthops);
        for id in routes.iter().filter_map(|route| route.nexthop) {
            self.users.remove(&(id, prefix));
        }
        edit(routes, &mut self.shared);
        self.users.extend(routes.iter().filter_map(|route| Some((route.nexthop?, prefix))));
        if best(routes, &self.nexthops) != before {
            self.changed.insert(prefix);
        }
        if routes.is_empty() {
            self.prefixes.remove(&prefix);
        }
    }
}

/// The gateways of the first route that the router can use.
fn best(routes: &PrefixRoutes, nexthops: &Nexthops) -> Option<Vec<Station>> {
    routes.iter().find_map(|route| nexthops.gateways(route))
}

/// One copy of each route, of which even the Internet's table has few.
#[derive(Default)]
struct SharedRoutes(HashSet<Arc<Route>>);

impl SharedRoutes {
    fn share(&mut self, route: Route) -> Arc<Route> {
        if let Some(shared) = self.0.get(&route) {
            return Arc::clone(shared);
        }
        // Sweeping only a full set, and leaving it half empty, keeps the cost of an insertion constant.
        if self.0.len() == self.0.capacity() {
            self.0.retain(|it| Arc::strong_count(it) > 1);
            self.0.reserve(self.0.len());
        }
        let shared = Arc::new(route);
        self.0.insert(Arc::clone(&shared));
        shared
    }
}
