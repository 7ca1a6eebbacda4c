//! Whether there are enough hugepages, on the devices' NUMA nodes.

use std::collections::BTreeSet;
use std::fs;

use locus_config::Config;

use super::{Finding, Machine};
use crate::router::Memory;
use crate::state;

const PAGE: u64 = 2 << 20;

impl Machine {
    pub(crate) fn free_hugepage_bytes(&self) -> u64 {
        self.free_in(&folder(None))
    }

    /// The folder in `/proc` of a router that has hugepages and this configuration's `state_dir`.
    pub(super) fn running_router(&self, config: &Config) -> Option<String> {
        let folder = self
            .0
            .join(std::path::absolute(&config.management.state_dir).ok()?.strip_prefix("/").ok()?);
        let lock = state::lock_file(&folder, "router").canonicalize().ok()?;
        let holds_lock = |process: &String| {
            let target = |file| fs::read_link(self.0.join(format!("{process}/fd/{file}"))).ok();
            self.list(format!("{process}/fd")).into_iter().filter_map(target).any(|it| it == lock)
        };
        let processes = self.list("proc").into_iter().map(|id| format!("proc/{id}"));
        processes.filter(|process| self.held_by(process, None) > 0).find(holds_lock)
    }

    /// The size of a process's hugepages, on one NUMA node or on all.
    fn held_by(&self, process: &str, node: Option<u32>) -> u64 {
        let number = |line: &str, label: &str| {
            let rest = line.split_once(label)?.1;
            rest.split_whitespace().next()?.parse::<u64>().ok()
        };
        let Some(node) = node else {
            return number(&self.read(format!("{process}/status")), "HugetlbPages:").unwrap_or(0)
                << 10;
        };
        let size =
            |line| Some(number(line, &format!(" N{node}="))? * number(line, "kernelpagesize_kB=")?);
        let maps = self.read(format!("{process}/numa_maps"));
        maps.lines().filter(|line| line.contains(" huge ")).filter_map(size).sum::<u64>() << 10
    }

    /// Those of a `running_router` count as free, since it gives them back before it starts again.
    pub(super) fn hugepages(&self, config: &Config, running_router: Option<&str>) -> Vec<Finding> {
        let held = |node| running_router.map_or(0, |process| self.held_by(process, node));
        let memory = Memory::plan(config, self.free_hugepage_bytes() + held(None));
        if !memory.uses_hugepages {
            return vec![Finding::fine(
                "the router uses ordinary pages, which suit virtual devices",
            )];
        }
        let mut nodes = BTreeSet::from_iter(
            config.opened_devices().filter_map(|it| self.numa_node(&it.name).map(Some)),
        );
        nodes.extend(nodes.is_empty().then_some(None));
        nodes
            .into_iter()
            .map(|node| self.hugepages_on(node, memory.hugepage_bytes(), held(node)))
            .collect()
    }

    fn hugepages_on(&self, node: Option<u32>, needed: u64, held: u64) -> Finding {
        let (folder, place) = (folder(node), node.map(|node| format!(" on NUMA node {node}")));
        let free = self.free_in(&folder) + held;
        let fact = format!(
            "the router needs {} MiB of hugepages{}, and {} MiB are free{}",
            needed >> 20,
            place.unwrap_or_default(),
            free >> 20,
            if held > 0 { " or held by the running router" } else { "" }
        );
        if free >= needed {
            return Finding::fine(fact);
        }
        let file = format!("{folder}/hugepages-2048kB/nr_hugepages");
        let count = self.read(&file).parse().unwrap_or(0) + (needed - free).div_ceil(PAGE);
        Finding::fatal(
            fact,
            match node {
                Some(_) => format!("echo {count} > /{file}"),
                None => format!("sysctl vm.nr_hugepages={count}"),
            },
        )
    }

    fn free_in(&self, folder: &str) -> u64 {
        let free = |size: &String| {
            let kibibytes: u64 =
                size.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
            let pages: u64 = self.read(format!("{folder}/{size}/free_hugepages")).parse().ok()?;
            Some((pages * kibibytes) << 10)
        };
        self.list(folder).iter().filter_map(free).sum()
    }
}

fn folder(node: Option<u32>) -> String {
    node.map_or("sys/kernel/mm/hugepages".into(), |node| {
        format!("sys/devices/system/node/node{node}/hugepages")
    })
}
