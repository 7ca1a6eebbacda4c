//! Signals, as flags that a loop can poll.

use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, Result};

/// Whether one of some signals has arrived.
pub(crate) struct Flag(Arc<AtomicBool>);

impl Flag {
    /// From now on, `signals` raise the flag instead of ending the process.
    pub(crate) fn on(signals: &[c_int]) -> Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        for &signal in signals {
            signal_hook::flag::register(signal, Arc::clone(&flag))
                .context("cannot handle signals")?;
        }
        Ok(Self(flag))
    }

    pub(crate) fn is_raised(&self) -> bool {
        self.0.load(Relaxed)
    }

    /// Lowers the flag, and says whether it was raised.
    pub(crate) fn take(&self) -> bool {
        self.is_raised() && self.0.swap(false, Relaxed)
    }
}
