//! The routing tables: own addresses, connected and static routes, neighbours and the database,
//! merged so that one lookup tells a worker all it needs.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::RangeInclusive;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_config::Config;
use locus_forward::{
    Adjacency, DatabaseEntry, Interface, InterfaceId, Interfaces, OwnRloc, PortId, Route,
    RouteEntry, Scope,
};
use locus_tables::{Guard, Key, PrefixMap, RcuCell, Table, TableReader};
use locus_wire::{EidPrefix, MacAddr, Rloc, ip};
use strum::IntoStaticStr;

use super::interfaces::{
    self, PortFacts, address_toward, addresses_in, routable_addresses, scope_of,
};
use super::republishing::Republishing;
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
    /// The routes to each prefix, best first. The first whose link is up is used.
    routes: BTreeMap<(Scope, IpNet), Vec<(RouteOrigin, Route)>>,
    /// The prefixes that have a connected or static route.
    configured: BTreeSet<(Scope, IpNet)>,
    /// The prefixes of routes and of the database that have no working route, and so take that of a
    /// cover. Only these and the hosts are affected when a cover changes.
    inheriting: BTreeSet<(Scope, IpNet)>,
    republishing: Republishing,
    database: HashMap<(Scope, IpNet), Arc<DatabaseEntry>>,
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
    pub(crate) fn new(config: &Config, ports: &[PortFacts]) -> Self {
        let interfaces = Arc::new(interfaces::build(config, ports));
        let mut routing = Self {
            interfaces: Arc::clone(&interfaces),
            routes: BTreeMap::new(),
            configured: BTreeSet::new(),
            inheriting: BTreeSet::new(),
            republishing: Republishing::default(),
            database: HashMap::new(),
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
        for interface in interfaces.all() {
            for own in &interface.addresses {
                routing.add_connected(interface.link.interface, *own);
            }
        }
        routing.publish_all();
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
            let route = gateways.as_ref().map(|gateways| {
                Route::through(gateways.iter().map(|&gateway| self.adjacency(gateway)).collect())
            });
            let routes = self.routes.entry(*key).or_insert_with(|| Vec::with_capacity(1));
            routes.retain(|&(other, _)| other != origin);
            routes.extend(route.map(|route| (origin, route)));
            routes.sort_by_key(|&(origin, _)| origin);
            if routes.first().is_some_and(|&(origin, _)| origin != RouteOrigin::Kernel) {
                self.configured.insert(*key);
            } else {
                self.configured.remove(key);
            }
            if routes.is_empty() {
                self.routes.remove(key);
            }
        }
        let (kept, gone): (Vec<_>, Vec<_>) =
            changes.iter().map(|&(key, _)| key).partition(|key| self.routes.contains_key(key));
        let mut affected = BTreeSet::new();
        for &key in kept.iter().chain(&gone) {
            affected.extend(self.hosts.range(inside(key)).map(|(&host, _)| host));
            let inheriting = self.inheriting.range(inside(key));
            if key.0 == Scope::Underlay && inheriting.clone().nth(STAGE).is_some() {
                self.republishing.request();
            } else {
                affected.extend(inheriting);
            }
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
            let active = routes.iter().position(|(_, route)| self.working(route).is_some());
            routes.iter().cloned().enumerate().map(move |(at, (origin, route))| RouteStatus {
                scope,
                prefix,
                origin,
                route,
                is_active: active == Some(at),
            })
        })
    }

    fn add_connected(&mut self, interface: InterfaceId, own: IpNet) {
        if !ip::is_routable(own.addr()) {
            return;
        }
        if self.interfaces[interface].scope == Scope::Underlay {
            self.set_rloc(Rloc(own.addr()), OwnRloc::Active);
        }
        self.routes_to(interface, own.addr().into())
            .insert(0, (RouteOrigin::Connected, Route::Local));
        self.routes_to(interface, own.trunc())
            .push((RouteOrigin::Connected, Route::Connected(interface)));
        // A /31 has two hosts and no broadcast address (RFC 3021).
        if own.addr().is_ipv4() && own.prefix_len() < 31 {
            self.routes_to(interface, own.broadcast().into())
                .push((RouteOrigin::Connected, Route::Broadcast));
        }
    }

    fn routes_to(
        &mut self,
        interface: InterfaceId,
        prefix: IpNet,
    ) -> &mut Vec<(RouteOrigin, Route)> {
        let key = (self.interfaces[interface].scope, prefix);
        self.configured.insert(key);
        self.routes.entry(key).or_default()
    }

    pub(crate) fn interfaces(&self) -> &Arc<Interfaces> {
        &self.interfaces
    }

    pub(crate) fn own_rlocs(&self) -> Vec<Rloc> {
        addresses_in(&self.interfaces, Scope::Underlay).map(Rloc).collect()
    }

    /// Those of them on one port.
    pub(crate) fn rlocs_on(&self, port: PortId) -> Vec<Rloc> {
        let cores = self.cores().filter(|core| core.link.port == port);
        cores.flat_map(routable_addresses).map(Rloc).collect()
    }

    /// Where the answer to a request via `peer` may go: the address that faces it first, since some
    /// routers use only that, and then one of the other family.
    pub(crate) fn itr_rlocs(&self, peer: IpAddr) -> Vec<Rloc> {
        let cores = self.cores().filter(|core| self.is_up(core.link.interface));
        let other = cores.flat_map(routable_addresses).find(|own| own.is_ipv4() != peer.is_ipv4());
        self.source_toward(peer).into_iter().chain(other).map(Rloc).collect()
    }

    fn cores(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.all().iter().filter(|interface| interface.scope == Scope::Underlay)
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

    pub(super) fn set_rloc(&mut self, rloc: Rloc, state: OwnRloc) {
        let key = Key::new(Scope::Underlay.instance(), rloc.0);
        let mut list = self.rloc_list.get(&Guard::pin()).cloned().unwrap_or_default();
        list.retain(|(other, _)| *other != key);
        list.push((key, state.clone()));
        self.rloc_list.set(Some(list));
        self.rloc_table.set(EidPrefix::host(Scope::Underlay.instance(), rloc.0), Some(state));
    }

    /// Adds and removes prefixes of the database.
    pub(super) fn set_eids(&mut self, eids: Vec<(EidPrefix, Option<Arc<DatabaseEntry>>)>) {
        let key = |eid: EidPrefix| (Scope::Site(eid.instance), eid.prefix);
        let is_news = |(eid, entry): &(_, Option<_>)| {
            entry.is_some() != self.database.contains_key(&key(*eid))
        };
        let (added, removed): (Vec<_>, Vec<_>) =
            eids.into_iter().filter(is_news).partition(|(_, entry)| entry.is_some());
        if added.is_empty() && removed.is_empty() {
            return;
        }
        let changed: PrefixMap<()> =
            added.iter().chain(&removed).map(|&(eid, _)| (eid, ())).collect();
        // The new come before the old go, so that an address that moves between two is never without.
        for (eid, entry) in added.into_iter().chain(removed.iter().cloned()) {
            self.database.remove(&key(eid));
            self.database.extend(entry.clone().map(|entry| (key(eid), entry)));
            self.own_eids.set(eid, entry);
        }
        self.publish_where(|scope, prefix| {
            scope != Scope::Underlay
                && changed.cover(EidPrefix::new(scope.instance(), prefix)).is_some()
        });
        removed.iter().for_each(|&(eid, _)| self.publish(key(eid).0, eid.prefix));
    }

    /// The one adjacency of a station.
    pub(crate) fn adjacency(&mut self, station @ (interface, address): Station) -> Arc<Adjacency> {
        self.adjacencies.get(&station).unwrap_or_else(|| {
            self.adjacencies
                .insert(station, Adjacency::new(self.interfaces[interface].link, address))
        })
    }

    /// Whether a route, a tunnel or a neighbour entry leads to a station.
    pub(super) fn refers_to(&self, station: Station) -> bool {
        self.adjacencies.get(&station).is_some()
    }

    /// Each neighbour that packets for an underlay address go to, after the address that they come from.
    pub(super) fn ways_to(&mut self, address: IpAddr) -> Vec<(IpAddr, Arc<Adjacency>)> {
        let neighbors = match self.route(Scope::Underlay, address.into()) {
            Route::Connected(interface) => vec![self.adjacency((interface, address))],
            route => route.gateways().into(),
        };
        let with_source =
            |it: Arc<Adjacency>| Some((self.source((it.link.interface, it.address), address)?, it));
        neighbors.into_iter().filter_map(with_source).collect()
    }

    /// The address that packets to an underlay address come from, if they have a route.
    pub(crate) fn source_toward(&self, address: IpAddr) -> Option<IpAddr> {
        let (host, guard) = (EidPrefix::host(Scope::Underlay.instance(), address), Guard::pin());
        let route = match self.is_republishing() {
            true => &self.route(Scope::Underlay, address.into()),
            false => &self.underlay().find_cover(host, &guard, Some)?.value.route,
        };
        let next_hop = route.gateways().first().map_or(address, |gateway| gateway.address);
        self.source((route.interface()?, next_hop), address)
    }

    fn source(&self, (interface, next_hop): Station, address: IpAddr) -> Option<IpAddr> {
        let fits = |own: &IpAddr| ip::is_routable(*own) && own.is_ipv4() == address.is_ipv4();
        let mut own = [next_hop, address]
            .into_iter()
            .filter_map(|peer| address_toward(&self.interfaces[interface], peer));
        own.find(fits).filter(|_| ip::is_routable(address))
    }

    /// The interface for a delivery group: the named one, or else the first core of its family.
    pub(crate) fn multicast_core(&self, group: IpAddr) -> Option<InterfaceId> {
        let first = || self.cores().find(|core| address_toward(core, group).is_some());
        self.multicast_core.or_else(|| first().map(|core| core.link.interface))
    }

    /// The source of packets to a delivery group, and the group as their next hop.
    pub(super) fn way_to_group(&self, group: IpAddr) -> Option<(IpAddr, Arc<Adjacency>)> {
        let core = self
            .multicast_core(group)
            .filter(|&core| self.is_up(core) && ip::is_routable_group(group))?;
        let next_hop = Adjacency::new(self.interfaces[core].link, group);
        next_hop.set_mac(Some(MacAddr::of_group(group)));
        Some((address_toward(&self.interfaces[core], group)?, Arc::new(next_hop)))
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
        let unrouted = self.database.keys().chain(self.hosts.keys());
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
        let is_listed = routes.is_some() || self.database.contains_key(&key);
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
        let is_own_rloc = self.database.contains_key(&key)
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
        let owned = match scope {
            Scope::Underlay => None,
            Scope::Site(_) => longest(|key| self.database.get(key), scope, prefix).next(),
        };
        // A default route says where the site's EIDs are, not which addresses are the site's.
        let routed =
            longest(|key| self.routes.get(key), scope, prefix).next().filter(|&(len, _)| len != 0);
        Some(RouteEntry {
            route: host.cloned().map_or(route, Route::Via),
            eid: owned.map(|(_, entry)| Arc::clone(entry)),
            claim: owned.map(|(len, _)| len).max(routed.map(|(len, _)| len)),
        })
    }

    /// The best route that covers `prefix` and works.
    fn route(&self, scope: Scope, prefix: IpNet) -> Route {
        let mut routes = longest(|key| self.routes.get(key), scope, prefix).flat_map(|(_, it)| it);
        routes.find_map(|(_, route)| self.working(route)).unwrap_or(Route::Unreachable)
    }

    /// As much of a route as has its links up.
    fn working(&self, route: &Route) -> Option<Route> {
        let Route::Spread(all) = route else {
            return route.interface().is_none_or(|it| self.is_up(it)).then(|| route.clone());
        };
        if self.down.is_empty() {
            return Some(route.clone());
        }
        let up: Vec<_> = all.iter().filter(|it| self.is_up(it.link.interface)).cloned().collect();
        (!up.is_empty()).then(|| Route::through(up))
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
