//! `locus run`: starts DPDK and the threads, and takes them down in order.

mod affinity;
mod answers;
mod bond;
mod changes;
mod control_thread;
mod device;
mod egress;
mod frame;
mod idle;
mod kernel;
mod memory;
mod metrics;
mod offline;
mod outlet;
mod ping;
mod ports;
mod recording;
mod remote;
mod saved_map_cache;
mod status;
mod worker;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use dpdk::Eal;
use locus_config::{Config, Device};
use locus_control::{Control, Seeds};
use locus_forward::PortId;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use self::changes::{ChangeThread, Task, Versions};
use self::control_thread::{Clock, ControlThread};
use self::device::Removed;
use self::kernel::Kernel;
pub(crate) use self::memory::Memory;
use self::memory::Pools;
pub use self::offline::OfflineRouter;
use self::ports::RunningPort;
use self::saved_map_cache::{SaveRequest, SavedMapCache};
use self::status::RouterStatus;
use self::worker::Worker;
use crate::machine::Machine;
use crate::management::{Listeners, Recorder};
use crate::signals::Flag;
use crate::state::Reservation;
use crate::{logging, state};

/// What the files in `state_dir` say.
struct SavedState {
    versions: Versions,
    map_cache: SavedMapCache,
    /// If the router sends nonces that must rise.
    nonces: Option<Reservation>,
}

impl SavedState {
    fn load(config: &Config) -> Result<Self> {
        let (system, folder) = (&config.mapping_system, &config.management.state_dir);
        let has_rising_nonces = !system.servers.is_empty() || system.subscribe.is_some();
        Ok(Self {
            versions: Versions::open(config)?,
            map_cache: SavedMapCache::load(folder)?,
            nonces: has_rising_nonces.then(|| Reservation::make(folder)).transpose()?,
        })
    }

    fn seeds(&self) -> Seeds {
        let now = state::unix_time().as_millis() as u64;
        Seeds {
            random: rand::random(),
            epoch_millis: self.nonces.as_ref().map_or(now, |it| it.epoch_millis),
        }
    }
}

/// A router whose workers and control thread are ready to run.
struct Assembly<'eal> {
    workers: Vec<Worker<'eal>>,
    control: ControlThread<'eal>,
    saver: JoinHandle<()>,
    removed: Receiver<Removed<'eal>>,
}

