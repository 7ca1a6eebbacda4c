//! Interfaces that come, change and go while the router runs.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use ipnet::IpNet;
use locus_config::Config;
use locus_forward::{Interface, InterfaceId, Scope};

use super::{AddedRlocs, Event, IpStack};

/// Whether the hosts that were behind an interface still are, and in the same address space.
pub(crate) fn has_same_hosts(old: &Interface, new: &Interface) -> bool {
    (old.link.port, old.link.vlan, old.scope) == (new.link.port, new.link.vlan, new.scope)
}

fn is_on_link(interface: &Interface, address: IpAddr) -> bool {
    interface.addresses.iter().any(|own| own.contains(&address))
}

impl IpStack {
    /// Returns the interfaces as they are configured.
    pub(crate) fn configure_interfaces(&mut self, now: Instant, config: &Config) -> Vec<Interface> {
        self.source.configure(config);
        self.rebuild_interfaces(now);
        self.source.configured().into()
    }

    /// Takes the addresses that Linux has added to the TAP of an interface.
    pub(crate) fn set_added_addresses(
        &mut self,
        now: Instant,
        id: InterfaceId,
        addresses: Vec<IpNet>,
    ) {
        self.source.set_added(id, addresses);
        self.rebuild_interfaces(now);
    }

    pub(crate) fn added_rlocs(&self) -> AddedRlocs {
        self.source.added_rlocs()
    }

    fn rebuild_interfaces(&mut self, now: Instant) {
        let (old, all) = (Arc::clone(self.interfaces()), self.source.build());
        if all == old.all() {
            return;
        }
        let is_gone = |(id, address): (InterfaceId, IpAddr)| {
            let new = all.binary_search_by_key(&id, |it| it.link.interface).map(|at| &all[at]);
            let has_left = |new| is_on_link(&old[id], address) && !is_on_link(new, address);
            !new.is_ok_and(|new| {
                has_same_hosts(&old[id], new) && !has_left(new) && !new.owns(address)
            })
        };
        self.neighbors.forget_where(is_gone, &mut self.routing);
        self.act_for_neighbors();

        self.routing.set_interfaces(all);
        self.neighbors.follow_links(&mut self.routing);
        let new = Arc::clone(self.interfaces());
        self.taps.set_interfaces(Arc::clone(&new));
        let underlay = |all: &[Interface]| {
            Vec::from_iter(all.iter().filter(|it| it.scope == Scope::Underlay).cloned())
        };
        if underlay(old.all()) != underlay(new.all()) {
            self.tunnels.reroute_all(&mut self.routing);
        }
        for interface in new.all() {
            let before = old.get(interface.link.interface).filter(|it| it.link == interface.link);
            let is_new = |own: &IpNet| before.is_none_or(|it| !it.owns(own.addr()));
            if interface.addresses.iter().any(is_new)
                && self.routing.is_up(interface.link.interface)
            {
                self.claim_addresses(now, interface.link.interface);
            }
        }
        self.events.extend([Event::InterfacesChanged(old), Event::RoutesChanged]);
    }
}
