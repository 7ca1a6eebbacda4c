//! From a YAML file to validated types, and back.
//!
//! A module per section holds its types, its defaults and its checks. Every complaint names a file,
//! a line, a cause and a remedy.

mod carry_over;
mod devices;
mod diagnostic;
mod dpdk;
mod entries;
mod interface_locators;
mod interfaces;
mod kernel;
mod keys;
mod loopbacks;
mod management;
mod map_server;
mod mapping_rules;
mod mapping_system;
mod mappings;
mod multicast;
mod proxy;
mod router;
mod routes;
mod running;
mod services;
mod traffic_engineering;
mod versioning;
mod writer;
mod yaml;

pub use devices::{Bond, BondMode, Device};
pub use diagnostic::{Diagnostic, Loaded};
pub use dpdk::{Dpdk, Hugepages, Idle};
pub use entries::{ShownEntry, read_mapping, read_shown};
pub use interface_locators::InterfaceLocator;
pub use interfaces::{Interface, MAX_INTERFACES, Side};
pub use kernel::Kernel;
pub use management::{DEFAULT_SOCKET, Management};
pub use map_server::{ServerConfig, Site, SitePrefix, Subscriber};
pub use mapping_rules::{
    Violation, check_mapping, check_resolvable, next_locator as check_next_locator,
};
pub use mapping_system::{MappingSystem, Probing, RFC_REQUEST_INTERVAL, Server};
pub use mappings::{MAX_PROVISIONED_PREFIXES, MAX_SOURCES};
pub use multicast::{Multicast, Receiver};
pub use proxy::Proxy;
pub use router::{Config, Role};
pub use routes::{Gateway, Neighbor, Route};
pub use running::{Difference, Verb};
pub use services::Service;
pub use traffic_engineering::{PreviousHop, TrafficEngineering};
pub use versioning::{Reachability, Versioning};
pub use writer::{Part, Syntax, print};
pub use yaml::{EntryError, Step, decode};

/// Checks a file that is a router's or a Map-Server's, and returns the warnings.
pub fn check(file: &std::path::Path) -> Result<Vec<Diagnostic>, Diagnostic> {
    let loaded = yaml::load(&yaml::read(file)?, file, |root, warnings| {
        if !root.has("roles") && map_server::KEYS.iter().any(|key| root.has(key)) {
            map_server::read(root, file).map(drop)
        } else {
            router::read(root, file, warnings).map(drop)
        }
    });
    loaded.map(|loaded| loaded.warnings)
}
