//! What the control thread answers to `locus show` and `locus explain`.

use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use locus_control::{Control, ExamplePacket, Selection};
use locus_forward::{DropReason, Interface, Operation, Scope, Totals};
use locus_wire::Rloc;
use locus_wire::ip::protocol::{ICMP, ICMPV6, UDP};
use serde_json::{Value, json};
use strum::VariantArray;

use super::changes::Task;
use super::ping;
use super::status::{DeviceStatus, RouterStatus, WorkerStatus};
use crate::management::protocol::{self, Listing, Packet, Request, Table};
use crate::management::{Cursor, PAGE, Page, Query};
use crate::rows;

/// Answers what only reads, and leaves the rest to the change thread.
pub(super) fn serve(
    control: &mut Control,
    status: &RouterStatus,
    changes: &Sender<Task>,
    now: Instant,
    Query { request, after, reply }: Query,
) {
    match &*request {
        Request::Show(Listing { table: Table::Config, .. }) => {
            drop(changes.send(Task::ShowConfig(Query { request, after, reply })))
        }
        Request::Show(listing) => reply.send(show(control, status, now, listing, &after)),
        Request::Explain(packet) => reply.send(explain(control, now, packet)),
        Request::Ping(request) => reply.send(ping::answer(control, now, request, &after)),
        _ => drop(changes.send(Task::Request(request, Some(reply)))),
    }
}

fn show(
    control: &Control,
    status: &RouterStatus,
    now: Instant,
    listing: &Listing,
    after: &Cursor,
) -> Result<Page> {
    let start = Cursor::default;
    let interfaces = Arc::clone(control.interfaces());
    Ok(match listing.table {
        Table::MapCache => {
            let is_wanted = &|eid| listing.admits(eid);
            let selection =
                Selection { after: after.eid, count: PAGE, is_wanted, with_learned: true };
            let (entries, next) = control.inspect().map_cache(now, selection);
            Page { next: next.map(Cursor::at), ..Page::whole(entries.iter().map(rows::cached)) }
        }
        Table::Database => Page::of(
            control.inspect().database(now, after.eid),
            |it| it.mapping.eid,
            Cursor::at,
            rows::own,
        ),
        Table::Locators => {
            let cursor = |rloc| Cursor { rloc: Some(rloc), ..start() };
            Page::of(
                control.inspect().locators(after.rloc),
                |it| it.rloc,
                cursor,
                rows::locator_status,
            )
        }
        Table::Interfaces => {
            let rest =
                interfaces.all().iter().filter(|it| it.link.interface.index() >= after.position);
            let cursor = |last: usize| Cursor { position: last + 1, ..start() };
            status.totals(|totals| {
                Page::of(
                    rest,
                    |it| it.link.interface.index(),
                    cursor,
                    |it| interface(status, it, totals),
                )
            })
        }
        Table::Devices => Page::whole(status.figures().devices.iter().map(device)),
        Table::Neighbors => Page::of(
            control.inspect().neighbors(after.station),
            |it| it.station,
            |station| Cursor { station: Some(station), ..start() },
            |it| rows::neighbor(it, &interfaces[it.station.0].name, interfaces[it.station.0].scope),
        ),
        Table::Routes => Page::of(
            control.inspect().routes(after.route),
            |it| (it.scope, it.prefix),
            |route| Cursor { route: Some(route), ..start() },
            |it| rows::route(it, |id| &interfaces[id].name),
        ),
        Table::Drops => status.totals(|totals| Page::whole(drops(totals))),
        Table::Workers => Page::whole(status.workers.iter().map(|it| worker(status, it))),
        Table::Drains => Page::whole(control.inspect().drains(now).iter().map(rows::drain)),
        Table::Paths => {
            let paths = control.inspect().paths(after.path.as_deref(), PAGE).into_iter();
            let cursor = |path| Cursor { path: Some(path), ..start() };
            Page::of(paths, |it| Arc::clone(&it.hops), cursor, rows::path)
        }
        Table::Receivers => {
            let row = |it: &locus_control::ReceiverStatus| {
                rows::receiver(it, &interfaces[it.interface].name)
            };
            Page::of(control.inspect().receivers(now, after.eid), |it| it.key.0, Cursor::at, row)
        }
        Table::Registrations => Page::whole(
            control.inspect().summary(now).registrations.iter().map(rows::registration_status),
        ),
        Table::Config => bail!("only the change thread has the configuration"),
        Table::Subscriptions => {
            bail!("that is a router; `show map-cache` says what it has subscribed to")
        }
    })
}

