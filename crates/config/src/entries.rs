//! Entries of the Map-Cache that come from a command: in the form of `map_cache.static`, or as
//! `locus show map-cache --json` prints them.

use std::time::Duration;

use locus_wire::{
    EidPrefix, Elp, Hop, InstanceId, Locator, MapVersion, Mapping, NegativeAction, Replica, Rloc,
    Target,
};
use serde::Deserializer;

use crate::mappings::{self, Owner};
use crate::yaml::{self, EntryError, Node, Result, Section};

/// What `locus show map-cache` adds to the form of `map_cache.static`.
const SHOWN_KEYS: [&str; 2] = ["origin", "expires_seconds"];

/// A row of `locus show map-cache`.
#[derive(Debug)]
pub enum ShownEntry {
    /// It was static or added, or names no origin.
    Provisioned(Mapping),
    /// It was from the mapping system. Its TTL is what was left.
    Learned(Mapping),
}

/// Reads an entry that is to be added, whatever its origin.
pub fn read_mapping<'de>(
    entry: impl Deserializer<'de>,
) -> std::result::Result<Mapping, EntryError> {
    yaml::load_value(entry, &SHOWN_KEYS, |entry, _| mappings::mapping(entry, Owner::Remote))
}

/// Reads an entry by the rules of its origin.
pub fn read_shown<'de>(
    entry: impl Deserializer<'de>,
) -> std::result::Result<ShownEntry, EntryError> {
    yaml::load_value(entry, &SHOWN_KEYS, |entry, shown| {
        let shown = shown.section(&SHOWN_KEYS)?;
        let origins = [
            ("static", false),
            ("added", false),
            ("learned", true),
            ("subscribed", true),
            ("restored", true),
            ("gleaned", true),
        ];
        let is_learned = shown.or("origin", false, |origin| origin.word(&origins))?;
        match shown.optional("expires_seconds", |left| left.number(0..=u32::MAX))? {
            Some(left) if is_learned => {
                learned(entry, Duration::from_secs(left.into())).map(ShownEntry::Learned)
            }
            _ => mappings::mapping(entry, Owner::Remote).map(ShownEntry::Provisioned),
        }
    })
}

/// A Map-Reply can say more than an operator may: any action, any address, and replication lists.
fn learned(node: Node<'_>, ttl: Duration) -> Result<'_, Mapping> {
    use NegativeAction::{AuthFailure, Drop, Native, NoAction, PolicyDenied, SendRequest};
    let actions = [
        ("no-action", NoAction),
        ("native", Native),
        ("send-request", SendRequest),
        ("drop", Drop),
        ("policy-denied", PolicyDenied),
        ("auth-failure", AuthFailure),
    ];
    let section = node.section(&["eid", "instance", "source", "version", "action", "locators"])?;
    let prefix = section.required("eid", "10.1.0.0/24")?.prefix()?;
    let locators: Vec<_> = section.list("locators").map(locator).collect::<Result<_>>()?;
    let action = section.optional("action", |action| action.word(&actions))?;
    node.locate_violation(crate::mapping_rules::locators_or_action(&locators, action.is_some()))?;
    if let Some(extra) = section.list("locators").nth(u8::MAX.into()) {
        return extra.fail("the mapping has too many locators", format!("keep to {}", u8::MAX));
    }
    Ok(Mapping {
        eid: EidPrefix::new(section.or("instance", InstanceId::DEFAULT, Node::instance)?, prefix),
        source: mappings::source(section, prefix)?,
        version: section.or("version", MapVersion::NULL, mappings::version)?,
        ttl,
        locators,
        action: action.unwrap_or_default(),
    })
}

fn locator(node: Node<'_>) -> Result<'_, Locator> {
    let section =
        node.section(&["rloc", "path", "replication", "priority", "weight", "reachable"])?;
    let target = match section.get("replication") {
        Some(list) => Target::Replication(list.items().map(replica).collect::<Result<_>>()?),
        None => target(section)?,
    };
    mappings::weighted(section, target)
}

fn replica(node: Node<'_>) -> Result<'_, Replica> {
    let section = node.section(&["rloc", "path", "level"])?;
    let level = section.or("level", 0, |level| level.number(0..=u8::MAX))?;
    Ok(Replica { level, target: target(section)? })
}

fn target(section: Section<'_>) -> Result<'_, Target> {
    let Some(path) = section.get("path") else {
        return Ok(Target::Rloc(Rloc(section.required("rloc", "192.0.2.2")?.address()?)));
    };
    let hops = path.items().map(hop).collect::<Result<_>>()?;
    Elp::new(hops)
        .map(Target::Path)
        .or_else(|error| path.fail(error.to_string(), "list each hop once"))
}

fn hop(node: Node<'_>) -> Result<'_, Hop> {
    mappings::hop_with(node, |address| address.address().map(Rloc))
}
