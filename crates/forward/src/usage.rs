//! How workers tell the control thread that something is in use.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

/// Only the first packet after each [`take`](Self::take) writes, so the cache line stays shared.
#[derive(Debug, Default)]
pub(crate) struct Usage(AtomicBool);

impl Usage {
    #[inline(always)]
    pub(crate) fn mark(&self) {
        if !self.is_marked() {
            std::hint::cold_path();
            self.0.store(true, Relaxed);
        }
    }

    #[inline(always)]
    pub(crate) fn is_marked(&self) -> bool {
        self.0.load(Relaxed)
    }

    pub(crate) fn take(&self) -> bool {
        self.0.swap(false, Relaxed)
    }
}

impl Clone for Usage {
    fn clone(&self) -> Self {
        Self(self.is_marked().into())
    }
}
