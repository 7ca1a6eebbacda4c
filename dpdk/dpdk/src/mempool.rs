//! Pools of packet buffers.

use std::marker::PhantomData;
use std::ptr::NonNull;

use dpdk_sys as sys;

use crate::Mbuf;

/// The dimensions of a [`Mempool`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolSize {
    /// How many buffers. One less than a power of two wastes the least.
    pub count: u32,
    /// The longest frame that one must hold.
    pub frame_len: u16,
}

impl PoolSize {
    /// The most buffers that one thread keeps to itself: DPDK flushes at 1.5 times the cache size.
    pub const MAX_CACHED: u32 = 768;

    /// Some drivers round a buffer down to whole KiB, and would then chain a full-size frame.
    pub(crate) fn data_room(self) -> u16 {
        self.frame_len.max(2048).next_multiple_of(1024) + sys::SHIM_PKTMBUF_HEADROOM
    }

    pub(crate) fn cache(self) -> u32 {
        ((self.count + 1) / 16).min(512)
    }

    /// A little more memory than the pool takes, in bytes.
    pub fn memory(self) -> u64 {
        // The pool adds a header and a ring slot to each buffer, and pads it to spread the load
        // over memory channels.
        let each = u64::from(self.data_room()) + sys::SHIM_MBUF_SIZE as u64 + 384;
        u64::from(self.count) * each
    }
}

/// A handle on a pool. The [`Eal`](crate::Eal) owns the pool.
#[derive(Clone, Copy, Debug)]
pub struct Mempool<'eal>(NonNull<sys::rte_mempool>, PhantomData<&'eal ()>);

// SAFETY: pools are made for many producers and many consumers.
unsafe impl Send for Mempool<'_> {}
// SAFETY: as above.
unsafe impl Sync for Mempool<'_> {}

impl<'eal> Mempool<'eal> {
    /// # Safety
    ///
    /// `pool` is a pool of mbufs that lives for `'eal`.
    pub(crate) unsafe fn from_raw(pool: NonNull<sys::rte_mempool>) -> Self {
        Self(pool, PhantomData)
    }

    pub(crate) fn as_ptr(self) -> *mut sys::rte_mempool {
        self.0.as_ptr()
    }

    /// A buffer with `len` unspecified bytes, if one is free and large enough.
    pub fn alloc(self, len: usize) -> Option<Mbuf<'eal>> {
        // SAFETY: the pool is alive, and a new mbuf has no other owner.
        let mut mbuf =
            unsafe { Mbuf::from_raw(NonNull::new(sys::shim_pktmbuf_alloc(self.as_ptr()))?) };
        mbuf.resize(len).then_some(mbuf)
    }

    /// How many buffers are neither in the pool nor in a thread's cache of it.
    pub fn in_use(self) -> u32 {
        // SAFETY: the pool is alive.
        unsafe { sys::rte_mempool_in_use_count(self.as_ptr()) }
    }
}
