//! DPDK's own messages.

use std::ffi::{c_char, c_int};

use dpdk_sys as sys;

/// Words of the warnings that a healthy start brings. DPDK names each size of hugepage that the machine
/// has none of, and each NUMA node without any. A real lack is reported when the buffers are allocated.
const HARMLESS: [&str; 2] = ["kB hugepages reported", "No legacy callbacks"];

/// Has DPDK log through `tracing` what an operator can act on, and nothing to standard error.
pub fn log_to_tracing() {
    // SAFETY: any thread may call `write`.
    unsafe { sys::shim_log_to(Some(write)) }
}

unsafe extern "C" fn write(level: c_int, text: *const c_char, len: usize) {
    // SAFETY: DPDK passes so many bytes.
    let text = String::from_utf8_lossy(unsafe { std::slice::from_raw_parts(text.cast(), len) });
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    for line in lines.filter(|line| !HARMLESS.iter().any(|words| line.contains(words))) {
        match level {
            ..=sys::SHIM_LOG_ERR => tracing::error!("DPDK: {line}"),
            sys::SHIM_LOG_WARNING => tracing::warn!("DPDK: {line}"),
            _ => tracing::info!("DPDK: {line}"),
        }
    }
}