pub(crate) fn run(file: &Path) -> Result<()> {
    let (terminate, hang_up) = (Flag::on(&[SIGTERM, SIGINT])?, Flag::on(&[SIGHUP])?);
    let (config, machine) = (logging::accept(Config::load(file)?), Machine::this());
    let _lock = state::lock(&config.management.state_dir, "router")?;
    machine.require(&config)?;
    let memory = Memory::plan(&config, machine.free_hugepage_bytes());
    let (listeners, mut queries) = Listeners::bind(&config.management)?;
    let saved = SavedState::load(&config)?;
    let keeps_buffers = config.opened_devices().any(Device::is_af_xdp);

    let (control_core, spare_cores) = (config.dpdk.control_core, affinity::spare(&config.dpdk)?);
    // New threads inherit these, DPDK's own included. Starting DPDK then moves this one.
    affinity::move_to(&spare_cores)?;
    let eal = start_dpdk(&config, memory)?;
    affinity::move_to(&spare_cores)?;
    let mut pools = Pools::new(&eal, memory);
    let Assembly { workers, mut control, saver, removed } =
        assemble(file.into(), config, saved, &eal, &mut pools)?;
    listeners.serve(Arc::clone(&control.status))?;
    affinity::move_to(&[control_core])?;
    tracing::info!(
        dpdk = dpdk::version(),
        workers = workers.len(),
        hugepages = memory.uses_hugepages,
        instructions = control.status.forwarder.instructions.name(),
        "forwarding"
    );

    let stop = AtomicBool::new(false);
    thread::scope(|scope| {
        let threads = workers.into_iter().map(|worker| {
            let thread = thread::Builder::new().name(format!("worker-{}", worker.status.core));
            thread.spawn_scoped(scope, || worker.run(&stop)).expect("a thread can be started")
        });
        let threads: Vec<_> = threads.collect();
        let closer = thread::Builder::new().name("device-closer".into());
        let close = || affinity::move_to(&spare_cores).map(|()| device::close_all(removed));
        closer.spawn_scoped(scope, close).expect("a thread can be started");
        control.run(&mut queries, &hang_up, || {
            terminate.is_raised() || threads.iter().any(|thread| thread.is_finished())
        });
        let _ = sd_notify::notify(&[sd_notify::NotifyState::Stopping]);
        let _ = control.changes.send(Task::Stop);
        control.run(&mut queries, &hang_up, || saver.is_finished());
        drop(control);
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
    for device in config.opened_devices().filter(|device| device.is_pci) {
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
    // Whoever sets DPDK's level wants all that it has to say.
    if !config.dpdk.eal_args.iter().any(|argument| argument.starts_with("--log-level")) {
        dpdk::log_to_tracing();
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
    file: PathBuf,
    mut config: Config,
    saved: SavedState,
    eal: &'eal Eal,
    pools: &mut Pools<'eal>,
) -> Result<Assembly<'eal>> {
    let start = |port| RunningPort::start(&config, PortId(port as u8), eal, pools);
    let (mut ports, queues): (Vec<_>, _) =
        (0..config.devices.len()).map(start).collect::<Result<_>>()?;
    let facts = Vec::from_iter(ports.iter().map(RunningPort::facts));
    let (seeds, SavedState { versions, map_cache, nonces }) = (saved.seeds(), saved);
    nonces.map(Reservation::keep).transpose()?;
    let mut control = Control::new(Instant::now(), &config, versions.snapshot(), &facts, seeds);
    ports.iter_mut().for_each(|port| port.set_interfaces(control.interfaces()));
    config.static_mappings = Vec::new();
    let is_whole = map_cache.restore_into(&mut control, Instant::now());

    let (running, pools) = (Arc::new(config), pools.all());
    let &(pool, _) = pools.first().context("there is no device")?;
    let recorder = Arc::new(Recorder::new(control.forwarder().interfaces.clone()));
    let (workers, punts) = worker::connect(&running, control.forwarder(), &recorder, queues, pool);
    let statuses = workers.iter().map(|worker| Arc::clone(&worker.status)).collect();
    let status = RouterStatus::new(
        Arc::clone(&running),
        &control,
        statuses,
        recorder,
        eal.cycles_per_second(),
    );
    let (status, (remote, jobs)) = (Arc::new(status), remote::channel());
    let mut kernel = Kernel::new(&status, &remote)?;
    let (taps, interfaces) = (kernel.taps(), Arc::clone(control.interfaces()));
    kernel.apply(kernel.open(&running)?, interfaces.all())?;
    let (save_requests, saver) = saved_map_cache::spawn_saver(
        &running.management.state_dir,
        remote.clone(),
        control.forwarder().resolves,
    )?;
    let _ = (!is_whole).then(|| save_requests.send(SaveRequest::Changed));
    let changes = ChangeThread {
        read_config: Box::new(move || Config::load(&file)),
        running,
        ports: facts,
        kernel,
        versions,
        control: remote,
        saver: save_requests,
        status: Arc::clone(&status),
    };
    let (changes, (closer, removed), clock) = (changes.spawn()?, mpsc::channel(), Clock::start());
    let control = ControlThread {
        eal,
        control,
        interfaces,
        ports,
        pools,
        punts,
        closer,
        taps,
        jobs,
        changes,
        status,
        clock,
    };
    Ok(Assembly { workers, control, saver, removed })
}

/// Ends the process at once, for a fault that only a restart cures. Stopping in order would wait for the
/// very worker or device that has failed.
fn exit_at_once(error: &anyhow::Error) -> ! {
    logging::fatal(error);
    signal_hook::low_level::exit(1)
}

#[cfg(test)]
mod tests;
