//! The JSON of `locus show` and `locus lig`. Its field names are a promise to users.

use std::time::Duration;

use locus_control::ledger::Effect;
use locus_control::{
    CachedMapping, DrainStatus, LocatorStatus, Origin, OwnMapping, PathStatus, ReceiverStatus,
    RegistrationStatus,
};
use locus_map_server::{Listing, SubscriptionListing};
use locus_wire::{EidPrefix, Locator, MapVersion, Mapping, Rloc, Target};
use serde_json::{Value, json};

/// To the microsecond.
pub(crate) fn millis(duration: Duration) -> f64 {
    duration.as_micros() as f64 / 1000.0
}

fn version(version: MapVersion) -> Option<u16> {
    (!version.is_null()).then_some(version.get())
}

fn addresses(rlocs: &[Rloc]) -> Value {
    rlocs.iter().map(|rloc| json!(rloc.0)).collect()
}

/// A mapping, with the fields of `more` between its key and its locators.
pub(crate) fn mapping(mapping: &Mapping, more: Value) -> Value {
    let key = json!({
        "instance": mapping.eid.instance.get(),
        "eid": mapping.eid.prefix.to_string(),
        "source": mapping.source.map(|source| source.to_string()),
        "version": version(mapping.version),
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
    let origin = match entry.origin {
        Origin::Static => "static",
        Origin::Learned => "learned",
        Origin::Subscribed => "subscribed",
        Origin::Gleaned => "gleaned",
    };
    mapping(
        &entry.mapping,
        json!({"origin": origin, "expires_seconds": (entry.origin != Origin::Static).then_some(entry.mapping.ttl.as_secs())}),
    )
}

pub(crate) fn own(own: &OwnMapping) -> Value {
    let more = json!({
        "ttl_seconds": own.mapping.ttl.as_secs(),
        "changed_seconds_ago": own.age.map(|age| age.as_secs()),
        "stale_itrs": addresses(&own.stale_itrs),
    });
    mapping(&own.mapping, more)
}

pub(crate) fn drain(status: &DrainStatus) -> Value {
    json!({
        "rloc": status.rloc.0,
        "packets_per_second": status.rate,
        "stale_itrs": addresses(&status.stale_itrs),
        "registered": status.is_registered,
        "safe_to_unplug": status.is_safe,
    })
}

pub(crate) fn effect(&(eid, effect): &(EidPrefix, Effect)) -> Value {
    let (change, number) = match effect {
        Effect::Added(number) => ("added", number),
        Effect::Changed(number) => ("changed", number),
        Effect::Removed => ("removed", MapVersion::NULL),
    };
    json!({"instance": eid.instance.get(), "eid": eid.prefix.to_string(), "change": change, "version": version(number)})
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

pub(crate) fn path(status: &PathStatus) -> Value {
    json!({
        "path": status.hops.iter().map(|hop| hop.rloc.0).collect::<Vec<_>>(),
        "state": if status.is_up { "up" } else { "down" },
        "next_hop": status.next_hop.map(|hop| hop.0),
        "round_trip_ms": status.round_trip.map(millis),
        "loss_percent": status.loss_percent,
        "prefixes": status.prefixes,
    })
}

pub(crate) fn receiver(status: &ReceiverStatus, interface: &str) -> Value {
    let (group, source) = status.key;
    json!({
        "instance": group.instance.get(),
        "group": group.prefix.addr(),
        "source": source.map(|source| source.addr()),
        "interface": interface,
        "expires_seconds": status.expires_in.map(|left| left.as_secs()),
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
    "disagreement": listing.disagreement.map(|it| it.to_string()),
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
