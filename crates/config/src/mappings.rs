//! Lists of mappings: `database` and `map_cache.static`.

use std::time::Duration;

use hashbrown::{HashMap, HashSet};
use ipnet::IpNet;
use locus_wire::{EidPrefix, Elp, Hop, InstanceId, Locator, MapVersion, Mapping, Rloc, Target};

use crate::yaml::{Node, Result, Section};
use crate::{interface_locators, mapping_rules as rules};

/// The most prefixes that an operator can put in a Map-Cache.
pub const MAX_PROVISIONED_PREFIXES: usize = 4_000_000;
/// The most sources that one prefix has entries for. They are searched one by one when they change.
pub const MAX_SOURCES: usize = 10_000;
pub(crate) const KEYS: [&str; 7] =
    ["eid", "instance", "version", "ttl", "locators", "source", "action"];
const DEFAULT_TTL: Duration = Duration::from_hours(24);

/// Whose mappings a list holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    /// This site's, which are never negative.
    Local,
    /// Others'.
    Remote,
}

/// Gives each mapping of the database that has a source the version and TTL of its prefix, since a
/// packet's version is held against its destination alone.
pub(crate) fn attach_sources<'a>(
    database: &mut [Mapping],
    nodes: impl Iterator<Item = Node<'a>>,
) -> Result<'a, ()> {
    let general = database.iter().filter(|mapping| mapping.source.is_none());
    let general: HashMap<_, _> =
        general.map(|mapping| (mapping.eid, (mapping.version, mapping.ttl))).collect();
    for (mapping, node) in
        database.iter_mut().zip(nodes).filter(|(mapping, _)| mapping.source.is_some())
    {
        let Some(&(version, ttl)) = general.get(&mapping.eid) else {
            return node.fail(
                format!("{} has no entry for other sources", mapping.eid),
                "add one without `source`",
            );
        };
        if (node.has("version") && mapping.version != version)
            || (node.has("ttl") && mapping.ttl != ttl)
        {
            return node.fail(
                "an entry with `source` has the version and TTL of the one without",
                "leave both out here",
            );
        }
        (mapping.version, mapping.ttl) = (version, ttl);
    }
    Ok(())
}

/// Reads a list of mappings. `inspect` sees each one, and may object.
pub(crate) fn read<'a>(
    items: impl Iterator<Item = Node<'a>>,
    owner: Owner,
    mut inspect: impl FnMut(&Mapping, Node<'a>) -> Result<'a, ()>,
) -> Result<'a, Vec<Mapping>> {
    let (mut seen, mut sources) = (HashSet::new(), HashMap::<_, usize>::new());
    let read = |node: Node<'a>| {
        let mapping = mapping(node, owner)?;
        if !seen.insert((mapping.eid, mapping.source)) {
            return node.fail(
                format!("{} is already mapped", mapping.eid),
                "put all its locators in one entry",
            );
        }
        if let Some(count) = mapping.source.map(|_| sources.entry(mapping.eid).or_default()) {
            *count += 1;
            if *count > MAX_SOURCES {
                let cause = format!("{} has entries for over {MAX_SOURCES} sources", mapping.eid);
                return node.fail(cause, "join some into shorter prefixes");
            }
        }
        inspect(&mapping, node)?;
        Ok(mapping)
    };
    items.map(read).collect()
}

