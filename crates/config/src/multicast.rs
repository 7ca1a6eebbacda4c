//! The `multicast` section.

use std::net::IpAddr;

use locus_wire::{Mapping, Rloc, Target, ip};

use crate::routes::named;
use crate::yaml::{Node, Result, Section};
use crate::{Interface, Side, mappings};

/// The router's part in multicast (RFC 8378).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Multicast {
    /// Whether it takes multicast from its sites, and listens for receivers there.
    pub serves_sites: bool,
    /// Receivers that need not announce themselves.
    pub receivers: Vec<Receiver>,
    /// How its sites' receivers are reached, if not by unicast to its RLOC.
    pub locator: Option<Target>,
    /// Groups of the underlay that it joins.
    pub delivery_groups: Vec<Rloc>,
    /// The ID of the interface that delivery groups are on, if one is named.
    pub core: Option<usize>,
}

/// A link that wants a group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receiver {
    /// The ID of the link's interface.
    pub interface: usize,
    /// The group.
    pub group: IpAddr,
    /// The one source that it wants, if not all.
    pub source: Option<IpAddr>,
}

pub(crate) fn read<'a>(
    root: Section<'a>,
    interfaces: &[Interface],
    static_mappings: &[Mapping],
) -> Result<'a, Multicast> {
    let section =
        root.section("multicast", &["enabled", "receivers", "locator", "delivery_groups", "core"])?;
    let is_meant = root.get("multicast").is_some()
        || static_mappings.iter().any(|mapping| mapping.eid.is_group());
    let on_side = |node: Node<'a>, side: &str| match named(node, interfaces)? {
        at if (interfaces[at].side == Side::Core) == (side == "core") => Ok(at),
        _ => node.fail(
            format!("that is not a {side} interface"),
            format!("name one with `side: {side}`"),
        ),
    };
    let receiver = |node: Node<'a>| {
        let entry = node.section(&["interface", "group", "source"])?;
        let group = group(entry.required("group", "232.1.1.1")?)?;
        let source = entry.optional("source", |node| match node.routable_address()? {
            source if source.is_ipv4() == group.is_ipv4() => Ok(source),
            source => node.fail(
                format!("{source} and {group} are of different families"),
                "use a source of the group's family",
            ),
        })?;
        Ok(Receiver {
            interface: on_side(entry.required("interface", "site")?, "site")?,
            group,
            source,
        })
    };
    Ok(Multicast {
        serves_sites: section.or("enabled", is_meant, Node::flag)?,
        receivers: section.list("receivers").map(receiver).collect::<Result<_>>()?,
        locator: section
            .optional("locator", |node| mappings::target(node.section(&["rloc", "path"])?, true))?,
        delivery_groups: section
            .list("delivery_groups")
            .map(|node| group(node).map(Rloc))
            .collect::<Result<_>>()?,
        core: section.optional("core", |node| on_side(node, "core"))?,
    })
}

fn group(node: Node<'_>) -> Result<'_, IpAddr> {
    match node.address()? {
        group if ip::is_routable_group(group) => Ok(group),
        other => node.fail(
            format!("{other} is not a multicast group that can leave its link"),
            "use one such as 232.1.1.1 or \"ff3e::1\"",
        ),
    }
}
