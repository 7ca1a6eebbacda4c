//! Read-copy-update on `crossbeam` epochs.
#![allow(unsafe_code)]

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
#[cfg(not(crossbeam_loom))]
use std::sync::atomic::fence;

use crossbeam_epoch::{self as epoch, Atomic, Owned};
#[cfg(crossbeam_loom)]
use loom::sync::atomic::fence;

/// A guess at the bytes that an element keeps alive besides its own.
const OVERHEAD: usize = 192;

static BACKLOG: AtomicUsize = AtomicUsize::new(0);

/// Keeps alive everything that is read through it.
///
/// `crossbeam` frees garbage on whichever thread pins. A worker must not run destructors, so it pins
/// once, before any traffic, and from then on only calls [`refresh`](Self::refresh).
pub struct Guard(epoch::Guard);

impl Guard {
    /// Starts reading. This may allocate, and may free what writers have retired.
    pub fn pin() -> Self {
        let guard = Self(epoch::pin());
        // On x86, `crossbeam` has a locked instruction serve as this fence, which `loom` does not know.
        #[cfg(crossbeam_loom)]
        fence(std::sync::atomic::Ordering::SeqCst);
        guard
    }

    /// Lets go of everything read so far. Never allocates, frees or waits.
    #[inline]
    pub fn refresh(&mut self) {
        self.0.repin();
        // `repin` reads the new epoch with no ordering. A later load could pass it, and find what that
        // epoch allows to be freed.
        fence(Acquire);
    }

    /// Frees `garbage` once every reader has let go.
    ///
    /// # Safety
    ///
    /// `garbage` comes from a `Box`, is retired once, and cannot be reached by a new reader.
    pub(crate) unsafe fn retire<T: Send + 'static>(&self, garbage: *mut T) {
        BACKLOG.fetch_add(size_of::<T>() + OVERHEAD, Relaxed);
        // SAFETY: the closure runs after all readers that could see `garbage`, and `T` may be
        // dropped on any thread at any later time.
        unsafe {
            self.0.defer_unchecked(move || {
                drop(Box::from_raw(garbage));
                BACKLOG.fetch_sub(size_of::<T>() + OVERHEAD, Relaxed);
            })
        }
    }
}

/// Frees some of what has been retired and can no longer be read. Writers call this regularly.
pub fn reclaim() {
    Guard::pin().0.flush();
}

/// About how many bytes have been retired and not yet freed. It grows for as long as a reader is stalled.
pub fn backlog() -> usize {
    BACKLOG.load(Relaxed)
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
        let guard = Guard::pin();
        let old = match value {
            Some(value) => self.0.swap(Owned::from(Box::new(value)), AcqRel, &guard.0),
            None => self.0.swap(epoch::Shared::null(), AcqRel, &guard.0),
        };
        if !old.is_null() {
            // SAFETY: it was boxed above. The swap unlinked it, and handed it to this thread alone.
            unsafe { guard.retire(old.as_raw().cast_mut()) }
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
