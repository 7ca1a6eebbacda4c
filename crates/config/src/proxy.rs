//! The `proxy` section.

use locus_wire::{EidPrefix, InstanceId};

use crate::Role;
use crate::yaml::{Node, Result, Section};

/// Whom the router is a proxy for (RFC 6832).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proxy {
    /// What the PITR encapsulates for. If there are none, that is its static mappings.
    pub destinations: Vec<EidPrefix>,
    /// What the PETR serves without asking the mapping system.
    pub sources: Vec<EidPrefix>,
}

pub(crate) fn read<'a>(root: Section<'a>, roles: &[Role]) -> Result<'a, Proxy> {
    let section = root.section("proxy", &["destinations", "sources"])?;
    let list = |key, role, name| match section.get(key) {
        Some(list) if !roles.contains(&role) => {
            list.fail(format!("only the role {name} uses this"), "remove it, or add the role")
        }
        _ => section.list(key).map(prefix).collect(),
    };
    Ok(Proxy {
        destinations: list("destinations", Role::Pitr, "pitr")?,
        sources: list("sources", Role::Petr, "petr")?,
    })
}

/// A bare prefix, or one with its instance.
fn prefix(node: Node<'_>) -> Result<'_, EidPrefix> {
    if !node.is_section() {
        return Ok(EidPrefix::new(InstanceId::DEFAULT, node.prefix()?));
    }
    let section = node.section(&["eid", "instance"])?;
    let instance = section.or("instance", InstanceId::DEFAULT, Node::instance)?;
    Ok(EidPrefix::new(instance, section.required("eid", "10.1.0.0/24")?.prefix()?))
}
