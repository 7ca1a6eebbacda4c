//! A router's metrics.

use dpdk::Losses;
use locus_control::Summary;
use locus_forward::{DropReason, Link, Mismatch, Operation, Totals};
use prometheus::Result;
use strum::VariantArray;

use super::status::{DeviceStatus, Figures, RouterStatus};
use crate::management::{Heartbeat, Recorder, Scrape, Status};

impl Status for RouterStatus {
    fn collect(&self, scrape: &Scrape) -> Result<()> {
        let figures = self.figures();
        self.totals(|totals| packets(scrape, totals).and(self.collect_interfaces(scrape, totals)))?;
        self.collect_conflicts(scrape, &figures.summary)?;
        self.collect_workers(scrape)?;
        devices(scrape, &figures.devices)?;
        pools(scrape, &figures.pools)?;
        self.collect_mappings(scrape, &figures.summary)?;
        reachability(scrape, &figures)?;
        self.reloads.collect(scrape)
    }

    fn heartbeats(&self) -> Vec<(String, &Heartbeat)> {
        let workers = self
            .workers
            .iter()
            .map(|it| (format!("the worker on core {}", it.core), &it.heartbeat));
        workers.chain([("the control thread".into(), &self.control_heartbeat)]).collect()
    }

    fn recorder(&self) -> Option<&Recorder> {
        Some(&self.recorder)
    }
}

/// A sample for each variant, under its name.
fn each<T: VariantArray + Copy + Into<&'static str>>(
    count: impl Fn(T) -> u64,
) -> impl Iterator<Item = (&'static str, u64)> {
    T::VARIANTS.iter().map(move |&variant| (variant.into(), count(variant)))
}

fn packets(scrape: &Scrape, totals: Totals<'_>) -> Result<()> {
    let forwarded = each(|op: Operation| totals.forwarded(op));
    scrape.labelled(
        "locus_packets_total",
        "Received packets that were sent on.",
        "op",
        forwarded,
    )?;
    let dropped = each(|reason: DropReason| totals.dropped(reason));
    scrape.labelled(
        "locus_drops_total",
        "Received packets that were dropped.",
        "reason",
        dropped,
    )?;
    let (help, mismatches) = (
        "Packets that went on although their Map-Versions differ from ours.",
        each(|kind: Mismatch| totals.mismatches(kind)),
    );
    scrape.labelled("locus_version_mismatches_total", help, "kind", mismatches)?;
    let singles = [
        (
            "locus_consumed_packets_total",
            "Received packets that the router took.",
            totals.consumed(),
        ),
        ("locus_own_packets_unsent_total", "Own packets that were not sent.", totals.own_unsent()),
        ("locus_map_cache_misses_total", "Lookups that found no mapping.", totals.missed()),
    ];
    singles.into_iter().try_for_each(|(name, help, count)| scrape.single(name, help, count))
}

fn reachability(scrape: &Scrape, Figures { summary, locators, .. }: &Figures) -> Result<()> {
    let counts = [("up", summary.locators_up), ("down", summary.locators_down)];
    scrape.labelled("locus_locators", "RLOCs that are probed.", "state", counts)?;
    let states = locators.iter().map(|it| (it.rloc.to_string(), u8::from(it.is_up)));
    scrape.labelled("locus_locator_up", "1 while the RLOC is in use.", "rloc", states)?;
    let times =
        locators.iter().filter_map(|it| Some((it.rloc.to_string(), it.round_trip?.as_secs_f64())));
    scrape.labelled("locus_locator_round_trip_seconds", "Smoothed, of probes.", "rloc", times)?;
    let services = summary.services.iter().map(|(name, is_up)| (name, u8::from(*is_up)));
    scrape.labelled(
        "locus_service_up",
        "1 while the service passes its checks.",
        "service",
        services,
    )
}

fn devices(scrape: &Scrape, devices: &[DeviceStatus]) -> Result<()> {
    let each = |name: &str, help, value: &dyn Fn(&DeviceStatus) -> Option<u64>| {
        let samples = devices.iter().filter_map(|it| Some((&it.name, value(it)?)));
        scrape.labelled(&format!("locus_device_{name}"), help, "device", samples)
    };
    each("up", "1 while the link is up.", &|it| Some(it.report.is_up.into()))?;
    each("speed_bytes", "What the link carries in a second.", &|it| {
        Some(u64::from(it.report.speed?) * 125_000)
    })?;
    let lost = |name, help, count: fn(&Losses) -> u64| {
        each(name, help, &|it| it.report.losses.as_ref().map(count))
    };
    lost("rx_missed_total", "Frames that found a receive ring full.", |it| it.missed)?;
    lost("rx_errors_total", "Frames that arrived damaged.", |it| it.rx_errors)?;
    lost("tx_errors_total", "Frames that the device failed to send.", |it| it.tx_errors)?;
    lost("rx_no_buffer_total", "Times that a receive ring got no buffer.", |it| it.no_buffer)?;
    let counters = devices
        .iter()
        .flat_map(|it| it.report.counters.iter().map(|(name, count)| ([&it.name, name], *count)));
    scrape.add(
        "locus_device_extended_total",
        "The driver's own counters.",
        ["device", "name"],
        counters,
    )?;
    let members = devices.iter().filter_map(|it| {
        let membership = it.membership.as_ref()?;
        Some(([&it.name, &membership.bond], u8::from(membership.is_in_use?)))
    });
    scrape.add(
        "locus_bond_member_in_use",
        "1 while frames are sent on it.",
        ["device", "bond"],
        members,
    )
}

