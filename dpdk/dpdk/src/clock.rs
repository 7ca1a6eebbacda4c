//! The processor's cycle counter, which takes no system call to read.

use dpdk_sys as sys;

use crate::Eal;

/// The count now.
#[inline]
pub fn cycles() -> u64 {
    // SAFETY: reads a register.
    unsafe { sys::shim_rdtsc() }
}

impl Eal {
    /// How fast [`cycles`] counts.
    pub fn cycles_per_second(&self) -> u64 {
        // SAFETY: reads a number that was measured at the start.
        unsafe { sys::rte_get_tsc_hz() }
    }
}
