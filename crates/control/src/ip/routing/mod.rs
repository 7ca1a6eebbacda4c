//! The routing tables: own addresses, connected and static routes, neighbours and the database,
//! merged so that one lookup tells a worker all it needs.

mod connected;
mod eids;
mod next_hops;
mod reach;
mod republishing;
mod rlocs;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::IpNet;
use locus_config::{Config, Role};
use locus_forward::{
    Adjacency, DatabaseEntry, Interface, InterfaceId, Interfaces, OwnRloc, PortId, Route,
    RouteEntry, Scope, SharedInterfaces,
};
use locus_tables::{Guard, Key, RcuCell, Table, TableReader};
use locus_wire::EidPrefix;
use strum::IntoStaticStr;

use self::next_hops::NextHops;
pub(crate) use self::reach::Reach;
use self::republishing::Republishing;
use super::interfaces::scope_of;
use crate::interner::Interner;

/// How many of the kernel's routes are published again in one round of the control thread.
const STAGE: usize = 1024;

/// A station on one of the router's links.
pub type Station = (InterfaceId, IpAddr);

/// Who says where a prefix is. The first that has a working route wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum RouteOrigin {
    /// The router's own addresses.
    Connected,
    /// The configuration.
    Static,
    /// The Linux kernel.
    Kernel,
}

/// A route of the router, whether or not it is in use.
#[derive(Clone, Debug)]
pub struct RouteStatus {
    /// The underlay, or a site.
    pub scope: Scope,
    /// The destinations.
    pub prefix: IpNet,
    /// Where it is from.
    pub origin: RouteOrigin,
    /// Where it leads.
    pub route: Route,
    /// Whether packets take it.
    pub is_active: bool,
}

/// The gateways that a prefix is to have, or `None` if it is to have no route. Without any gateway it
/// is unreachable.
pub type RouteChange = ((Scope, IpNet), Option<Vec<Station>>);

pub(crate) struct Routing {
    interfaces: Arc<Interfaces>,
    shared_interfaces: SharedInterfaces,
    /// The routes to each prefix, best first. The first whose link is up is used.
    routes: BTreeMap<(Scope, IpNet), Vec<(RouteOrigin, Route)>>,
    /// The prefixes that have a connected or static route.
    configured: BTreeSet<(Scope, IpNet)>,
    /// The prefixes of routes and of the database that have no working route, and so take that of a
    /// cover. Only these and the hosts are affected when a cover changes.
    inheriting: BTreeSet<(Scope, IpNet)>,
    republishing: Republishing,
    /// The prefixes of the database. The underlay has those of instance 0 too.
    eids: HashSet<(Scope, IpNet)>,
    /// The prefixes that have lately left it.
    departed: HashSet<(Scope, IpNet)>,
    /// The default routes that the kernel has ever had.
    imported_defaults: HashSet<(Scope, IpNet)>,
    delivers_native: bool,
    loopbacks: Vec<IpAddr>,
    next_hops: NextHops,
    adjacencies: Interner<Station, Adjacency>,
    /// Resolved neighbours, which get a host route.
    hosts: BTreeMap<(Scope, IpNet), Vec<Arc<Adjacency>>>,
    down: HashSet<PortId>,
    /// The interface that delivery groups are on, if one is named.
    multicast_core: Option<InterfaceId>,
    underlay: Table<RouteEntry>,
    sites: Table<RouteEntry>,
    own_eids: Table<Arc<DatabaseEntry>>,
    rloc_table: Table<OwnRloc>,
    rloc_list: Arc<RcuCell<Vec<(Key, OwnRloc)>>>,
}

impl Routing {
    pub(crate) fn new(config: &Config, interfaces: Vec<Interface>) -> Self {
        let mut routing = Self {
            interfaces: Arc::default(),
            shared_interfaces: SharedInterfaces::default(),
            routes: BTreeMap::new(),
            configured: BTreeSet::new(),
            inheriting: BTreeSet::new(),
            republishing: Republishing::default(),
            eids: HashSet::new(),
            departed: HashSet::new(),
            imported_defaults: HashSet::new(),
            delivers_native: config.native_inbound,
            loopbacks: config.loopbacks.clone(),
            next_hops: NextHops::new(config.is(Role::Petr)),
            adjacencies: Interner::default(),
            hosts: BTreeMap::new(),
            down: HashSet::new(),
            multicast_core: config.multicast.core.map(|core| InterfaceId(core as u16)),
            underlay: Table::default(),
            sites: Table::default(),
            own_eids: Table::default(),
            rloc_table: Table::default(),
            rloc_list: Arc::default(),
        };
        routing.set_interfaces(interfaces);
        routing.configure(&config.routes);
        routing
    }

