//! Whether there are enough hugepages, on the devices' NUMA nodes.

use std::collections::BTreeSet;

use locus_config::Config;

use super::{Finding, Machine};
use crate::router::Memory;

const PAGE: u64 = 2 << 20;

impl Machine {
    pub(crate) fn free_hugepage_bytes(&self) -> u64 {
        self.free_in(&folder(None))
    }

    pub(super) fn hugepages(&self, config: &Config) -> Vec<Finding> {
        let memory = Memory::plan(config, self.free_hugepage_bytes());
        if !memory.uses_hugepages {
            return vec![Finding::fine(
                "the router uses ordinary pages, which suit virtual devices",
            )];
        }
        let mut nodes = BTreeSet::from_iter(
            config.devices.iter().filter_map(|it| self.numa_node(&it.name).map(Some)),
        );
        nodes.extend(nodes.is_empty().then_some(None));
        nodes.into_iter().map(|node| self.hugepages_on(node, memory.hugepage_bytes())).collect()
    }

    fn hugepages_on(&self, node: Option<u32>, needed: u64) -> Finding {
        let (folder, place) = (folder(node), node.map(|node| format!(" on NUMA node {node}")));
        let free = self.free_in(&folder);
        let fact = format!(
            "the router needs {} MiB of hugepages{}, and {} MiB are free",
            needed >> 20,
            place.unwrap_or_default(),
            free >> 20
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
