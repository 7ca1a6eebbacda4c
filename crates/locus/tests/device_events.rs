//! The router, when a driver reports a reset or a removal, or sets a timer. These tests need root.
//!
//! No virtual device does any of that. So this program runs itself again as `locus`, with one further thread
//! that calls DPDK just as a driver would.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::{env, ptr, thread};

use anyhow::{Result, ensure};
use dpdk_sys::{RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV, rte_eth_event_type};
use libtest_mimic::{Arguments, Trial};
use locus_lab::{Lab, Node, Process, dpdk_section, usable_cores};

/// Set in the process that is to be the router.
const IS_ROUTER: &str = "LOCUS_TEST_IS_ROUTER";
const DEVICE: &CStr = c"net_null1";
const CONFIG: &str = "roles: [itr, etr]
interfaces:
  - {name: site, side: site, device: 'net_af_packet0,iface=site', addresses: 10.1.0.1/24}
  - {name: core, side: core, device: 'net_null1,no-rx=1', addresses: 192.0.2.1/24}
database: {eid: 10.1.0.0/24, locators: {rloc: 192.0.2.1}}
map_cache: {static: {eid: 10.2.0.0/24, locators: {rloc: 192.0.2.2}}}
";
const TIMER_HAS_RUN: &str = "the timer has run";

// DPDK exports these for drivers, and installs no header for them.
unsafe extern "C" {
    fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
    fn rte_eth_dev_callback_process(
        device: *mut c_void,
        event: rte_eth_event_type,
        details: *mut c_void,
    ) -> c_int;
}

// Only drivers set timers, so `dpdk-sys` lacks these.
unsafe extern "C" {
    fn rte_get_main_lcore() -> u32;
    fn rte_timer_init(timer: *mut c_void);
    fn rte_timer_reset(
        timer: *mut c_void,
        ticks: u64,
        kind: c_int,
        lcore: u32,
        callback: extern "C" fn(*mut c_void, *mut c_void),
        argument: *mut c_void,
    ) -> c_int;
}

type Test = fn(&Lab) -> Result<()>;

fn main() -> ExitCode {
    if env::var_os(IS_ROUTER).is_some() {
        thread::spawn(act_as_driver);
        return locus::main();
    }
    let tests: [(_, Test); 3] = [
        ("a_device_that_is_reset_ends_the_process", reset),
        ("a_device_that_is_removed_is_let_go_and_the_others_go_on", removal),
        ("a_drivers_timer_runs", timer),
    ];
    let trials = tests.into_iter().enumerate().map(|(index, (name, test))| {
        Trial::test(name, move || {
            let lab = Lab::new(&format!("events{}-{index}", std::process::id()))?;
            test(&lab).map_err(|error| format!("{error:#}\n{}", lab.log_tails()).into())
        })
    });
    libtest_mimic::run(&Arguments::from_args(), trials.collect()).exit_code()
}

/// Waits on standard input for the number of an event, or for `timer`.
fn act_as_driver() {
    let Some(Ok(line)) = io::stdin().lines().next() else { return };
    let Ok(event) = line.parse() else { return set_timer() };
    // SAFETY: the name is a C string, and the test writes only once the router has opened its devices.
    let device = unsafe { rte_eth_dev_allocated(DEVICE.as_ptr()) };
    assert!(!device.is_null());
    // SAFETY: the device is open, any thread may report an event, and neither event has details.
    unsafe { rte_eth_dev_callback_process(device, event, ptr::null_mut()) };
}

/// ENA's watchdog is such a timer, on the lcore that has started the device.
fn set_timer() {
    extern "C" fn expire(_: *mut c_void, _: *mut c_void) {
        eprintln!("{TIMER_HAS_RUN}");
    }
    // More room than an `rte_timer` takes.
    let timer = Box::into_raw(Box::new([0u64; 32])).cast();
    // SAFETY: DPDK is running, and the timer is never freed.
    unsafe {
        rte_timer_init(timer);
        assert_eq!(rte_timer_reset(timer, 1, 0, rte_get_main_lcore(), expire, ptr::null_mut()), 0);
    }
}

/// Starts a router, and has its driver act on `order`.
fn start(node: &Node, order: impl Display) -> Result<Process> {
    let (cores, (input, mut orders)) = (usable_cores()?, io::pipe()?);
    let mut command = node.command(env::current_exe()?);
    command.arg("run").env(IS_ROUTER, "1").stdin(input);
    let config = dpdk_section(cores[0], &cores[cores.len() - 1..]) + CONFIG;
    let router = Process::locus_as(node, &mut command, &config)?;
    writeln!(orders, "{order}")?;
    Ok(router)
}

/// The router's node, and a host of its site.
fn site(lab: &Lab) -> Result<(Node, Node)> {
    let (node, host) = (lab.node("xtr")?, lab.node("host")?);
    node.silence()?;
    node.connect("site", &host, "eth0")?;
    host.configure("eth0", &["10.1.0.2/24"], &["10.1.0.1"])?;
    Ok((node, host))
}

fn reset(lab: &Lab) -> Result<()> {
    let mut router = start(&site(lab)?.0, RTE_ETH_EVENT_INTR_RESET)?;
    let status = router.wait()?;
    ensure!(status.code() == Some(1), "it ended with {status}");
    router.await_log("net_null1 has been reset")
}

fn removal(lab: &Lab) -> Result<()> {
    let (node, host) = site(lab)?;
    let router = start(&node, RTE_ETH_EVENT_INTR_RMV)?;
    router.await_log("net_null1 has been removed")?;
    router.await_log("device released")?;
    router.await_row("devices", |row| row["name"] == "net_null1" && row["removed"] == true)?;
    router.await_row("interfaces", |row| row["name"] == "core" && row["link"] == "down")?;
    ensure!(host.ping(1, "10.1.0.1")?.answered == 1 && router.health()? == 200);
    ensure!(host.ping(1, "10.2.0.2")?.output.contains("Unreachable"));
    router.settled()?;
    router.stop_router()
}

fn timer(lab: &Lab) -> Result<()> {
    start(&site(lab)?.0, "timer")?.await_log(TIMER_HAS_RUN)
}
