//! The `proxy` section.

use locus_wire::{EidPrefix, InstanceId, Locator};

use crate::yaml::{Node, Result, Section};
use crate::{Role, mappings};

/// Whom the router is a proxy for (RFC 6832).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proxy {
    /// What the PITR encapsulates for. If there are none, that is its static mappings.
    pub destinations: Vec<EidPrefix>,
    /// What the PETR serves without asking the mapping system.
    pub sources: Vec<EidPrefix>,
    /// The PETRs that get what the mapping system says is outside LISP.
    pub petrs: Vec<Locator>,
}

pub(crate) fn read<'a>(root: Section<'a>, roles: &[Role]) -> Result<'a, Proxy> {
    let section = root.section("proxy", &["destinations", "sources", "petrs"])?;
    let is_proxy = roles.contains(&Role::Pitr) || roles.contains(&Role::Petr);
    if let Some(petrs) = section.get("petrs").filter(|_| is_proxy) {
        return petrs.fail(
            "a proxy that used other PETRs could send packets in circles",
            "remove it, or the role",
        );
    }
    if let Some(path) = section.list("petrs").find(|petr| petr.has("path")) {
        return path
            .fail("no RTR would know this path", "use `rloc`, or give the destinations a mapping");
    }
    let list = |key, role, name| match section.get(key) {
        Some(list) if !roles.contains(&role) => {
            list.fail(format!("only the role {name} uses this"), "remove it, or add the role")
        }
        _ => section.list(key).map(|node| prefix(node, InstanceId::DEFAULT)).collect(),
    };
    Ok(Proxy {
        destinations: list("destinations", Role::Pitr, "pitr")?,
        sources: list("sources", Role::Petr, "petr")?,
        petrs: mappings::locators(section.list("petrs"), false)?,
    })
}

/// A bare prefix of `instance`, or one with its own.
pub(crate) fn prefix(node: Node<'_>, instance: InstanceId) -> Result<'_, EidPrefix> {
    if !node.is_section() {
        return Ok(EidPrefix::new(instance, node.prefix()?));
    }
    let section = node.section(&["eid", "instance"])?;
    let instance = section.or("instance", instance, Node::instance)?;
    Ok(EidPrefix::new(instance, section.required("eid", "10.1.0.0/24")?.prefix()?))
}