    /// Replaces the static routes.
    pub(super) fn configure(&mut self, routes: &[locus_config::Route]) {
        let is_static = |key: &_| self.routes[key].iter().any(|it| it.0 == RouteOrigin::Static);
        let old = self.configured.iter().copied().filter(is_static);
        let new = routes.iter().map(|route| {
            let gateways =
                route.gateways.iter().map(|it| (InterfaceId(it.interface as u16), it.address));
            ((scope_of(route.side), route.prefix), Some(gateways.collect()))
        });
        let changes: BTreeMap<_, _> = old.map(|key| (key, None)).chain(new).collect();
        self.change(RouteOrigin::Static, &Vec::from_iter(changes));
    }

    /// Adds, replaces and removes routes. Those that go do so last, so that no address meets a gap.
    pub(super) fn change(&mut self, origin: RouteOrigin, changes: &[RouteChange]) {
        for (key, gateways) in changes {
            let route = gateways.as_ref().map(|gateways| self.through(key.0, gateways));
            self.replace(*key, origin, route);
        }
        self.publish_changes(changes.iter().map(|&(key, _)| key));
    }

    /// A change may have been under way while the interface of a gateway went elsewhere.
    fn through(&mut self, scope: Scope, gateways: &[Station]) -> Route {
        let interfaces = Arc::clone(&self.interfaces);
        let usable =
            gateways.iter().filter(|it| interfaces.get(it.0).is_some_and(|it| it.scope == scope));
        Route::through(usable.map(|&gateway| self.adjacency(gateway)).collect())
    }

    /// Replaces the routes to a prefix that are of one origin.
    fn replace(
        &mut self,
        key: (Scope, IpNet),
        origin: RouteOrigin,
        new: impl IntoIterator<Item = Route>,
    ) {
        let routes = self.routes.entry(key).or_insert_with(|| Vec::with_capacity(1));
        let old = Vec::from_iter(routes.extract_if(.., |(other, _)| *other == origin));
        for route in new {
            self.next_hops.add_route(key, &route);
            routes.push((origin, route));
            if origin == RouteOrigin::Kernel && key.1.prefix_len() == 0 {
                self.imported_defaults.insert(key);
            }
        }
        old.iter().for_each(|(_, old)| self.next_hops.remove_route(key, old));
        routes.sort_by_key(|&(origin, _)| origin);
        if routes.first().is_some_and(|&(origin, _)| origin != RouteOrigin::Kernel) {
            self.configured.insert(key);
        } else {
            self.configured.remove(&key);
        }
        if routes.is_empty() {
            self.routes.remove(&key);
        }
    }

    /// Tells the workers of prefixes whose routes have changed, and of all that this affects.
    fn publish_changes(&mut self, keys: impl Iterator<Item = (Scope, IpNet)>) {
        let (kept, gone): (Vec<_>, Vec<_>) = keys.partition(|key| self.routes.contains_key(key));
        let (mut affected, mut is_staged) = (BTreeSet::new(), false);
        for &key in kept.iter().chain(&gone) {
            affected.extend(self.hosts.range(inside(key)).map(|(&host, _)| host));
            let inheriting = self.inheriting.range(inside(key));
            if key.0 == Scope::Underlay && inheriting.clone().nth(STAGE).is_some() {
                is_staged = true;
            } else {
                affected.extend(inheriting);
            }
        }
        if is_staged {
            self.republishing.request();
            affected.extend(self.eids.iter().filter(|(scope, _)| *scope == Scope::Underlay));
        }
        for (scope, prefix) in kept.into_iter().chain(affected).chain(gone) {
            self.publish(scope, prefix);
        }
    }

    /// The routes to the prefixes after `last`, in order.
    pub(crate) fn statuses(
        &self,
        last: Option<(Scope, IpNet)>,
    ) -> impl Iterator<Item = RouteStatus> {
        let prefixes = self.routes.range((last.map_or(Unbounded, Excluded), Unbounded));
        prefixes.flat_map(move |(&(scope, prefix), routes)| {
            let working = Vec::from_iter(routes.iter().map(|(_, route)| self.working(route)));
            let answers = |it: &Option<Route>| it.as_ref().is_some_and(|it| !self.is_silent(it));
            let has_other = || !self.is_silent(&self.route(scope, prefix));
            let silent = || working.iter().position(Option::is_some).filter(|_| !has_other());
            let active = working.iter().position(answers).or_else(silent);
            routes.iter().cloned().enumerate().map(move |(at, (origin, route))| RouteStatus {
                scope,
                prefix,
                origin,
                route,
                is_active: active == Some(at),
            })
        })
    }

