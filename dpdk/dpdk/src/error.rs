//! Failed calls.

use std::ffi::{CStr, c_int};

/// A call into DPDK that failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot {action}: {}", describe(*.errno))]
pub struct Error {
    action: &'static str,
    errno: c_int,
}

impl Error {
    pub(crate) fn new(action: &'static str, errno: c_int) -> Self {
        Self { action, errno }
    }

    /// The failure of a call that reports through `rte_errno`.
    pub(crate) fn last(action: &'static str) -> Self {
        // SAFETY: reads a thread-local integer.
        Self::new(action, unsafe { dpdk_sys::shim_errno() })
    }

    pub(crate) fn is_unsupported(&self) -> bool {
        self.errno == libc::ENOTSUP
    }
}

/// For calls that return a negative errno.
pub(crate) fn check(action: &'static str, status: c_int) -> Result<(), Error> {
    if status < 0 { Err(Error::new(action, -status)) } else { Ok(()) }
}

fn describe(errno: c_int) -> String {
    // SAFETY: the result is a string in a thread-local buffer, and is copied at once.
    unsafe { CStr::from_ptr(dpdk_sys::rte_strerror(errno)) }.to_string_lossy().into_owned()
}

/// A string for DPDK.
pub(crate) fn c_string(action: &'static str, text: &str) -> Result<std::ffi::CString, Error> {
    std::ffi::CString::new(text).map_err(|_| Error::new(action, libc::EINVAL))
}
