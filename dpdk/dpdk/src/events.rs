//! Hearing that a device has been reset or removed. DPDK tells of that on a thread of its own.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use dpdk_sys as sys;

use crate::error::check;
use crate::{Error, eal};

const PORTS: usize = sys::SHIM_MAX_ETHPORTS as usize;

static IS_RESET: [AtomicBool; PORTS] = [const { AtomicBool::new(false) }; PORTS];
static IS_REMOVED: [AtomicBool; PORTS] = [const { AtomicBool::new(false) }; PORTS];
static REMOVALS: AtomicUsize = AtomicUsize::new(0);

/// Why a device carries nothing any more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Its hypervisor or its own watchdog has reset it, and it has to be opened afresh.
    Reset,
    /// It has been unplugged, or the kernel wants it back. That waits until its port and queues are dropped.
    Removed,
}

/// How many ports have been removed. When this rises, the owners of queues should look at theirs.
#[inline]
pub fn removals() -> usize {
    REMOVALS.load(Acquire)
}

pub(crate) fn fault(port: u16) -> Option<Fault> {
    let is_set = |flags: &[AtomicBool; PORTS]| flags[usize::from(port)].load(Relaxed);
    is_set(&IS_REMOVED).then_some(Fault::Removed).or(is_set(&IS_RESET).then_some(Fault::Reset))
}

/// Listens to VFIO, which asks for a device when that is unbound or unplugged.
pub(crate) fn watch_bus() -> Result<(), Error> {
    // SAFETY: a null name stands for all devices, and the callback needs no argument.
    check("watch the devices", unsafe {
        sys::rte_dev_event_callback_register(ptr::null(), Some(on_bus_event), ptr::null_mut())
    })
}

/// Listens to a port's own driver.
pub(crate) fn watch(port: u16) -> Result<(), Error> {
    [sys::RTE_ETH_EVENT_INTR_RESET, sys::RTE_ETH_EVENT_INTR_RMV].into_iter().try_for_each(|event| {
        // SAFETY: the callback needs no argument.
        check("watch the device", unsafe {
            sys::rte_eth_dev_callback_register(port, event, Some(on_port_event), ptr::null_mut())
        })
    })
}

extern "C" fn on_port_event(
    port: u16,
    event: sys::rte_eth_event_type,
    _: *mut c_void,
    _: *mut c_void,
) -> c_int {
    match event {
        sys::RTE_ETH_EVENT_INTR_RMV => note_removal(port),
        _ => IS_RESET[usize::from(port)].store(true, Relaxed),
    }
    0
}

unsafe extern "C" fn on_bus_event(
    name: *const c_char,
    event: sys::rte_dev_event_type,
    _: *mut c_void,
) {
    if event == sys::RTE_DEV_EVENT_REMOVE {
        // SAFETY: DPDK passes the device's name.
        eal::find_port(unsafe { CStr::from_ptr(name) }).into_iter().for_each(note_removal);
    }
}

/// VFIO's request is repeated until the device is let go.
fn note_removal(port: u16) {
    if !IS_REMOVED[usize::from(port)].swap(true, Relaxed) {
        REMOVALS.fetch_add(1, Release);
    }
}
