//! The parts that Locus plays.

use std::path::Path;

use anyhow::Result;
use locus_lab::{Node, Process, dpdk_section, usable_cores};

use crate::setup::{GROUP, Implementation, KEY, MAP_SERVER, RTR, SPARE, Setup, Xtr, prefixes};

pub(crate) struct Locus;

impl Implementation for Locus {
    fn uses_kernel(&self) -> bool {
        false
    }

    fn xtr(&self, node: &Node, xtr: Xtr, setup: Setup) -> Result<Process> {
        let Setup { instance, proxy_reply, algorithm, multicast, .. } = setup;
        let (rloc, server) = (setup.rloc(xtr.number), setup.rloc(MAP_SERVER));
        let locator = match setup.rtr {
            Some(_) => format!("path: ['{}', '{rloc}']", setup.rloc(RTR)),
            None => format!("rloc: '{rloc}'"),
        };
        let database = mappings(xtr.prefixes(), &locator, setup);
        let (site, mut core) = (xtr.addresses(1), vec![setup.core_address(xtr.number)]);
        core.extend(setup.spare_rloc.then(|| setup.core_address(SPARE)));
        let config = format!(
            "roles: [itr, etr]
interfaces:
  - {{name: site, side: site, instance: {instance}, device: 'net_af_packet0,iface=site', addresses: {site:?}}}
  - {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: {core:?}}}
multicast: {{enabled: {multicast}}}
database: [{database}]
mapping_system:
  resolvers: ['{server}']
  servers: [{{address: '{server}', key: {KEY}, algorithm: {algorithm}, proxy_reply: {proxy_reply}}}]"
        );
        router(node, &config, setup)
    }

    fn map_server(&self, node: &Node, setup: Setup) -> Result<Process> {
        let Setup { instance, algorithm, .. } = setup;
        let all = [1, 2, 3].map(prefixes).concat();
        let fixed = if setup.static_site_2 { static_mappings(2, 2, setup) } else { String::new() };
        let config = format!(
            "sites: [{{name: all, key: {KEY}, algorithm: {algorithm}, instance: {instance}, prefixes: {all:?}, groups: {GROUP}/32}}]
static: [{fixed}]"
        );
        Process::locus(node, program(), "map-server", &config)
    }

    fn rtr(&self, node: &Node, setup: Setup) -> Result<Process> {
        let (core, server) = (setup.core_address(RTR), setup.rloc(MAP_SERVER));
        let config = format!(
            "roles: [rtr]
interfaces: [{{name: core, side: core, device: 'net_af_packet0,iface=core', addresses: '{core}'}}]
mapping_system: {{resolvers: ['{server}']}}"
        );
        router(node, &config, setup)
    }

    fn await_probe_answer(&self, router: &Process, rloc: &str) -> Result<()> {
        let is_answered = |row: &serde_json::Value| {
            row["rloc"] == rloc && row["state"] == "up" && row["round_trip_ms"].is_number()
        };
        router.await_row("locators", is_answered).map(drop)
    }
}

pub(crate) fn program() -> &'static Path {
    env!("CARGO_BIN_EXE_locus").as_ref()
}

/// Changes the file of a running router or Map-Server, and has it read the file again.
pub(crate) fn reload(process: &Process, edit: impl FnOnce(String) -> String) -> Result<()> {
    process.edit(edit)?;
    process.tell(program(), &["reload"]).map(drop)
}

/// Items for a Map-Server's `static` list, which put a site behind an xTR.
pub(crate) fn static_mappings(site: u8, xtr: u8, setup: Setup) -> String {
    mappings(prefixes(site).into_iter(), &format!("rloc: '{}'", setup.rloc(xtr)), setup)
}

fn mappings(prefixes: impl Iterator<Item = String>, locator: &str, setup: Setup) -> String {
    let instance = setup.instance;
    prefixes
        .map(|eid| format!("{{eid: '{eid}', instance: {instance}, locators: [{{{locator}}}]}}, "))
        .collect()
}

fn router(node: &Node, config: &str, Setup { reachability, .. }: Setup) -> Result<Process> {
    let core = usable_cores()?[0];
    let dpdk = dpdk_section(core, &[core]);
    let config = format!("{dpdk}reachability: {{{reachability}}}\n{config}");
    Process::locus(node, program(), "run", &config)
}
