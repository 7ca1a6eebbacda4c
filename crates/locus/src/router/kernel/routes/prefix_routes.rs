//! The routes to one prefix, and the kernel's rules for changing them.

use std::sync::Arc;

use super::message::Change;
use super::route::{Family, Route};

/// In the kernel's order, which is best first.
#[derive(Default)]
pub(super) struct PrefixRoutes(Vec<Entry>);

struct Entry {
    route: Arc<Route>,
    /// The dump that was the latest when the kernel last spoke of it.
    dump: u64,
}

impl PrefixRoutes {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Route> {
        self.0.iter().map(|entry| &*entry.route)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes a notice of anything but a removal.
    pub(super) fn add(&mut self, family: Family, change: Change, route: Arc<Route>, dump: u64) {
        if change == Change::Create {
            self.0.retain(|it| it.route.metric != route.metric);
        }
        let start = self.0.partition_point(|it| it.route.metric < route.metric);
        let end = self.0.partition_point(|it| it.route.metric <= route.metric);
        let same = (start..end).find(|&at| self.0[at].route.is_same(&route, family));
        // IPv6 replaces the first route of the same sort, if there is one.
        let is_of_sort = |&at: &usize| {
            family == Family::Ipv6 && self.0[at].route.has_gateway() == route.has_gateway()
        };
        let replaced = (start..end).find(is_of_sort).or((start..end).next());
        let (overwritten, entry) =
            (same.or(replaced.filter(|_| change == Change::Replace)), Entry { route, dump });
        match overwritten {
            Some(at) => self.0[at] = entry,
            None => self.insert(if change == Change::Prepend { start } else { end }, entry),
        }
    }

    /// `share` is for what is left of an IPv6 route that loses only some of its hops.
    pub(super) fn remove(
        &mut self,
        family: Family,
        route: &Route,
        share: impl FnOnce(Route) -> Arc<Route>,
    ) {
        let Some(at) = self.iter().position(|it| it.is_same(route, family)) else { return };
        let mut rest = Route::clone(&self.0[at].route);
        rest.hops.retain(|hop| !route.has(hop));
        if rest.hops.is_empty() {
            self.0.remove(at);
        } else {
            self.0[at].route = share(rest);
        }
    }

    /// Takes a route of a dump. Those that the dump has not listed stay behind it for now.
    pub(super) fn confirm(&mut self, family: Family, route: Arc<Route>, dump: u64, is_first: bool) {
        if is_first {
            self.0.iter_mut().for_each(|entry| entry.dump = dump - 1);
        }
        // In IPv6 a replacement can leave two routes that look alike.
        let may_be_twin = |it: &Entry| family == Family::Ipv6 && it.dump == dump;
        self.0.retain(|it| may_be_twin(it) || !it.route.is_same(&route, family));
        let is_behind = |it: &Entry| (it.route.metric, it.dump != dump) > (route.metric, false);
        let at = self.0.iter().position(is_behind).unwrap_or(self.0.len());
        self.insert(at, Entry { route, dump });
    }

    pub(super) fn is_confirmed(&self, dump: u64) -> bool {
        self.0.iter().all(|entry| entry.dump == dump)
    }

    /// Removes the routes that a finished dump has not listed.
    pub(super) fn remove_unconfirmed(&mut self, family: Family, dump: u64) {
        // An IPv6 dump leaves out the routes without a gateway that were added between the hops of a
        // multipath route with their metric.
        let is_multipath = |it: &&Entry| it.dump == dump && it.route.hops.len() > 1;
        let hiding = Vec::from_iter(self.0.iter().filter(is_multipath).map(|it| it.route.metric));
        let may_be_hidden = |route: &Route| {
            family == Family::Ipv6 && !route.has_gateway() && hiding.contains(&route.metric)
        };
        self.0.retain(|it| it.dump == dump || may_be_hidden(&it.route));
    }

    pub(super) fn remove_through(&mut self, nexthop: u32) {
        self.0.retain(|it| it.route.nexthop != Some(nexthop));
    }

    fn insert(&mut self, at: usize, entry: Entry) {
        // Nearly every prefix has one route.
        self.0.reserve_exact(1);
        self.0.insert(at, entry);
    }
}
