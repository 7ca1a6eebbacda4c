//! What all benchmarks share: a lab, two cores, and the programs.

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use locus_lab::{Lab, Node};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;

pub(crate) struct Bench {
    pub(crate) lab: Lab,
    pub(crate) locus: PathBuf,
    /// For control threads, load generators and the benchmark itself.
    pub(crate) control_core: usize,
    pub(crate) worker_core: usize,
    /// For a second worker. It is the control core if the machine has no third.
    pub(crate) second_core: usize,
    pub(crate) hugepages: bool,
    pub(crate) rounds: usize,
    /// How long a program is measured in each round.
    pub(crate) turn: Duration,
    pub(crate) nodes: Cell<u32>,
}

impl Bench {
    /// A new namespace, in which the kernel says nothing.
    pub(crate) fn node(&self) -> Result<Node> {
        let node = self.lab.node(&format!("n{}", self.nodes.replace(self.nodes.get() + 1)))?;
        node.silence().map(|()| node)
    }

    /// The cores of so many workers, which is one or two.
    pub(crate) fn worker_cores(&self, count: usize) -> Vec<usize> {
        [self.worker_core, self.second_core][..count].into()
    }
}

pub(crate) fn pin(process: Pid, cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(core))?;
    Ok(sched_setaffinity(process, &set)?)
}