pub(crate) fn mapping(node: Node<'_>, owner: Owner) -> Result<'_, Mapping> {
    let section = node.section(if owner == Owner::Local { &KEYS[..6] } else { &KEYS })?;
    let prefix = section.required("eid", "10.1.0.0/24")?.prefix()?;
    let source = source(section, prefix)?;
    let is_group = EidPrefix::new(InstanceId::DEFAULT, prefix).is_group();
    if is_group && owner == Owner::Local {
        return node.fail(
            "no site owns a group",
            "list it under `multicast.receivers`, or let hosts join it",
        );
    }
    let names_interface = |node| owner == Owner::Local && interface_locators::is_one(node);
    let locators = locators(section.list("locators").filter(|&it| !names_interface(it)), is_group)?;
    let action = section.optional("action", |action| action.word(&rules::ACTIONS))?;
    match rules::locators_or_action(&locators, action.is_some()) {
        Err(_) if section.list("locators").any(names_interface) => Ok(()),
        // The database has no `action` to suggest.
        Err(violation) if owner == Owner::Local => {
            node.fail(violation.cause, "add, for example, `locators: [{rloc: 192.0.2.1}]`")
        }
        outcome => node.locate_violation(outcome),
    }?;
    Ok(Mapping {
        eid: EidPrefix::new(section.or("instance", InstanceId::DEFAULT, Node::instance)?, prefix),
        source,
        version: section.or("version", MapVersion::NULL, version)?,
        ttl: section.or("ttl", DEFAULT_TTL, |ttl| {
            ttl.duration(Duration::from_secs(1)..=365 * DEFAULT_TTL)
        })?,
        locators,
        action: action.unwrap_or_default(),
    })
}

pub(crate) fn source(section: Section<'_>, prefix: IpNet) -> Result<'_, Option<IpNet>> {
    let source = section.optional("source", |node| match node.prefix()? {
        source if source.addr().is_ipv4() == prefix.addr().is_ipv4() => Ok(source),
        source => node.fail(
            format!("{source} and {prefix} are of different families"),
            "use a source of the EID's family",
        ),
    })?;
    // A source of length 0 restricts nothing.
    Ok(source.filter(|source| source.prefix_len() != 0))
}

pub(crate) fn version(node: Node<'_>) -> Result<'_, MapVersion> {
    node.number(1..=MapVersion::MAX).map(|number| MapVersion::new(number).unwrap_or_default())
}

pub(crate) fn locators<'a>(
    items: impl Iterator<Item = Node<'a>>,
    is_group: bool,
) -> Result<'a, Vec<Locator>> {
    let mut locators: Vec<Locator> = Vec::with_capacity(items.size_hint().0);
    for node in items {
        let locator = locator(node, is_group)?;
        node.locate_violation(rules::next_locator(&locators, &locator))?;
        locators.push(locator);
    }
    Ok(locators)
}

fn locator(node: Node<'_>, is_group: bool) -> Result<'_, Locator> {
    let section = node.section(&["rloc", "path", "priority", "weight", "reachable"])?;
    weighted(section, target(section, is_group)?)
}

/// The locator that leads to `target`.
pub(crate) fn weighted(section: Section<'_>, target: Target) -> Result<'_, Locator> {
    let (priority, weight, reachable) = preference(section)?;
    Ok(Locator { priority, weight, reachable, ..target.into() })
}

/// The priority, weight and R bit of a locator.
pub(crate) fn preference(section: Section<'_>) -> Result<'_, (u8, u8, bool)> {
    Ok((
        section.or("priority", 1, |priority| priority.number(0..=u8::MAX))?,
        section.or("weight", 100, |weight| weight.number(0..=u8::MAX))?,
        section.or("reachable", true, Node::flag)?,
    ))
}

/// The `rloc` or `path` of a locator. That of a group may name delivery groups.
pub(crate) fn target(section: Section<'_>, is_group: bool) -> Result<'_, Target> {
    match (section.get("rloc"), section.get("path")) {
        (Some(node), None) => rloc(node, is_group).map(Target::Rloc),
        (None, Some(path)) => {
            let hops = path.items().map(|node| hop(node, is_group)).collect::<Result<_>>()?;
            let remedy = "list each RTR once, in order, and then the ETR";
            Elp::new(hops)
                .map(Target::Path)
                .map_err(|error| path.problem(error.to_string(), remedy))
        }
        _ => section
            .node()
            .fail("a locator has either `rloc` or `path`", "give exactly one of the two"),
    }
}

fn rloc(node: Node<'_>, is_group: bool) -> Result<'_, Rloc> {
    node.locate_violation(rules::rloc(node.address()?, is_group))
}

fn hop(node: Node<'_>, is_group: bool) -> Result<'_, Hop> {
    hop_with(node, |node| rloc(node, is_group))
}

pub(crate) fn hop_with<'a>(
    node: Node<'a>,
    rloc: impl Fn(Node<'a>) -> Result<'a, Rloc>,
) -> Result<'a, Hop> {
    if !node.is_section() {
        return rloc(node).map(Hop::from);
    }
    let section = node.section(&["rloc", "lookup", "probe", "strict"])?;
    let bare = Hop::from(rloc(section.required("rloc", "192.0.2.10")?)?);
    Ok(Hop {
        lookup: section.or("lookup", bare.lookup, Node::flag)?,
        probe: section.or("probe", bare.probe, Node::flag)?,
        strict: section.or("strict", bare.strict, Node::flag)?,
        ..bare
    })
}