fn interface(
    status: &RouterStatus,
    Interface { name, link, scope, addresses, tap, .. }: &Interface,
    totals: Totals<'_>,
) -> Value {
    let (received, sent) = (totals.received(link.interface), totals.sent(link.interface));
    json!({
        "name": &**name,
        "side": if *scope == Scope::Underlay { "core" } else { "site" },
        "instance": rows::instance(*scope),
        "device": status.config.devices[link.port.index()].name,
        "vlan": link.vlan.map(u16::from),
        "tap": tap.as_deref(),
        "link": if status.is_up(link.port) { "up" } else { "down" },
        "mac": link.mac.to_string(),
        "mtu": link.mtu,
        "rx_packets": received.packets,
        "rx_bytes": received.bytes,
        "tx_packets": sent.packets,
        "tx_bytes": sent.bytes,
        "addresses": addresses,
    })
}

fn device(DeviceStatus { name, report, is_removed, membership }: &DeviceStatus) -> Value {
    let membership = membership.as_ref();
    let counters = report.counters.iter().map(|(name, count)| (name, *count));
    json!({
        "name": name,
        "bond": membership.map(|it| &it.bond),
        "driver": report.driver,
        "link": if report.is_up { "up" } else { "down" },
        "removed": is_removed.then_some(true),
        "in_use": membership.and_then(|it| it.is_in_use),
        "partner": membership.and_then(|it| it.partner).map(|it| it.to_string()),
        "speed_mbps": report.speed,
        "rx_queues": report.rx_queues,
        "tx_queues": report.tx_queues,
        "offloads": report.offloads,
        "counters": Value::from_iter(counters),
    })
}

fn drops(totals: Totals<'_>) -> impl Iterator<Item = Value> {
    let counts = DropReason::VARIANTS.iter().map(move |&reason| (reason, totals.dropped(reason)));
    counts.filter(|&(_, count)| count > 0).map(|(reason, count)| {
        json!({"reason": <&str>::from(reason), "packets": count, "meaning": rows::meaning(reason)})
    })
}

fn worker(status: &RouterStatus, worker: &WorkerStatus) -> Value {
    let counters = [&*worker.counters];
    let busy = status.busy_time(worker).as_micros() as f64 / 1e6;
    let mut row =
        json!({"core": worker.core, "busy_seconds": busy, "received": status.received_by(worker)});
    for &operation in Operation::VARIANTS {
        row[<&str>::from(operation)] = Totals(&counters).forwarded(operation).into();
    }
    row["dropped"] =
        DropReason::VARIANTS.iter().map(|&it| Totals(&counters).dropped(it)).sum::<u64>().into();
    row
}

fn explain(control: &mut Control, now: Instant, packet: &Packet) -> Result<Page> {
    let interfaces = Arc::clone(control.interfaces());
    let named = |name: &String| {
        let found = interfaces.all().iter().find(|it| *it.name == **name);
        found.with_context(|| {
            format!(
                "there is no interface {name}\n  fix: use one that `locus show interfaces` lists"
            )
        })
    };
    let interface = packet.interface.as_ref().map(named).transpose()?;
    let of_site = interface.and_then(|it| rows::instance(it.scope));
    let example = ExamplePacket {
        instance: protocol::instance(of_site.or(packet.instance).unwrap_or(0))?,
        source: packet.source,
        destination: packet.destination,
        protocol: match packet.protocol.unwrap_or(UDP) {
            ICMP if packet.source.is_ipv6() => ICMPV6,
            other => other,
        },
        ports: (packet.source_port.unwrap_or(49_152), packet.destination_port.unwrap_or(443)),
        len: packet.size.unwrap_or(100).min(u16::MAX / 2),
        interface: interface.map(|it| it.link.interface),
        sender: packet.sender.map(Rloc),
    };
    let explanation = control.inspect().explain(now, &example).context(
        "there can be no such packet\n  fix: give two addresses of one family, and a sender of a family that the router has an RLOC of",
    )?;
    Ok(Page::whole([rows::explanation(&explanation, |id| &interfaces[id].name)]))
}
