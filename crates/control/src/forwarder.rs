//! Putting together what the workers read: the configuration, and each part's tables.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use locus_config::{Config, Role};
use locus_forward::{FlowHasher, Forwarder, Groups, Instructions, Proxy, Recursion, Roles, Trust};
use locus_tables::{Table, TableReader};
use locus_wire::EidPrefix;

use crate::ip::Routing;
use crate::map_cache::MapCache;
use crate::multicast::Multicast;
use crate::reachability::Reachability;

pub(crate) fn build(
    config: &Config,
    routing: &Routing,
    map_cache: &MapCache,
    reachability: &Reachability,
    multicast: &Multicast,
) -> Forwarder {
    // Seeded by the RLOCs, flows keep their paths across a restart, yet each router differs.
    let mut seed = DefaultHasher::new();
    routing.own_rlocs().hash(&mut seed);
    Forwarder {
        instructions: Instructions::detect(),
        roles: roles(config),
        trust: trust(config),
        resolves: !config.mapping_system.resolvers.is_empty(),
        delivers_native: config.native_inbound,
        hasher: FlowHasher::new(seed.finish()),
        proxy: proxy(config),
        recursion: recursion(config),
        interfaces: routing.shared_interfaces().clone(),
        rlocs: routing.rlocs().clone(),
        rloc_list: Arc::clone(routing.rloc_list()),
        underlay: routing.underlay().clone(),
        sites: routing.sites().clone(),
        database: routing.database().clone(),
        map_cache: map_cache.caches().unicast().reader().clone(),
        listening: reachability.listening_table(),
        peers: reachability.peer_table(),
        services: reachability.service_table(),
        groups: Groups {
            serves_sites: config.multicast.serves_sites,
            map_cache: map_cache.caches().groups().reader().clone(),
            receivers: multicast.receiver_table(),
            joined: multicast.joined_table(),
        },
    }
}

fn roles(config: &Config) -> Roles {
    let [itr, etr, rtr, pitr, petr] =
        [Role::Itr, Role::Etr, Role::Rtr, Role::Pitr, Role::Petr].map(|role| config.is(role));
    Roles { itr, etr, rtr, pitr, petr }
}

fn trust(config: &Config) -> Trust {
    Trust {
        versions: config.trusted_underlay,
        drops_unheeded: config.versioning.drops_unheeded,
        drops_older_source: config.versioning.drops_older_source,
        status_bits: config.reachability.status_bits,
        echoes: config.reachability.echo_nonce,
        gleans: config.reachability.gleaning,
    }
}

fn proxy(config: &Config) -> Proxy {
    let locus_config::Proxy { destinations, sources, .. } = &config.proxy;
    Proxy {
        destinations: (!destinations.is_empty()).then(|| set(destinations)),
        sources: set(sources),
    }
}

fn recursion(config: &Config) -> Recursion {
    let settings = &config.traffic_engineering;
    let sources = table(settings.tunnel_sources.iter().copied());
    Recursion { max_headers: settings.max_headers, is_used: settings.is_recursive, sources }
}

fn set(prefixes: &[EidPrefix]) -> TableReader<()> {
    table(prefixes.iter().map(|&prefix| (prefix, ())))
}

fn table<V: Clone + Send + Sync + 'static>(
    entries: impl Iterator<Item = (EidPrefix, V)>,
) -> TableReader<V> {
    let mut table = Table::default();
    for (prefix, value) in entries {
        table.set(prefix, Some(value));
    }
    table.reader().clone()
}
