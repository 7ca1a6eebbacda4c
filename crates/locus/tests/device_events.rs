//! The router, when a driver reports that its device has been reset or removed. These tests need root.
//!
//! No virtual device reports either. So this program runs itself again as `locus`, with one further thread
//! that reports the event to DPDK just as a driver would.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io::{self, Write};
use std::process::ExitCode;
use std::{env, ptr, thread};

use anyhow::{Result, ensure};
use dpdk_sys::{RTE_ETH_EVENT_INTR_RESET, RTE_ETH_EVENT_INTR_RMV, rte_eth_event_type};
use libtest_mimic::{Arguments, Trial};
use locus_lab::{Lab, Process, dpdk_section, usable_cores};

/// Set in the process that is to be the router.
const IS_ROUTER: &str = "LOCUS_TEST_IS_ROUTER";
const DEVICE: &CStr = c"net_null1";
const CONFIG: &str = "roles: [itr, etr]
interfaces:
  - {name: site, side: site, device: 'net_null0,no-rx=1', addresses: 10.1.0.1/24}
  - {name: core, side: core, device: 'net_null1,no-rx=1', addresses: 192.0.2.1/24}
database: {eid: 10.1.0.0/24, locators: {rloc: 192.0.2.1}}
";

// DPDK exports these for drivers, and installs no header for them.
unsafe extern "C" {
    fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
    fn rte_eth_dev_callback_process(
        device: *mut c_void,
        event: rte_eth_event_type,
        details: *mut c_void,
    ) -> c_int;
}

fn main() -> ExitCode {
    if env::var_os(IS_ROUTER).is_some() {
        thread::spawn(report_event);
        return locus::main();
    }
    let trials = [
        ("a_device_that_is_reset_ends_the_process", RTE_ETH_EVENT_INTR_RESET),
        ("a_device_that_is_removed_ends_the_process", RTE_ETH_EVENT_INTR_RMV),
    ];
    let trials = trials.map(|(name, event)| {
        Trial::test(name, move || ends_the_process(event).map_err(|it| format!("{it:#}").into()))
    });
    libtest_mimic::run(&Arguments::from_args(), trials.into()).exit_code()
}

/// Waits for the number of an event on standard input.
fn report_event() {
    let Some(Ok(line)) = io::stdin().lines().next() else { return };
    // SAFETY: the name is a C string, and the test writes only once the router has opened its devices.
    let device = unsafe { rte_eth_dev_allocated(DEVICE.as_ptr()) };
    assert!(!device.is_null());
    // SAFETY: the device is open, any thread may report an event, and neither event has details.
    unsafe { rte_eth_dev_callback_process(device, line.parse().unwrap(), ptr::null_mut()) };
}

fn ends_the_process(event: rte_eth_event_type) -> Result<()> {
    let lab = Lab::new(&format!("events{}-{event}", std::process::id()))?;
    let (node, cores, (input, mut events)) = (lab.node("xtr")?, usable_cores()?, io::pipe()?);
    let mut command = node.command(env::current_exe()?);
    command.arg("run").env(IS_ROUTER, "1").stdin(input);
    let config = dpdk_section(cores[0], &cores[cores.len() - 1..]) + CONFIG;
    let mut router = Process::locus_as(&node, &mut command, &config)?;

    writeln!(events, "{event}")?;
    let (status, log) = (router.wait()?, router.log());
    let words = format!("{} has been reset or removed", DEVICE.to_str()?);
    ensure!(status.code() == Some(1) && log.contains(&words), "it ended with {status}:\n{log}");
    Ok(())
}
