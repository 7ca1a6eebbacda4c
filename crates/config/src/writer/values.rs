//! What a router's file and a Map-Server's have in common.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use locus_wire::control::Key;
use locus_wire::{EidPrefix, Hop, Locator, Mapping, Target};
use serde_json::{Map, Value, json};

use crate::Management;
use crate::keys::ALGORITHMS;
use crate::mapping_rules::ACTIONS;

/// One section with the keys of all of these. A key without a value is left out.
pub(super) fn section<const N: usize>(parts: [Value; N]) -> Value {
    let entries = |part| if let Value::Object(entries) = part { entries } else { Map::new() };
    parts.into_iter().flat_map(entries).filter(|(_, value)| !value.is_null()).collect()
}

pub(super) fn list<T>(items: &[T], write: impl Fn(&T) -> Value) -> Value {
    items.iter().map(write).collect()
}

pub(super) fn text(value: &impl Display) -> Value {
    value.to_string().into()
}

fn word<T: PartialEq>(words: &[(&str, T)], value: &T) -> Value {
    words.iter().find(|(_, known)| known == value).map(|&(word, _)| word).into()
}

/// In the largest unit that gives a whole number.
pub(super) fn duration(duration: &Duration) -> Value {
    const SECOND: u128 = 1_000_000_000;
    let units = [("h", 3600 * SECOND), ("m", 60 * SECOND), ("s", SECOND), ("ms", SECOND / 1000)];
    let nanos = duration.as_nanos();
    let unit = units.into_iter().find(|&(_, size)| nanos.is_multiple_of(size));
    let (name, size) = unit.unwrap_or(("ns", 1));
    format!("{}{name}", nanos / size).into()
}

pub(super) fn xtr_id(id: u128) -> Value {
    format!("{id:032x}").into()
}

pub(super) fn key(Key { id, algorithm, is_truncated, secret: _ }: &Key) -> Value {
    json!({"key_id": id, "algorithm": word(&ALGORITHMS, &(*algorithm, *is_truncated))})
}

pub(super) fn eid(EidPrefix { instance, prefix }: &EidPrefix) -> Value {
    json!({"eid": text(prefix), "instance": instance.get()})
}

pub(super) fn mapping(mapping: &Mapping) -> Value {
    let Mapping { eid: prefix, source, version, ttl, locators, action } = mapping;
    let rest = json!({
        "source": source.as_ref().map(text),
        "version": (!version.is_null()).then_some(version.get()),
        // The Map-Cache keeps none for a static mapping, which never expires.
        "ttl": (!ttl.is_zero()).then(|| duration(ttl)),
        "action": word(&ACTIONS, action),
        "locators": (!locators.is_empty()).then(|| list(locators, locator)),
    });
    section([eid(prefix), rest])
}

pub(super) fn locator(locator: &Locator) -> Value {
    let Locator {
        target: to,
        priority,
        weight,
        reachable,
        // No file sets these.
        multicast_priority: _,
        multicast_weight: _,
        is_local: _,
        is_probed: _,
    } = locator;
    section([target(to), json!({"priority": priority, "weight": weight, "reachable": reachable})])
}

pub(super) fn target(of: &Target) -> Value {
    let hop = |Hop { rloc, lookup, probe, strict }: &Hop| json!({"rloc": text(rloc), "lookup": lookup, "probe": probe, "strict": strict});
    match of {
        Target::Rloc(rloc) => json!({"rloc": text(rloc)}),
        Target::Path(path) => json!({"path": list(path.hops(), hop)}),
        Target::Replication(replicas) => {
            json!({"replication": list(replicas, |it| target(&it.target))})
        }
    }
}

pub(super) fn management(management: &Management) -> Value {
    let Management { metrics_listen, control_socket, state_dir } = management;
    // A relative path would start at the folder that the output is saved in.
    let path = |path: &Path| text(&std::path::absolute(path).unwrap_or(path.into()).display());
    json!({
        "metrics": {"listen": text(metrics_listen)},
        "control_socket": path(control_socket),
        "state_dir": path(state_dir),
    })
}
