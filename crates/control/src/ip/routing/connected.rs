//! The routes that follow from the interfaces: to the router's own addresses, and to their subnets.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashSet;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use locus_forward::{Interface, InterfaceId, OwnRloc, Route, Scope};
use locus_wire::ip;

use super::{RouteOrigin, Routing, inside};

/// Of several for one prefix, the first wins.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Connected {
    Local,
    Subnet(InterfaceId),
    Broadcast,
}

impl From<Connected> for Route {
    fn from(connected: Connected) -> Self {
        match connected {
            Connected::Local => Self::Local,
            Connected::Subnet(interface) => Self::Connected(interface),
            Connected::Broadcast => Self::Broadcast,
        }
    }
}

type Routes = BTreeMap<(Scope, IpNet), BTreeSet<Connected>>;

fn routes_of(interfaces: &[Interface], loopbacks: &[IpAddr]) -> Routes {
    let mut routes = Routes::new();
    let mut add = |scope, prefix, route| routes.entry((scope, prefix)).or_default().insert(route);
    // The loopbacks come with the first interfaces.
    for &loopback in loopbacks.iter().filter(|_| !interfaces.is_empty()) {
        add(Scope::Underlay, loopback.into(), Connected::Local);
    }
    for Interface { link, scope, addresses, .. } in interfaces {
        for own in addresses.iter().filter(|own| ip::is_routable(own.addr())) {
            add(*scope, own.addr().into(), Connected::Local);
            add(*scope, own.trunc(), Connected::Subnet(link.interface));
            // A /31 has two hosts and no broadcast address (RFC 3021).
            if own.addr().is_ipv4() && own.prefix_len() < 31 {
                add(*scope, own.broadcast().into(), Connected::Broadcast);
            }
        }
    }
    routes
}

impl Routing {
    /// Takes other interfaces, and touches only the routes that this concerns.
    pub(in crate::ip) fn set_interfaces(&mut self, all: Vec<Interface>) {
        let new = Arc::new(self.interfaces.replaced_by(all));
        let old = std::mem::replace(&mut self.interfaces, Arc::clone(&new));
        self.shared_interfaces.set(Arc::clone(&new));
        let (rlocs, former) = (self.own_rlocs(), self.listed_rlocs());
        for &rloc in rlocs.iter().filter(|it| !former.contains(it)) {
            self.set_rloc(rloc, Some(OwnRloc::Active));
        }

        let [before, after] = [&old, &new].map(|it| routes_of(it.all(), &self.loopbacks));
        let keys = before.keys().chain(after.keys()).copied();
        let changed = BTreeSet::from_iter(keys.filter(|key| before.get(key) != after.get(key)));
        for key in &changed {
            let routes = after.get(key).into_iter().flatten().map(|&it| it.into());
            self.replace(*key, RouteOrigin::Connected, routes);
        }
        for &rloc in former.iter().filter(|it| !rlocs.contains(it)) {
            self.set_rloc(rloc, None);
        }
        self.publish_changes(changed.into_iter());

        let has_moved = |was: &&Interface| {
            new.get(was.link.interface)
                .is_none_or(|it| (it.link, it.scope) != (was.link, was.scope))
        };
        self.renew_routes_through(&Vec::from_iter(old.all().iter().filter(has_moved)));
    }

    /// Gives the gateways on these interfaces their new links, and takes them out if they have none.
    fn renew_routes_through(&mut self, interfaces: &[&Interface]) {
        let ids: HashSet<_> = interfaces.iter().map(|it| it.link.interface).collect();
        let scopes = BTreeSet::from_iter(interfaces.iter().map(|it| it.scope));
        let families = [Ipv4Net::default().into(), Ipv6Net::default().into()];
        let ranges = scopes.into_iter().flat_map(|scope| families.map(|all| inside((scope, all))));
        let mut changes = BTreeMap::<_, Vec<_>>::new();
        for (&key, routes) in ranges.flat_map(|range| self.routes.range(range)) {
            for (origin, route) in routes {
                let gateways = route.gateways().iter().map(|it| (it.link.interface, it.address));
                if gateways.clone().any(|(id, _)| ids.contains(&id)) {
                    changes.entry(*origin).or_default().push((key, Some(gateways.collect())));
                }
            }
        }
        changes.into_iter().for_each(|(origin, changes)| self.change(origin, &changes));
    }
}
