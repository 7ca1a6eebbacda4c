//! The JSON of `locus show` and `locus lig`. Its field names are a promise to users.

use std::time::Duration;

use locus_config::{Difference, Verb};
use locus_control::versions::Effect;
use locus_control::{
    CachedMapping, DrainStatus, Explanation, Fate, Fault, LocatorStatus, NeighborStatus,
    OwnMapping, PathStatus, ReceiverStatus, RegistrationStatus, RouteStatus, SentFrame,
};
use locus_forward::{DropReason, InterfaceId, Route, Scope};
use locus_map_server::{Listing, SubscriptionListing};
use locus_wire::{EidPrefix, Locator, MapVersion, Mapping, NegativeAction, Rloc, Target};
use serde_json::{Value, json};
use strum::EnumMessage;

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
    let expires = (!entry.origin.is_provisioned()).then_some(entry.mapping.ttl.as_secs());
    let more = json!({"origin": <&str>::from(entry.origin), "expires_seconds": expires});
    let mut row = mapping(&entry.as_reported(), more);
    if entry.origin.is_provisioned() && entry.mapping.action == NegativeAction::SendRequest {
        row["action"] = "resolve".into();
    }
    row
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

/// What a reload or a drain does to one thing.
pub(crate) fn change(Difference { key, entry, verb }: &Difference, number: MapVersion) -> Value {
    let verb = match verb {
        Verb::Added => "added",
        Verb::Changed => "changed",
        Verb::Removed => "removed",
    };
    json!({"key": key, "entry": entry, "change": verb, "version": version(number)})
}

pub(crate) fn effect(&(eid, effect): &(EidPrefix, Effect)) -> Value {
    let (verb, number) = match effect {
        Effect::Added(number) => (Verb::Added, number),
        Effect::Changed(number) => (Verb::Changed, number),
        Effect::Removed => (Verb::Removed, MapVersion::NULL),
    };
    change(&Difference { key: "database", entry: Some(eid.to_string()), verb }, number)
}

pub(crate) fn change_in_words(row: &Value) -> String {
    let [key, entry, change] =
        ["key", "entry", "change"].map(|field| row[field].as_str().unwrap_or_default());
    let version = row["version"].as_u64().map(|version| format!(", at version {version}"));
    format!("{}: {change}{}", format!("{key} {entry}").trim_end(), version.unwrap_or_default())
}

pub(crate) fn instance(scope: Scope) -> Option<u32> {
    (scope != Scope::Underlay).then_some(scope.instance().get())
}

pub(crate) fn route<'a>(status: &RouteStatus, name_of: impl Fn(InterfaceId) -> &'a str) -> Value {
    let gateways = status.route.gateways().iter();
    let mut interfaces: Vec<_> = gateways.clone().map(|it| it.link.interface).collect();
    interfaces.extend(status.route.interface().filter(|_| interfaces.is_empty()));
    let kind = match status.route {
        Route::Local => "local",
        Route::Via(_) | Route::Spread(_) => "gateway",
        Route::Connected(_) => "link",
        Route::Broadcast => "broadcast",
        Route::Unreachable | Route::Misdirected(_) => "unreachable",
    };
    json!({
        "instance": instance(status.scope),
        "prefix": status.prefix,
        "origin": <&str>::from(status.origin),
        "kind": kind,
        "via": Vec::from_iter(gateways.map(|gateway| gateway.address)),
        "interfaces": Vec::from_iter(interfaces.into_iter().map(name_of)),
        "active": status.is_active,
    })
}

pub(crate) fn neighbor(status: &NeighborStatus, interface: &str, scope: Scope) -> Value {
    json!({
        "interface": interface,
        "instance": instance(scope),
        "address": status.station.1,
        "mac": status.mac.map(|mac| mac.to_string()),
        "state": status.state,
    })
}

pub(crate) fn meaning(reason: DropReason) -> Option<String> {
    reason.get_documentation().map(|text| text.trim().into())
}

pub(crate) fn explanation<'a>(it: &Explanation, name_of: impl Fn(InterfaceId) -> &'a str) -> Value {
    let sending = |it: &SentFrame| {
        json!({
            "interface": name_of(it.interface),
            "next_hop": it.next_hop,
            "resolved": it.is_resolved,
            "outer_source": it.tunnel.map(|(source, _)| source),
            "outer_destination": it.tunnel.map(|(_, destination)| destination),
            "source_version": it.versions.and_then(|it| version(it.source)),
            "destination_version": it.versions.and_then(|it| version(it.destination)),
        })
    };
    let (result, op, reason, meaning) = match it.fate {
        Fate::Forwarded(operation) => ("forwarded", Some(<&str>::from(operation)), None, None),
        Fate::Held => ("held", None, None, Some("It waits while a mapping is asked for.".into())),
        Fate::Consumed => ("consumed", None, None, Some("It is for the router itself.".into())),
        Fate::Dropped(reason) => ("dropped", None, Some(<&str>::from(reason)), meaning(reason)),
    };
    json!({
        "interface": name_of(it.interface),
        "sender": it.sender.map(|sender| sender.0),
        "database": it.own.as_ref().map(|own| mapping(own, Value::Null)),
        "map_cache": it.entry.as_ref().map(cached),
        "path": Vec::from_iter(it.path.iter().map(|hop| hop.rloc.0)),
        "mtu": it.mtu,
        "sent": Vec::from_iter(it.frames.iter().map(sending)),
        "result": result, "op": op, "reason": reason, "meaning": meaning,
    })
}

pub(crate) fn locator_status(status: &LocatorStatus) -> Value {
    json!({
        "rloc": status.rloc.0,
        "state": if status.is_up { "up" } else { "down" },
        "round_trip_ms": status.round_trip.map(millis),
        "probes": status.probes,
        "lost": status.lost,
        "prefixes": status.prefixes,
        "cause": status.fault.map(<&str>::from),
        "remedy": status.fault.map(Fault::remedy),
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
