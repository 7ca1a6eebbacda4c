//! Lists of mappings: `database` and `map_cache.static`.

use std::time::Duration;

use hashbrown::HashSet;
use locus_wire::{
    EidPrefix, Elp, Hop, InstanceId, Locator, MapVersion, Mapping, NegativeAction, Rloc, Target,
};

use crate::yaml::{Node, Result, Section};

/// A mapping record counts its locators in one byte.
const MAX_LOCATORS: usize = 255;
const DEFAULT_TTL: Duration = Duration::from_hours(24);

/// Whose mappings a list holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Owner {
    /// This site's, which are never negative.
    Local,
    /// Others'.
    Remote,
}

/// Reads a list of mappings. `inspect` sees each one, and may object.
pub(crate) fn read<'a>(
    items: impl Iterator<Item = Node<'a>>,
    owner: Owner,
    mut inspect: impl FnMut(&Mapping, Node<'a>) -> Result<'a, ()>,
) -> Result<'a, Vec<Mapping>> {
    let mut seen = HashSet::new();
    let read = |node: Node<'a>| {
        let mapping = mapping(node, owner)?;
        if !seen.insert((mapping.eid, mapping.source)) {
            return node.fail(
                format!("{} is already mapped", mapping.eid),
                "put all its locators in one entry",
            );
        }
        inspect(&mapping, node)?;
        Ok(mapping)
    };
    items.map(read).collect()
}

fn mapping(node: Node<'_>, owner: Owner) -> Result<'_, Mapping> {
    let keys = ["eid", "instance", "version", "ttl", "locators", "source", "action"];
    let section = node.section(if owner == Owner::Local { &keys[..5] } else { &keys })?;
    let prefix = section.required("eid", "10.1.0.0/24")?.prefix()?;
    let source = section.optional("source", |node| match node.prefix()? {
        source if source.addr().is_ipv4() == prefix.addr().is_ipv4() => Ok(source),
        source => node.fail(
            format!("{source} and {prefix} are of different families"),
            "use a source of the EID's family",
        ),
    })?;
    let locators = locators(section)?;
    let action = section.optional("action", |action| {
        action.word(&[("drop", NegativeAction::Drop), ("native", NegativeAction::Native)])
    })?;
    match (locators.is_empty(), action.is_some()) {
        (true, false) if owner == Owner::Local => node.fail(
            "the mapping has no locators",
            "add, for example, `locators: [{rloc: 192.0.2.1}]`",
        ),
        (true, false) => node.fail(
            "the mapping has no locators",
            "add `locators`, or `action: drop` or `action: native`",
        ),
        (false, true) => {
            node.fail("the mapping has both `locators` and `action`", "keep one of the two")
        }
        _ => Ok(Mapping {
            eid: EidPrefix::new(
                section.or("instance", InstanceId::DEFAULT, Node::instance)?,
                prefix,
            ),
            // A source of length 0 restricts nothing.
            source: source.filter(|source| source.prefix_len() != 0),
            version: section.or("version", MapVersion::NULL, version)?,
            ttl: section.or("ttl", DEFAULT_TTL, |ttl| {
                ttl.duration(Duration::from_secs(1)..=365 * DEFAULT_TTL)
            })?,
            locators,
            action: action.unwrap_or_default(),
        }),
    }
}

fn version(node: Node<'_>) -> Result<'_, MapVersion> {
    node.number(1..=MapVersion::MAX).map(|number| MapVersion::new(number).unwrap_or_default())
}

fn locators(mapping: Section<'_>) -> Result<'_, Vec<Locator>> {
    let mut locators: Vec<Locator> = Vec::new();
    for node in mapping.list("locators") {
        let locator = locator(node)?;
        if locators.len() == MAX_LOCATORS {
            return node
                .fail("the mapping has too many locators", format!("keep to {MAX_LOCATORS}"));
        }
        if locators.iter().any(|earlier| earlier.target == locator.target) {
            return node
                .fail("the mapping already has this locator", "keep one, and add up the weights");
        }
        locators.push(locator);
    }
    Ok(locators)
}

fn locator(node: Node<'_>) -> Result<'_, Locator> {
    let section = node.section(&["rloc", "path", "priority", "weight", "reachable"])?;
    let target = match (section.get("rloc"), section.get("path")) {
        (Some(rloc), None) => Target::Rloc(Rloc(rloc.routable_address()?)),
        (None, Some(path)) => {
            let hops = path.items().map(hop).collect::<Result<_>>()?;
            let remedy = "list each RTR once, in order, and then the ETR";
            Target::Path(Elp::new(hops).map_err(|error| path.problem(error.to_string(), remedy))?)
        }
        _ => {
            return node
                .fail("a locator has either `rloc` or `path`", "give exactly one of the two");
        }
    };
    Ok(Locator {
        priority: section.or("priority", 1, |priority| priority.number(0..=u8::MAX))?,
        weight: section.or("weight", 100, |weight| weight.number(0..=u8::MAX))?,
        reachable: section.or("reachable", true, Node::flag)?,
        ..target.into()
    })
}

fn hop(node: Node<'_>) -> Result<'_, Hop> {
    if !node.is_section() {
        return Ok(Rloc(node.routable_address()?).into());
    }
    let section = node.section(&["rloc", "lookup", "probe", "strict"])?;
    let bare = Hop::from(Rloc(section.required("rloc", "192.0.2.10")?.routable_address()?));
    Ok(Hop {
        lookup: section.or("lookup", bare.lookup, Node::flag)?,
        probe: section.or("probe", bare.probe, Node::flag)?,
        strict: section.or("strict", bare.strict, Node::flag)?,
        ..bare
    })
}
