//! The routing tables: own addresses, connected and static routes, neighbours and the database,
//! merged so that one lookup tells a worker all it needs.

use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_config::Config;
use locus_forward::{
    Adjacency, DatabaseEntry, Interface, InterfaceId, Interfaces, OwnRloc, PortId, Route,
    RouteEntry, Scope,
};
use locus_tables::{Guard, PrefixMap, Table, TableReader};
use locus_wire::{EidPrefix, MacAddr, Rloc, ip};

use crate::interfaces::address_toward;
use crate::interner::Interner;

/// A station on one of the router's links.
pub(crate) type Station = (InterfaceId, IpAddr);

pub(crate) struct Routing {
    interfaces: Arc<Interfaces>,
    /// The routes to each prefix, best first. The first whose link is up is used.
    routes: HashMap<(Scope, IpNet), Vec<Route>>,
    database: HashMap<(Scope, IpNet), Arc<DatabaseEntry>>,
    adjacencies: Interner<Station, Adjacency>,
    /// Resolved neighbours, which get a host route.
    hosts: HashMap<Station, Arc<Adjacency>>,
    down: HashSet<PortId>,
    /// The interface that delivery groups are on, if one is named.
    multicast_core: Option<InterfaceId>,
    underlay: Table<RouteEntry>,
    sites: Table<RouteEntry>,
    own_eids: Table<Arc<DatabaseEntry>>,
    own_rlocs: Table<OwnRloc>,
}

impl Routing {
    pub(crate) fn new(config: &Config, interfaces: &Arc<Interfaces>) -> Self {
        let mut routing = Self {
            interfaces: Arc::clone(interfaces),
            routes: HashMap::new(),
            database: HashMap::new(),
            adjacencies: Interner::default(),
            hosts: HashMap::new(),
            down: HashSet::new(),
            multicast_core: config.multicast.core.map(|core| InterfaceId(core as u16)),
            underlay: Table::default(),
            sites: Table::default(),
            own_eids: Table::default(),
            own_rlocs: Table::default(),
        };
        for interface in interfaces.all() {
            for own in &interface.addresses {
                routing.add_connected(interface.link.interface, *own);
            }
        }
        for route in &config.routes {
            let interface = InterfaceId(route.interface as u16);
            let gateway = routing.adjacency((interface, route.via));
            routing.routes_to(interface, route.prefix).push(Route::Via(gateway));
        }
        routing.publish_all();
        routing
    }

    fn add_connected(&mut self, interface: InterfaceId, own: IpNet) {
        if !ip::is_routable(own.addr()) {
            return;
        }
        if self.interfaces[interface].scope == Scope::Underlay {
            self.set_rloc(Rloc(own.addr()), OwnRloc::Active);
        }
        self.routes_to(interface, own.addr().into()).insert(0, Route::Local);
        self.routes_to(interface, own.trunc()).push(Route::Connected(interface));
        // A /31 has two hosts and no broadcast address (RFC 3021).
        if own.addr().is_ipv4() && own.prefix_len() < 31 {
            self.routes_to(interface, own.broadcast().into()).push(Route::Broadcast);
        }
    }

    fn routes_to(&mut self, interface: InterfaceId, prefix: IpNet) -> &mut Vec<Route> {
        self.routes.entry((self.interfaces[interface].scope, prefix)).or_default()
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
        self.own_rlocs.reader()
    }

    pub(crate) fn set_rloc(&mut self, rloc: Rloc, state: OwnRloc) {
        self.own_rlocs.set(EidPrefix::host(Scope::Underlay.instance(), rloc.0), Some(state));
    }

