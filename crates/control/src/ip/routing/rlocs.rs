//! The router's own RLOCs, and which of them a packet into the underlay comes from.

use std::net::IpAddr;
use std::sync::Arc;

use locus_forward::{Adjacency, Interface, InterfaceId, OwnRloc, PortId, Route, Scope};
use locus_tables::{Guard, Key};
use locus_wire::{EidPrefix, MacAddr, Rloc, ip};

use super::{Routing, Station};
use crate::ip::interfaces::{address_toward, routable_addresses};

impl Routing {
    /// The loopbacks come first.
    pub(crate) fn own_rlocs(&self) -> Vec<Rloc> {
        let on_links = self.cores().flat_map(routable_addresses);
        self.loopbacks.iter().copied().chain(on_links).map(Rloc).collect()
    }

    /// The same, each with whether its link is up.
    pub(crate) fn rloc_states(&self) -> Vec<(Rloc, bool)> {
        let loopbacks = self.loopbacks.iter().map(|&it| (Rloc(it), self.has_uplink(it)));
        let on_links = self.cores().flat_map(|core| {
            routable_addresses(core).map(|it| (Rloc(it), self.is_up(core.link.interface)))
        });
        loopbacks.chain(on_links).collect()
    }

    /// What tells the router from others: its first RLOC, or else an address made from its MAC address.
    pub(crate) fn identity(&self) -> Option<Rloc> {
        let link_local = || Some(Rloc(self.cores().next()?.link.mac.link_local().into()));
        self.own_rlocs().first().copied().or_else(link_local)
    }

    /// Those that are now in the same state as a port: its own, and any loopbacks.
    pub(crate) fn rlocs_on(&self, port: PortId) -> Vec<Rloc> {
        let is_up = !self.down.contains(&port);
        let cores = || self.cores().filter(move |core| core.link.port == port);
        let loopbacks = self.loopbacks.iter().copied().filter(|_| cores().next().is_some());
        let loopbacks = loopbacks.filter(|&it| self.has_uplink(it) == is_up);
        cores().flat_map(routable_addresses).chain(loopbacks).map(Rloc).collect()
    }

    /// Whether a link that can carry the packets of a loopback is up. One without an address of its family
    /// counts only if all are so, since gateways can be of the other.
    fn has_uplink(&self, loopback: IpAddr) -> bool {
        let fits = |core: &Interface| {
            // Linux gives every TAP this one.
            let automatic = IpAddr::from(core.link.mac.link_local());
            let mut own = core.addresses.iter().map(|own| own.addr());
            own.any(|own| own.is_ipv4() == loopback.is_ipv4() && own != automatic)
        };
        let is_choosy = self.cores().any(fits);
        self.cores().any(|core| (fits(core) || !is_choosy) && self.is_up(core.link.interface))
    }

    /// Where the answer to a request via `peer` may go: the address that faces it first, since some
    /// routers use only that, and then one of the other family.
    pub(crate) fn itr_rlocs(&self, peer: IpAddr) -> Vec<Rloc> {
        let loopbacks = self.loopbacks.iter().copied().filter(|&it| self.has_uplink(it));
        let cores = self.cores().filter(|core| self.is_up(core.link.interface));
        let mut all = loopbacks.chain(cores.flat_map(routable_addresses));
        let other = all.find(|own| own.is_ipv4() != peer.is_ipv4());
        self.source_toward(peer).into_iter().chain(other).map(Rloc).collect()
    }

    fn cores(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.all().iter().filter(|interface| interface.scope == Scope::Underlay)
    }

    /// Those that the workers know.
    pub(in crate::ip) fn listed_rlocs(&self) -> Vec<Rloc> {
        let guard = Guard::pin();
        self.rloc_list
            .get(&guard)
            .into_iter()
            .flatten()
            .map(|(key, _)| Rloc(key.address()))
            .collect()
    }

    /// Adds, changes or removes one.
    pub(in crate::ip) fn set_rloc(&mut self, rloc: Rloc, state: Option<OwnRloc>) {
        let key = Key::new(Scope::Underlay.instance(), rloc.0);
        let mut list = self.rloc_list.get(&Guard::pin()).cloned().unwrap_or_default();
        let at = list.iter().position(|(other, _)| *other == key).unwrap_or(list.len());
        list.splice(at..list.len().min(at + 1), state.clone().map(|state| (key, state)));
        self.rloc_list.set(Some(list));
        self.rloc_table.set(EidPrefix::host(Scope::Underlay.instance(), rloc.0), state);
    }

    /// Each neighbour that packets for an underlay address go to, after the address that they come from.
    pub(in crate::ip) fn ways_to(&mut self, address: IpAddr) -> Vec<(IpAddr, Arc<Adjacency>)> {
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
        let mut on_link = [next_hop, address]
            .into_iter()
            .filter_map(|peer| address_toward(&self.interfaces[interface], peer));
        self.loopback_for(address)
            .or_else(|| on_link.find(fits))
            .filter(|_| ip::is_routable(address))
    }

    fn loopback_for(&self, peer: IpAddr) -> Option<IpAddr> {
        self.loopbacks.iter().copied().find(|own| own.is_ipv4() == peer.is_ipv4())
    }

    /// The interface for a delivery group: the named one, or else the first core of its family.
    pub(crate) fn multicast_core(&self, group: IpAddr) -> Option<InterfaceId> {
        let first = || self.cores().find(|core| address_toward(core, group).is_some());
        self.multicast_core.or_else(|| first().map(|core| core.link.interface))
    }

    /// The source of packets to a delivery group, and the group as their next hop.
    pub(in crate::ip) fn way_to_group(&self, group: IpAddr) -> Option<(IpAddr, Arc<Adjacency>)> {
        let core = self
            .multicast_core(group)
            .filter(|&core| self.is_up(core) && ip::is_routable_group(group))?;
        let next_hop = Adjacency::new(self.interfaces[core].link, group);
        next_hop.set_mac(Some(MacAddr::of_group(group)));
        let source = self.loopback_for(group).or(address_toward(&self.interfaces[core], group))?;
        Some((source, Arc::new(next_hop)))
    }
}
