//! Read-copy-update on `crossbeam` epochs.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{AcqRel, Acquire};

use crossbeam::epoch::{self, Atomic, Owned};

/// Keeps alive everything that is read through it.
///
/// `crossbeam` frees garbage on whichever thread pins. A worker must not run destructors, so it pins
/// once, before any traffic, and from then on only calls [`refresh`](Self::refresh).
pub struct Guard(epoch::Guard);

impl Guard {
    /// Starts reading. This may allocate, and may free what writers have retired.
    pub fn pin() -> Self {
        Self(epoch::pin())
    }

    /// Lets go of everything read so far. Never allocates, frees or waits.
    #[inline]
    pub fn refresh(&mut self) {
        self.0.repin();
    }

    /// Frees `garbage` once every reader has let go.
    ///
    /// # Safety
    ///
    /// `garbage` comes from a `Box`, is retired once, and cannot be reached by a new reader.
    pub(crate) unsafe fn retire<T: Send + 'static>(&self, garbage: *mut T) {
        // SAFETY: the closure runs after all readers that could see `garbage`, and `T` may be
        // dropped on any thread at any later time.
        unsafe { self.0.defer_unchecked(move || drop(Box::from_raw(garbage))) }
    }
}

/// Frees some of what has been retired and can no longer be read. Writers call this regularly.
pub fn reclaim() {
    epoch::pin().flush();
}

/// An optional value that is replaced whole while others read it.
pub struct RcuCell<T>(Atomic<T>);

impl<T: Send + Sync + 'static> RcuCell<T> {
    /// The current value.
    #[inline(always)]
    pub fn get<'g>(&'g self, guard: &'g Guard) -> Option<&'g T> {
        // SAFETY: a value is freed only after every guard that could have loaded it, or with the
        // cell, and both are borrowed for `'g`.
        unsafe { self.0.load(Acquire, &guard.0).as_ref() }
    }

    /// Replaces the value.
    pub fn set(&self, value: Option<T>) {
        let guard = epoch::pin();
        let old = match value {
            Some(value) => self.0.swap(Owned::new(value), AcqRel, &guard),
            None => self.0.swap(epoch::Shared::null(), AcqRel, &guard),
        };
        if !old.is_null() {
            // SAFETY: the swap unlinked `old`, and handed it to this thread alone.
            unsafe { guard.defer_destroy(old) }
        }
    }
}

impl<T> Default for RcuCell<T> {
    fn default() -> Self {
        Self(Atomic::null())
    }
}

impl<T> Drop for RcuCell<T> {
    fn drop(&mut self) {
        // SAFETY: readers borrow the cell, so there are none.
        drop(unsafe { std::mem::take(&mut self.0).try_into_owned() });
    }
}