    pub(crate) fn interfaces(&self) -> &Arc<Interfaces> {
        &self.interfaces
    }

    pub(crate) fn shared_interfaces(&self) -> &SharedInterfaces {
        &self.shared_interfaces
    }

    pub(crate) fn underlay(&self) -> &TableReader<RouteEntry> {
        self.underlay.reader()
    }

    pub(crate) fn sites(&self) -> &TableReader<RouteEntry> {
        self.sites.reader()
    }

    pub(crate) fn database(&self) -> &TableReader<Arc<DatabaseEntry>> {
        self.own_eids.reader()
    }

    pub(crate) fn rlocs(&self) -> &TableReader<OwnRloc> {
        self.rloc_table.reader()
    }

    pub(crate) fn rloc_list(&self) -> &Arc<RcuCell<Vec<(Key, OwnRloc)>>> {
        &self.rloc_list
    }

    /// The one adjacency of a station. It is made anew when its link has changed.
    pub(crate) fn adjacency(&mut self, station @ (interface, address): Station) -> Arc<Adjacency> {
        let (link, old) = (self.interfaces[interface].link, self.adjacencies.get(&station));
        let mac = match old {
            Some(old) if old.link == link => return old,
            old => old.and_then(|old| old.mac()),
        };
        let new = Adjacency::new(link, address);
        new.set_mac(mac);
        self.adjacencies.insert(station, new)
    }

    /// Whether a route, a tunnel or a neighbour entry leads to a station.
    pub(super) fn refers_to(&self, station: Station) -> bool {
        self.adjacencies.get(&station).is_some()
    }

    /// Adds or removes the host route of a neighbour.
    pub(super) fn set_host(&mut self, station @ (interface, address): Station, is_resolved: bool) {
        let key = (self.interfaces[interface].scope, address.into());
        let mut hosts = self.hosts.remove(&key).unwrap_or_default();
        let adjacency = is_resolved.then(|| self.adjacency(station));
        hosts.retain(|host| host.link.interface != interface);
        hosts.extend(adjacency);
        if !hosts.is_empty() {
            self.hosts.insert(key, hosts);
        }
        self.publish(key.0, key.1);
    }

    pub(super) fn is_up(&self, interface: InterfaceId) -> bool {
        !self.down.contains(&self.interfaces[interface].link.port)
    }

    /// Takes the routes through a port out of use, or back into it.
    pub(super) fn set_link(&mut self, port: PortId, is_up: bool) {
        if is_up {
            self.down.remove(&port);
        } else {
            self.down.insert(port);
        }
        self.publish_all();
    }

    pub(super) fn next_hops(&self) -> &NextHops {
        &self.next_hops
    }

    pub(super) fn next_hops_mut(&mut self) -> &mut NextHops {
        &mut self.next_hops
    }

    /// Whether a neighbour has to keep showing that it is alive.
    pub(super) fn is_watched(&self, station: Station) -> bool {
        self.next_hops.is_watched(self.interfaces[station.0].scope, station)
    }

    /// Takes the routes through a neighbour out of use, or back into it.
    pub(super) fn set_silent(&mut self, station: Station, is_silent: bool) {
        self.next_hops.set_silent(station, is_silent);
        if self.next_hops.is_gateway(self.interfaces[station.0].scope, station) {
            match is_silent {
                true => {
                    tracing::warn!(gateway = %station.1, "a gateway does not answer; using any other")
                }
                false => tracing::info!(gateway = %station.1, "a gateway is no longer silent"),
            }
            self.publish_all();
        }
    }

    fn publish_all(&mut self) {
        self.publish_where(|_, _| true);
        self.republishing.request();
        self.republish_some();
    }

    /// Whether the workers' tables still lag behind a change that affects many of the kernel's routes.
    pub(super) fn is_republishing(&self) -> bool {
        self.republishing.next().is_some()
    }

    /// Takes them one stage further.
    pub(super) fn republish_some(&mut self) {
        let Some(next) = self.republishing.next() else { return };
        let stage =
            Vec::from_iter(self.routes.range((next, Unbounded)).map(|(&key, _)| key).take(STAGE));
        self.republishing.advance(stage.get(STAGE - 1).copied());
        stage.into_iter().for_each(|(scope, prefix)| self.publish(scope, prefix));
    }

    /// Leaves out the prefixes that only the kernel has a route to.
    fn publish_where(&mut self, is_affected: impl Fn(Scope, IpNet) -> bool) {
        let unrouted = self.eids.iter().chain(&self.departed).chain(self.hosts.keys());
        let prefixes: Vec<_> = self.configured.iter().chain(unrouted).copied().collect();
        for (scope, prefix) in
            prefixes.into_iter().filter(|&(scope, prefix)| is_affected(scope, prefix))
        {
            self.publish(scope, prefix);
        }
    }

