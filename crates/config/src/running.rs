//! What a reload cannot change.

use std::hash::{BuildHasher, RandomState};

use crate::{Config, Versioning};

/// The configuration that a router has started with.
pub struct Running {
    /// Without its mappings, which may be millions.
    config: Config,
    static_mappings: u64,
    hasher: RandomState,
}

impl From<Config> for Running {
    fn from(config: Config) -> Self {
        let hasher = RandomState::new();
        Self {
            static_mappings: hasher.hash_one(&config.static_mappings),
            config: Config { static_mappings: Vec::new(), database: Vec::new(), ..config },
            hasher,
        }
    }
}

impl Running {
    /// The keys that differ in `new` and take a restart.
    pub fn restart_keys(&self, new: &Config) -> Vec<&'static str> {
        // Every field is named, so that a new one cannot be overlooked.
        let Config {
            roles,
            trusted_underlay,
            dpdk,
            devices,
            interfaces,
            routes,
            neighbors,
            database: _,
            static_mappings,
            map_cache_capacity,
            mapping_system,
            probing,
            hints,
            versioning: Versioning { auto_increment: _, drops_unheeded, drops_older_source },
            proxy,
            traffic_engineering,
            services,
            multicast,
            management,
        } = new;
        let old = &self.config;
        let alike = [
            ("roles", *roles == old.roles),
            ("trusted_underlay", *trusted_underlay == old.trusted_underlay),
            ("dpdk", *dpdk == old.dpdk),
            ("interfaces", (devices, interfaces) == (&old.devices, &old.interfaces)),
            ("routes", *routes == old.routes),
            ("neighbors", *neighbors == old.neighbors),
            ("map_cache.static", self.hasher.hash_one(static_mappings) == self.static_mappings),
            ("map_cache.capacity", *map_cache_capacity == old.map_cache_capacity),
            ("mapping_system", *mapping_system == old.mapping_system),
            ("reachability", (probing, hints) == (&old.probing, &old.hints)),
            ("versioning.unheeded", *drops_unheeded == old.versioning.drops_unheeded),
            ("versioning.older_source", *drops_older_source == old.versioning.drops_older_source),
            ("proxy", *proxy == old.proxy),
            ("traffic_engineering", *traffic_engineering == old.traffic_engineering),
            ("services", *services == old.services),
            ("multicast", *multicast == old.multicast),
            ("metrics", management.metrics_listen == old.management.metrics_listen),
            ("control_socket", management.control_socket == old.management.control_socket),
            ("state_dir", management.state_dir == old.management.state_dir),
        ];
        alike.into_iter().filter(|&(_, is_alike)| !is_alike).map(|(key, _)| key).collect()
    }
}
