//! `locus run`: starts DPDK and the threads, and takes them down in order.

mod control_thread;
mod egress;
mod frame;
mod idle;
mod memory;
mod ports;
mod preflight;
mod status;
mod steward;
mod worker;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dpdk::Eal;
use locus_config::Config;
use locus_control::{Control, Seeds};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::control_thread::ControlThread;
use self::memory::{Memory, Pools};
use self::ports::Ports;
use self::status::RouterStatus;
use self::steward::Steward;
use self::worker::Worker;
use crate::management::Listeners;
use crate::signals::Flag;
use crate::{accept_warnings, state};

pub(crate) fn run(file: &Path) -> Result<()> {
    let config = accept_warnings(Config::load(file)?);
    let (terminate, hang_up) = (Flag::on(&[SIGTERM, SIGINT])?, Flag::on(&[SIGHUP])?);
    preflight::check(&config)?;
    let memory = Memory::plan(&config)?;
    let (listeners, queries) = Listeners::bind(&config.management)?;

    let steward = Steward::open(file, &config)?;
    let keeps_buffers = config.devices.iter().any(|device| device.name.contains("_af_xdp"));

    let eal = start_dpdk(&config, memory)?;
    let mut pools = Pools::new(&eal, memory);
    let (workers, control) = assemble(config, steward, &eal, &mut pools)?;
    listeners.serve(control.status())?;
    tracing::info!(
        dpdk = eal.version(),
        workers = workers.len(),
        hugepages = memory.uses_hugepages,
        "forwarding"
    );

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let threads = workers.into_iter().map(|worker| {
            let thread = thread::Builder::new().name(format!("worker-{}", worker.core));
            thread.spawn_scoped(scope, || worker.run(&stop)).expect("a thread can be started")
        });
        let threads: Vec<_> = threads.collect();
        control.run(queries, &hang_up, || {
            terminate.is_raised() || threads.iter().any(|thread| thread.is_finished())
        });
        stop.store(true, Relaxed);
        threads.into_iter().try_for_each(|thread| thread.join().expect("a panic aborts"))
    })?;

    // The queues have gone with their threads, and the ports have closed with the last of those.
    let leaked = pools.in_use();
    if keeps_buffers {
        tracing::info!(
            "stopped; net_af_xdp never gives back its fill ring, and {leaked} mbufs are out"
        );
        return Ok(());
    }
    ensure!(leaked == 0, "{leaked} mbufs were not returned to their pools");
    tracing::info!("stopped, with every mbuf back in its pool");
    Ok(())
}

fn start_dpdk(config: &Config, memory: Memory) -> Result<Eal> {
    // The calling thread becomes DPDK's only lcore. Workers are ordinary threads that register.
    let mut arguments = vec![
        format!("--lcores=0@{}", config.dpdk.control_core),
        "--no-telemetry".into(),
        "--log-level=*:warning".into(),
    ];
    arguments.extend(memory.eal_arguments());
    for device in config.devices.iter().filter(|device| device.is_pci) {
        arguments.push(
            format!("--allow={},{}", device.name, device.arguments).trim_end_matches(',').into(),
        );
    }
    arguments.extend(config.dpdk.eal_args.iter().cloned());
    // Left alone, DPDK would take every PCI device that it can.
    if !arguments
        .iter()
        .any(|argument| argument.starts_with("-a") || argument.starts_with("--allow"))
    {
        arguments.push("--no-pci".into());
    }
    Eal::start(&arguments).map_err(|error| {
        anyhow::anyhow!(
            "{error}\n  fix: see DPDK's messages above; its arguments were {}",
            arguments.join(" ")
        )
    })
}

/// Starts the ports, builds the tables, and connects the threads that are to run.
fn assemble<'eal>(
    config: Config,
    steward: Steward,
    eal: &'eal Eal,
    pools: &mut Pools<'eal>,
) -> Result<(Vec<Worker<'eal>>, ControlThread<'eal>)> {
    let Ports { running, queues, facts } = Ports::start(&config, eal, pools)?;
    let system = &config.mapping_system;
    let has_rising_nonces = !system.servers.is_empty() || system.subscribe.is_some();
    let epoch_millis =
        if has_rising_nonces { state::reserve_nonces(&config.management.state_dir)? } else { 0 };
    let control = Control::new(
        Instant::now(),
        &config,
        steward.edition(),
        &facts,
        Seeds { random: rand::random(), epoch_millis },
    );
    let pool = running.first().context("there is no device")?.pool;
    let (workers, wiring) = worker::wire(&config, control.forwarder(), queues, pool);
    let status = Arc::new(RouterStatus::new(
        &config,
        &control,
        workers.iter().map(Worker::status).collect(),
    ));
    let steward = steward.spawn(config.into())?;
    Ok((workers, ControlThread::new(control, running, wiring, steward, status)))
}

#[cfg(test)]
mod tests;