    fn publish(&mut self, scope: Scope, prefix: IpNet) {
        let key = (scope, prefix);
        let routes = self.routes.get(&key);
        let own = routes.into_iter().flatten().find_map(|(_, route)| self.working(route));
        let own = own.filter(|route| !self.is_silent(route));
        let is_listed =
            routes.is_some() || self.eids.contains(&key) || self.departed.contains(&key);
        if is_listed && own.is_none() {
            self.inheriting.insert(key);
        } else {
            self.inheriting.remove(&key);
        }
        let entry = (is_listed || self.hosts.contains_key(&key))
            .then(|| self.entry(key, own.unwrap_or_else(|| self.route(scope, prefix)), is_listed));
        let table = if scope == Scope::Underlay { &mut self.underlay } else { &mut self.sites };
        table.set(EidPrefix::new(scope.instance(), prefix), entry.flatten());
    }

    /// What the workers are to find for a prefix. One that is not listed has only a neighbour's route.
    fn entry(&self, key: (Scope, IpNet), route: Route, is_listed: bool) -> Option<RouteEntry> {
        let (scope, prefix) = key;
        // An ETR lists its own RLOC to give it a path, for tunnels inside tunnels.
        let is_own_rloc = self.eids.contains(&key)
            && self.rlocs().get(EidPrefix::new(scope.instance(), prefix), &Guard::pin()).is_some();
        let route = if is_own_rloc { Route::Local } else { route };
        let host = match route {
            Route::Connected(interface) => {
                self.hosts.get(&key).into_iter().flatten().find(|it| it.link.interface == interface)
            }
            _ => None,
        };
        if host.is_none() && !is_listed {
            return None;
        }
        // A default route says where the site's EIDs are, not which addresses are the site's.
        let routed = longest(|key| self.routes.get(key), scope, prefix).next();
        let routed = routed.map(|(len, _)| len).filter(|&len| len != 0);
        let entry =
            RouteEntry { route: host.cloned().map_or(route, Route::Via), eid: None, claim: routed };
        Some(self.with_eid(key, entry))
    }

    /// The best route that covers `prefix` and works. A route whose gateways are all silent gives way
    /// to one through another gateway, and is kept if there is none.
    fn route(&self, scope: Scope, prefix: IpNet) -> Route {
        let routes = longest(|key| self.routes.get(key), scope, prefix).flat_map(|(_, it)| it);
        let mut routes = routes.filter_map(|(_, route)| self.working(route));
        let best = routes.next().unwrap_or(Route::Unreachable);
        if !self.is_silent(&best) {
            return best;
        }
        routes
            .take_while(|it| !it.gateways().is_empty())
            .find(|it| !self.is_silent(it))
            .unwrap_or(best)
    }

    /// As much of a route as has its links up, and of that as much as answers, if any does.
    fn working(&self, route: &Route) -> Option<Route> {
        let Route::Spread(all) = route else {
            return route.interface().is_none_or(|it| self.is_up(it)).then(|| route.clone());
        };
        if !self.has_failures() {
            return Some(route.clone());
        }
        let up = all.iter().filter(|it| self.is_up(it.link.interface)).cloned();
        let (silent, answering): (Vec<_>, Vec<_>) = up.partition(|it| self.next_hops.is_silent(it));
        [answering, silent].into_iter().find(|it| !it.is_empty()).map(Route::through)
    }

    /// Whether a route has gateways, and none of them answers.
    fn is_silent(&self, route: &Route) -> bool {
        let gateways = route.gateways();
        !gateways.is_empty() && gateways.iter().all(|it| self.next_hops.is_silent(it))
    }

    fn has_failures(&self) -> bool {
        !self.down.is_empty() || self.next_hops.has_silent()
    }
}

/// The keys of a prefix and of all prefixes inside it.
fn inside((scope, prefix): (Scope, IpNet)) -> RangeInclusive<(Scope, IpNet)> {
    (scope, prefix)..=(scope, prefix.broadcast().into())
}

/// The entries that cover `prefix` with their lengths, longest first.
fn longest<V>(
    get: impl Fn(&(Scope, IpNet)) -> Option<V>,
    scope: Scope,
    prefix: IpNet,
) -> impl Iterator<Item = (u8, V)> {
    std::iter::successors(Some(prefix), IpNet::supernet)
        .filter_map(move |cover| Some((cover.prefix_len(), get(&(scope, cover))?)))
}
