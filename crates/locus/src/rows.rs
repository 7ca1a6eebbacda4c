//! The JSON of `locus show` and `locus lig`. Its field names are a promise to users.

use std::time::Duration;

use locus_control::{CachedMapping, LocatorStatus, RegistrationStatus};
use locus_map_server::{Listing, SubscriptionListing};
use locus_wire::{Locator, Mapping, Target};
use serde_json::{Value, json};

/// To the microsecond.
pub(crate) fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

/// A mapping, with the fields of `more` between its key and its locators.
pub(crate) fn mapping(mapping: &Mapping, more: Value) -> Value {
    let key = json!({
        "instance": mapping.eid.instance.get(),
        "eid": mapping.eid.prefix.to_string(),
        "source": mapping.source.map(|source| source.to_string()),
        "version": (!mapping.version.is_null()).then(|| mapping.version.get()),
    });
    let value = json!({
        "action": mapping.locators.is_empty().then(|| mapping.action.to_string()),
        "locators": mapping.locators.iter().map(locator).collect::<Vec<_>>(),
    });
    join([key, more, value])
}

fn locator(locator: &Locator) -> Value {
    join([
        target(&locator.target),
        json!({"priority": locator.priority, "weight": locator.weight, "reachable": locator.reachable}),
    ])
}

fn target(of: &Target) -> Value {
    match of {
        Target::Rloc(rloc) => json!({"rloc": rloc.0}),
        Target::Path(path) => {
            let hops = path.hops().iter().map(|hop| json!({"rloc": hop.rloc.0, "lookup": hop.lookup, "probe": hop.probe, "strict": hop.strict}));
            json!({"path": hops.collect::<Vec<_>>()})
        }
        Target::Replication(replicas) => {
            let replicas = replicas
                .iter()
                .map(|replica| join([target(&replica.target), json!({"level": replica.level})]));
            json!({"replication": replicas.collect::<Vec<_>>()})
        }
    }
}

fn join<const N: usize>(objects: [Value; N]) -> Value {
    let fields = objects
        .into_iter()
        .filter_map(|object| if let Value::Object(fields) = object { Some(fields) } else { None });
    Value::Object(fields.flatten().collect())
}

pub(crate) fn cached(entry: &CachedMapping) -> Value {
    let origin = match (entry.is_learned, entry.is_subscribed) {
        (false, _) => "static",
        (true, false) => "learned",
        (true, true) => "subscribed",
    };
    mapping(
        &entry.mapping,
        json!({"origin": origin, "expires_seconds": entry.is_learned.then_some(entry.mapping.ttl.as_secs())}),
    )
}

pub(crate) fn locator_status(status: &LocatorStatus) -> Value {
    json!({
        "rloc": status.rloc.0,
        "state": if status.is_up { "up" } else { "down" },
        "round_trip_ms": status.round_trip.map(millis),
        "probes": status.probes,
        "lost": status.lost,
        "prefixes": status.prefixes,
    })
}

pub(crate) fn registration_status(status: &RegistrationStatus) -> Value {
    json!({"server": status.server, "prefixes": status.prefixes, "registered": status.registered})
}

pub(crate) fn listing(listing: &Listing) -> Value {
    let more = json!({
        "site": listing.origin.as_ref().map(|origin| &origin.0),
        "from": listing.origin.as_ref().map(|origin| origin.1),
        "proxy_reply": listing.proxy_reply,
        "expires_seconds": listing.expires_in.map(|left| left.as_secs()),
    });
    mapping(&listing.mapping, more)
}

pub(crate) fn subscription(listing: &SubscriptionListing) -> Value {
    json!({
        "instance": listing.eid.instance.get(),
        "eid": listing.eid.prefix.to_string(),
        "xtr_id": format!("{:032x}", listing.xtr_id),
        "rloc": listing.subscriber.ip(),
        "acknowledged": listing.is_current,
    })
}
