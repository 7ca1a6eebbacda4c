//! The configuration, as the workers read it.

use locus_config::{Config, Role, Server};
use locus_forward::{Proxy, Recursion, Roles, Trust};
use locus_tables::{Table, TableReader};
use locus_wire::EidPrefix;

pub(crate) fn roles(config: &Config) -> Roles {
    let [itr, etr, rtr, pitr, petr] =
        [Role::Itr, Role::Etr, Role::Rtr, Role::Pitr, Role::Petr].map(|role| config.is(role));
    Roles { itr, etr, rtr, pitr, petr }
}

/// Only an ETR registers.
pub(crate) fn servers(config: &Config) -> &[Server] {
    if config.is(Role::Etr) { &config.mapping_system.servers } else { &[] }
}

pub(crate) fn trust(config: &Config) -> Trust {
    Trust {
        versions: config.trusted_underlay,
        drops_unheeded: config.versioning.drops_unheeded,
        drops_older_source: config.versioning.drops_older_source,
        status_bits: config.reachability.status_bits,
        echoes: config.reachability.echo_nonce,
        gleans: config.reachability.gleaning,
    }
}

pub(crate) fn proxy(config: &Config) -> Proxy {
    let locus_config::Proxy { destinations, sources, .. } = &config.proxy;
    Proxy {
        destinations: (!destinations.is_empty()).then(|| set(destinations)),
        sources: set(sources),
    }
}

pub(crate) fn recursion(config: &Config) -> Recursion {
    let settings = &config.traffic_engineering;
    let sources = table(settings.tunnel_sources.iter().copied());
    Recursion { max_headers: settings.max_headers, is_used: settings.is_recursive, sources }
}

pub(crate) fn set(prefixes: &[EidPrefix]) -> TableReader<()> {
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
