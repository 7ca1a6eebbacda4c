//! Locators of the database that name an interface in place of an address.

use locus_wire::{Mapping, MappingKey};

use crate::routes::named;
use crate::yaml::{Node, Result};
use crate::{Interface, Side, mappings};

/// Stands for a locator of each family that a core interface has an address of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InterfaceLocator {
    /// The mapping that it belongs to.
    pub mapping: MappingKey,
    /// The name of the interface.
    pub interface: String,
    /// As of any locator.
    pub priority: u8,
    /// As of any locator.
    pub weight: u8,
    /// As of any locator.
    pub reachable: bool,
}

pub(crate) fn is_one(locator: Node<'_>) -> bool {
    locator.has("interface")
}

/// Reads those that [`mappings::read`] has passed over in the `nodes` of the `database`.
pub(crate) fn read<'a>(
    database: &[Mapping],
    nodes: impl Iterator<Item = Node<'a>>,
    interfaces: &[Interface],
) -> Result<'a, Vec<InterfaceLocator>> {
    let mut all: Vec<InterfaceLocator> = Vec::new();
    for (mapping, node) in database.iter().zip(nodes) {
        let first = all.len();
        for node in node.section(&mappings::KEYS)?.list("locators").filter(|&it| is_one(it)) {
            let section = node.section(&["interface", "priority", "weight", "reachable"])?;
            let name = section.required("interface", "core")?;
            let interface = &interfaces[named(name, interfaces)?];
            if interface.side != Side::Core {
                return name.fail("that is not a core interface", "name one with `side: core`");
            }
            if interface.addresses.is_empty() && interface.tap.is_none() {
                let remedy = "give it one, or a `tap` for a DHCP client";
                return name.fail(format!("{} has no address", interface.name), remedy);
            }
            if all[first..].iter().any(|earlier| earlier.interface == interface.name) {
                return name.fail("the mapping already has this interface", "keep one");
            }
            let (priority, weight, reachable) = mappings::preference(section)?;
            let (mapping, interface) = (mapping.key(), interface.name.clone());
            all.push(InterfaceLocator { mapping, interface, priority, weight, reachable });
        }
    }
    Ok(all)
}
