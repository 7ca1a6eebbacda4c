//! The `dpdk` section.

use crate::yaml::{Node, Problem, Result, Section};

/// One less than the size of Linux's default CPU set.
const MAX_CORE: usize = 1023;
/// DPDK's default build has room for 128 threads.
const MAX_WORKERS: usize = 120;

/// Cores and memory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dpdk {
    /// Runs the control thread.
    pub control_core: usize,
    /// Each runs one worker.
    pub worker_cores: Vec<usize>,
    /// Where packet buffers live.
    pub hugepages: Hugepages,
    /// Packet buffers per NUMA node, unless they are to be sized from the queues.
    pub mbufs: Option<u32>,
    /// What a worker does without traffic.
    pub idle: Idle,
    /// Further arguments for DPDK's start-up.
    pub eal_args: Vec<String>,
}

/// Whether packet buffers live in hugepages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hugepages {
    /// If enough are free, or a PCI device needs them.
    Auto,
    /// Always.
    Required,
    /// Never.
    Off,
}

/// What a worker does without traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Idle {
    /// Takes short sleeps.
    Adaptive,
    /// Keeps polling.
    Poll,
}

pub(crate) fn read<'a>(root: Section<'a>, warnings: &mut Vec<Problem<'a>>) -> Result<'a, Dpdk> {
    let dpdk = root.section(
        "dpdk",
        &["control_core", "worker_cores", "hugepages", "mbufs", "idle", "eal_args"],
    )?;
    let control_core = dpdk.or("control_core", 0, |core| core.number(0..=MAX_CORE))?;
    let worker_cores = dpdk.or("worker_cores", vec![1], worker_cores)?;
    if worker_cores.contains(&control_core) {
        let cause = format!(
            "core {control_core} runs both a worker and the control thread, which suits only a lab"
        );
        let at_fault = dpdk.get("control_core").or(dpdk.get("worker_cores"));
        warnings.extend(
            at_fault.map(|node| node.problem(cause, "give `control_core` a core of its own")),
        );
    }
    Ok(Dpdk {
        control_core,
        worker_cores,
        hugepages: dpdk.or("hugepages", Hugepages::Auto, hugepages)?,
        mbufs: dpdk.optional("mbufs", |count| count.number(1023..=(1 << 24) - 1))?,
        idle: dpdk.or("idle", Idle::Adaptive, |idle| {
            idle.word(&[("adaptive", Idle::Adaptive), ("poll", Idle::Poll)])
        })?,
        eal_args: dpdk
            .list("eal_args")
            .map(|arg| arg.text().map(Into::into))
            .collect::<Result<_>>()?,
    })
}

fn worker_cores(list: Node<'_>) -> Result<'_, Vec<usize>> {
    if !(1..=MAX_WORKERS).contains(&list.items().len()) {
        return list
            .fail(format!("a router has 1 to {MAX_WORKERS} workers"), "list one core for each");
    }
    let mut cores = Vec::new();
    for item in list.items() {
        let core = item.number(0..=MAX_CORE)?;
        if cores.contains(&core) {
            return item.fail(
                format!("core {core} is listed twice"),
                "give each worker a core of its own",
            );
        }
        cores.push(core);
    }
    Ok(cores)
}

fn hugepages(node: Node<'_>) -> Result<'_, Hugepages> {
    match node.flag() {
        Ok(true) => Ok(Hugepages::Required),
        Ok(false) => Ok(Hugepages::Off),
        Err(_) => node.word(&[
            ("auto", Hugepages::Auto),
            ("true", Hugepages::Required),
            ("false", Hugepages::Off),
        ]),
    }
}