    /// Adds and removes prefixes of the database.
    pub(crate) fn set_eids(&mut self, eids: Vec<(EidPrefix, Option<Arc<DatabaseEntry>>)>) {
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
    pub(crate) fn refers_to(&self, station: Station) -> bool {
        self.adjacencies.get(&station).is_some()
    }

    /// The neighbour that packets for an underlay address go to.
    pub(crate) fn next_hop(&mut self, address: IpAddr) -> Option<Arc<Adjacency>> {
        match self.route(Scope::Underlay, address.into()) {
            Route::Via(gateway) => Some(gateway),
            Route::Connected(interface) => Some(self.adjacency((interface, address))),
            Route::Local | Route::Broadcast | Route::Unreachable => None,
        }
    }

    /// The address that packets to an underlay address come from, if they have a route.
    pub(crate) fn source_toward(&self, address: IpAddr) -> Option<IpAddr> {
        let guard = Guard::pin();
        let found = self.underlay().find_cover(
            EidPrefix::host(Scope::Underlay.instance(), address),
            &guard,
            Some,
        )?;
        let (interface, next_hop) = match &found.value.route {
            _ if !ip::is_routable(address) => return None,
            Route::Via(neighbor) => (neighbor.link.interface, neighbor.address),
            Route::Connected(interface) => (*interface, address),
            Route::Local | Route::Broadcast | Route::Unreachable => return None,
        };
        let interface = &self.interfaces[interface];
        let nearest = address_toward(interface, next_hop).filter(|&own| ip::is_routable(own));
        nearest.or_else(|| address_toward(interface, address))
    }

    /// The interface for a delivery group: the named one, or else the first core of its family.
    pub(crate) fn multicast_core(&self, group: IpAddr) -> Option<InterfaceId> {
        let fits = |core: &&Interface| {
            core.scope == Scope::Underlay && address_toward(core, group).is_some()
        };
        self.multicast_core
            .or_else(|| self.interfaces.all().iter().find(fits).map(|core| core.link.interface))
    }

    /// The source of packets to a delivery group, and the group as their next hop.
    pub(crate) fn way_to_group(&self, group: IpAddr) -> Option<(IpAddr, Arc<Adjacency>)> {
        let core = self
            .multicast_core(group)
            .filter(|&core| self.is_up(core) && ip::is_routable_group(group))?;
        let next_hop = Adjacency::new(self.interfaces[core].link, group);
        next_hop.set_mac(Some(MacAddr::of_group(group)));
        Some((address_toward(&self.interfaces[core], group)?, Arc::new(next_hop)))
    }

    /// Adds or removes the host route of a neighbour.
    pub(crate) fn set_host(&mut self, station @ (interface, address): Station, is_resolved: bool) {
        if is_resolved {
            let adjacency = self.adjacency(station);
            self.hosts.insert(station, adjacency);
        } else {
            self.hosts.remove(&station);
        }
        self.publish(self.interfaces[interface].scope, address.into());
    }

    pub(crate) fn is_up(&self, interface: InterfaceId) -> bool {
        !self.down.contains(&self.interfaces[interface].link.port)
    }

    /// Takes the routes through a port out of use, or back into it.
    pub(crate) fn set_link(&mut self, port: PortId, is_up: bool) {
        if is_up {
            self.down.remove(&port);
        } else {
            self.down.insert(port);
        }
        self.publish_all();
    }

    fn publish_all(&mut self) {
        self.publish_where(|_, _| true);
    }

    fn publish_where(&mut self, is_affected: impl Fn(Scope, IpNet) -> bool) {
        let hosts = self
            .hosts
            .keys()
            .map(|&(interface, address)| (self.interfaces[interface].scope, address.into()));
        let prefixes: Vec<_> =
            self.routes.keys().chain(self.database.keys()).copied().chain(hosts).collect();
        for (scope, prefix) in
            prefixes.into_iter().filter(|&(scope, prefix)| is_affected(scope, prefix))
        {
            self.publish(scope, prefix);
        }
    }

    fn publish(&mut self, scope: Scope, prefix: IpNet) {
        // An ETR lists its own RLOC to give it a path, for tunnels inside tunnels.
        let is_own_rloc = self.database.contains_key(&(scope, prefix))
            && self.rlocs().get(EidPrefix::new(scope.instance(), prefix), &Guard::pin()).is_some();
        let route = if is_own_rloc { Route::Local } else { self.route(scope, prefix) };
        let host = match route {
            Route::Connected(interface) if prefix.prefix_len() == prefix.max_prefix_len() => {
                self.hosts.get(&(interface, prefix.addr()))
            }
            _ => None,
        };
        let key = (scope, prefix);
        let is_listed =
            host.is_some() || self.routes.contains_key(&key) || self.database.contains_key(&key);
        let entry = is_listed.then(|| {
            let owned = longest(&self.database, scope, prefix).next();
            // A default route says where the site's EIDs are, not which addresses are the site's.
            let routed = longest(&self.routes, scope, prefix).next().filter(|&(len, _)| len != 0);
            RouteEntry {
                route: host.cloned().map_or(route, Route::Via),
                eid: owned.map(|(_, entry)| Arc::clone(entry)),
                claim: owned.map(|(len, _)| len).max(routed.map(|(len, _)| len)),
            }
        });
        let table = if scope == Scope::Underlay { &mut self.underlay } else { &mut self.sites };
        table.set(EidPrefix::new(scope.instance(), prefix), entry);
    }

    /// The best route that covers `prefix` and works.
    fn route(&self, scope: Scope, prefix: IpNet) -> Route {
        let works = |route: &&Route| match route {
            Route::Via(gateway) => self.is_up(gateway.link.interface),
            Route::Connected(interface) => self.is_up(*interface),
            Route::Local | Route::Broadcast | Route::Unreachable => true,
        };
        let mut routes = longest(&self.routes, scope, prefix).flat_map(|(_, routes)| routes);
        routes.find(works).cloned().unwrap_or(Route::Unreachable)
    }
}

/// The entries that cover `prefix` with their lengths, longest first.
fn longest<V>(
    entries: &HashMap<(Scope, IpNet), V>,
    scope: Scope,
    prefix: IpNet,
) -> impl Iterator<Item = (u8, &V)> {
    std::iter::successors(Some(prefix), IpNet::supernet)
        .filter_map(move |cover| Some((cover.prefix_len(), entries.get(&(scope, cover))?)))
}
