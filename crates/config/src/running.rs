//! What a reload can change, and what it cannot.

use std::collections::BTreeMap;

use crate::{Config, Interface, Kernel, MappingSystem, Probing, Reachability, Side, Versioning};

/// What becomes of one thing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Verb {
    Added,
    Changed,
    Removed,
}

/// One thing that differs between two configurations. It never shows a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    /// The key.
    pub key: &'static str,
    /// Which entry of it, if it is a list.
    pub entry: Option<String>,
    /// How it differs.
    pub verb: Verb,
}

impl Config {
    /// The keys that differ in `new` and take a restart. Its numbers have been [carried over](Self::carry_over).
    pub fn restart_keys(&self, new: &Self) -> Vec<&'static str> {
        // Every field is named, so that a new one cannot be overlooked.
        let Self {
            roles,
            trusted_underlay,
            dpdk,
            devices,
            interfaces: _,
            interface_ids: _,
            loopbacks,
            native_inbound,
            hides_underlay: _,
            routes: _,
            neighbors: _,
            database: _,
            interface_locators: _,
            static_mappings: _,
            map_cache_capacity: _,
            recheck_interval: _,
            mapping_system,
            probing,
            reachability: Reachability { status_bits, use_lsb_timer: _, echo_nonce, gleaning },
            versioning: Versioning { auto_increment: _, drops_unheeded, drops_older_source },
            proxy,
            traffic_engineering,
            services,
            multicast,
            kernel: Kernel { rate: _, route_table },
            management,
        } = new;
        let keeps_link = |id| self.interface(id).map(link) == new.interface(id).map(link);
        let keeps_side =
            |id| self.interface(id).map(|it| it.side) == new.interface(id).map(|it| it.side);
        let alike = [
            ("roles", *roles == self.roles),
            ("trusted_underlay", *trusted_underlay == self.trusted_underlay),
            ("dpdk", *dpdk == self.dpdk),
            ("the devices of interfaces", *devices == self.devices),
            ("loopbacks", *loopbacks == self.loopbacks),
            ("native.inbound", *native_inbound == self.native_inbound),
            (
                "whether there are any mapping_system.resolvers",
                mapping_system.resolvers.is_empty() == self.mapping_system.resolvers.is_empty(),
            ),
            ("mapping_system.xtr_id", mapping_system.xtr_id == self.mapping_system.xtr_id),
            ("reachability.probing", probing.is_some() == self.probing.is_some()),
            ("reachability.status_bits", *status_bits == self.reachability.status_bits),
            ("reachability.echo_nonce", *echo_nonce == self.reachability.echo_nonce),
            ("reachability.gleaning", *gleaning == self.reachability.gleaning),
            ("versioning.unheeded", *drops_unheeded == self.versioning.drops_unheeded),
            ("versioning.older_source", *drops_older_source == self.versioning.drops_older_source),
            ("proxy", *proxy == self.proxy),
            ("traffic_engineering", *traffic_engineering == self.traffic_engineering),
            ("services", *services == self.services),
            ("the interface that leads to a service", services.iter().all(|it| keeps_link(it.to))),
            ("multicast", *multicast == self.multicast),
            (
                "the instance of an interface in multicast.receivers",
                multicast.receivers.iter().all(|it| keeps_side(it.interface)),
            ),
            ("host.import_routes or host.route_table", *route_table == self.kernel.route_table),
            ("metrics", management.metrics_listen == self.management.metrics_listen),
            ("control_socket", management.control_socket == self.management.control_socket),
            ("state_dir", management.state_dir == self.management.state_dir),
        ];
        alike.into_iter().filter(|&(_, is_alike)| !is_alike).map(|(key, _)| key).collect()
    }

    /// What else differs, mappings aside.
    pub fn differences(&self, new: &Self) -> Vec<Difference> {
        let interfaces = [self, new]
            .map(|config| config.interfaces.iter().map(|it| (it.name.clone(), it)).collect());
        let routes = [self, new].map(|config| {
            let name = |side, prefix| match side {
                Side::Core => format!("{prefix}"),
                Side::Site(instance) => format!("[{instance}]{prefix}"),
            };
            config.routes.iter().map(|it| (name(it.side, it.prefix), &it.gateways)).collect()
        });
        let neighbors = [self, new].map(|config| {
            let name = |id, it| format!("{it} on {}", config.name_of(id));
            config.neighbors.iter().map(|it| (name(it.interface, it.address), it.mac)).collect()
        });
        let servers = [self, new].map(|config| {
            config.mapping_system.servers.iter().map(|it| (it.address.to_string(), it)).collect()
        });
        let settings = self.changed_settings(new).map(|key| Difference {
            key,
            entry: None,
            verb: Verb::Changed,
        });
        let lists = [
            compare("interfaces", interfaces),
            compare("routes", routes),
            compare("neighbors", neighbors),
            compare("mapping_system.servers", servers),
        ];
        lists.into_iter().flatten().chain(settings).collect()
    }

    fn changed_settings(&self, new: &Self) -> impl Iterator<Item = &'static str> {
        let MappingSystem {
            resolvers,
            servers: _,
            subscribe,
            source_lookups,
            xtr_id: _,
            request_rate,
            reply_rate,
            register_interval,
        } = &new.mapping_system;
        let old = &self.mapping_system;
        let probes_alike = |is_alike: fn(Probing, Probing) -> bool| {
            self.probing.zip(new.probing).is_none_or(|(old, new)| is_alike(old, new))
        };
        let alike = [
            ("hide_underlay", new.hides_underlay == self.hides_underlay),
            ("map_cache.capacity", new.map_cache_capacity == self.map_cache_capacity),
            ("map_cache.recheck_interval", new.recheck_interval == self.recheck_interval),
            ("mapping_system.resolvers", *resolvers == old.resolvers),
            ("mapping_system.subscribe", *subscribe == old.subscribe),
            ("mapping_system.source_lookups", *source_lookups == old.source_lookups),
            ("mapping_system.request_rate", *request_rate == old.request_rate),
            ("mapping_system.reply_rate", *reply_rate == old.reply_rate),
            ("mapping_system.register_interval", *register_interval == old.register_interval),
            ("reachability.probe_interval", probes_alike(|a, b| a.interval == b.interval)),
            ("reachability.probe_losses", probes_alike(|a, b| a.losses == b.losses)),
            (
                "reachability.require_authoritative",
                probes_alike(|a, b| a.requires_authority == b.requires_authority),
            ),
            (
                "reachability.use_lsb_timer",
                new.reachability.use_lsb_timer == self.reachability.use_lsb_timer,
            ),
            (
                "versioning.auto_increment",
                new.versioning.auto_increment == self.versioning.auto_increment,
            ),
            ("host.rate", new.kernel.rate == self.kernel.rate),
        ];
        alike.into_iter().filter(|&(_, is_alike)| !is_alike).map(|(key, _)| key)
    }
}

/// What the frames that leave on an interface depend on.
fn link(interface: &Interface) -> impl PartialEq {
    (interface.vlan, interface.mac, interface.mtu)
}

fn compare<T: PartialEq>(
    key: &'static str,
    [old, new]: [BTreeMap<String, T>; 2],
) -> Vec<Difference> {
    let kept = new.iter().filter_map(|(name, value)| match old.get(name) {
        None => Some((name, Verb::Added)),
        Some(before) => (before != value).then_some((name, Verb::Changed)),
    });
    let gone = old.keys().filter(|name| !new.contains_key(*name)).map(|name| (name, Verb::Removed));
    kept.chain(gone)
        .map(|(name, verb)| Difference { key, entry: Some(name.clone()), verb })
        .collect()
}