fn pools(scrape: &Scrape, pools: &[(u32, u32)]) -> Result<()> {
    let each = |name, help, count: fn(&(u32, u32)) -> u32| {
        let samples = pools.iter().enumerate().map(|(at, it)| (at.to_string(), count(it)));
        scrape.labelled(name, help, "pool", samples)
    };
    each("locus_mempool_buffers_in_use", "Buffers in rings and queues.", |pool| pool.0)?;
    each("locus_mempool_buffers", "All buffers.", |pool| pool.1)
}

impl RouterStatus {
    fn collect_interfaces(&self, scrape: &Scrape, totals: Totals<'_>) -> Result<()> {
        let interfaces = self.interfaces();
        let each = |name: &str, help, value: &dyn Fn(&Link) -> u64| {
            let samples = interfaces.all().iter().map(|it| (&*it.name, value(&it.link)));
            scrape.labelled(&format!("locus_interface_{name}"), help, "interface", samples)
        };
        each("rx_packets_total", "Frames received.", &|it| totals.received(it.interface).packets)?;
        each("tx_packets_total", "Frames sent.", &|it| totals.sent(it.interface).packets)?;
        each("rx_bytes_total", "Bytes received.", &|it| totals.received(it.interface).bytes)?;
        each("tx_bytes_total", "Bytes sent.", &|it| totals.sent(it.interface).bytes)?;
        each("up", "1 while the link is up.", &|link| self.is_up(link.port).into())?;
        each("mtu_bytes", "The MTU in effect.", &|link| link.mtu.into())
    }

    fn collect_conflicts(&self, scrape: &Scrape, summary: &Summary) -> Result<()> {
        let count =
            |link: &Link| summary.address_conflicts.get(&link.interface).copied().unwrap_or(0);
        scrape.labelled(
            "locus_address_conflicts_total",
            "Messages in which another station claimed one of our addresses.",
            "interface",
            self.interfaces().all().iter().map(|it| (&*it.name, count(&it.link))),
        )
    }

    fn collect_workers(&self, scrape: &Scrape) -> Result<()> {
        let received = self.workers.iter().map(|it| (it.core.to_string(), self.received_by(it)));
        scrape.labelled("locus_worker_rx_packets_total", "Frames received.", "worker", received)?;
        let busy =
            self.workers.iter().map(|it| (it.core.to_string(), self.busy_time(it).as_secs_f64()));
        scrape.labelled("locus_worker_busy_seconds_total", "Time spent on packets.", "worker", busy)
    }

    fn collect_mappings(&self, scrape: &Scrape, summary: &Summary) -> Result<()> {
        let entries = self.forwarder.map_cache.len() + self.forwarder.groups.map_cache.len();
        let singles = [
            ("map_cache_entries", "Mappings in the Map-Cache.", entries as u64),
            ("map_cache_capacity", "The most that are learned.", summary.capacity as u64),
            ("held_packets", "Packets that wait for a mapping.", summary.held as u64),
            ("map_requests_total", "Map-Requests sent, probes aside.", summary.requests_sent),
            (
                "map_requests_outstanding",
                "Map-Requests that await an answer.",
                summary.requests_outstanding as u64,
            ),
            (
                "map_requests_paced",
                "Map-Requests that await their turn.",
                summary.requests_paced as u64,
            ),
            (
                "unknown_records_total",
                "Records of an unknown kind that were stepped over.",
                summary.unknown_records,
            ),
            (
                "unreachable_prefixes",
                "Own prefixes that the routes no longer lead to whole.",
                summary.unreachable_prefixes as u64,
            ),
            (
                "silent_neighbors",
                "Watched gateways and locators that do not answer.",
                summary.silent_neighbors as u64,
            ),
            ("smrs_total", "Solicit-Map-Requests sent.", summary.smrs_sent),
            (
                "stale_itrs",
                "Pairs of a router and a mapping that it is behind on.",
                summary.stale_itrs as u64,
            ),
            (
                "database_changes_total",
                "Changes to the site's mappings.",
                self.database_changes.get(),
            ),
        ];
        singles
            .into_iter()
            .try_for_each(|(name, help, it)| scrape.single(&format!("locus_{name}"), help, it))?;
        scrape.include(self.resolution_times.clone())?;
        let servers = || summary.registrations.iter().map(|it| (it.server.to_string(), it));
        let registered = servers().map(|(server, it)| (server, it.registered));
        scrape.labelled(
            "locus_registered_prefixes",
            "Prefixes that a Map-Server has acknowledged.",
            "server",
            registered,
        )?;
        let missing = servers().map(|(server, it)| (server, it.prefixes - it.registered));
        scrape.labelled(
            "locus_unregistered_prefixes",
            "Prefixes that it has not.",
            "server",
            missing,
        )
    }
}
