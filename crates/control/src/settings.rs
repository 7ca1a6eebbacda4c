//! The configuration, as the workers read it.

use locus_config::{Config, Role};
use locus_forward::{Proxy, Roles, Trust};
use locus_tables::{Table, TableReader};
use locus_wire::EidPrefix;

pub(crate) fn roles(config: &Config) -> Roles {
    let [itr, etr, rtr, pitr, petr] =
        [Role::Itr, Role::Etr, Role::Rtr, Role::Pitr, Role::Petr].map(|role| config.is(role));
    Roles { itr, etr, rtr, pitr, petr }
}

pub(crate) fn trust(config: &Config) -> Trust {
    Trust {
        versions: config.trusted_underlay,
        drops_unheeded: config.versioning.drops_unheeded,
        drops_older_source: config.versioning.drops_older_source,
        status_bits: config.hints.status_bits,
        echoes: config.hints.echo_nonce,
        gleans: config.hints.gleaning,
    }
}

pub(crate) fn proxy(config: &Config) -> Proxy {
    let locus_config::Proxy { destinations, sources } = &config.proxy;
    Proxy {
        destinations: (!destinations.is_empty()).then(|| set(destinations)),
        sources: set(sources),
    }
}

fn set(prefixes: &[EidPrefix]) -> TableReader<()> {
    let mut table = Table::default();
    for &prefix in prefixes {
        table.set(prefix, Some(()));
    }
    table.reader().clone()
}
