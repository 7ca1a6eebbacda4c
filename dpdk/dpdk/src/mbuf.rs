//! Packet buffers.

use std::marker::PhantomData;
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use dpdk_sys as sys;

use crate::Mempool;

/// A packet buffer with one owner. Dropping it returns it to its pool.
///
/// Its methods see only the first segment, so check [`is_contiguous`](Self::is_contiguous) on receipt.
#[derive(Debug)]
#[repr(transparent)]
pub struct Mbuf<'eal>(NonNull<sys::rte_mbuf>, PhantomData<&'eal ()>);

// SAFETY: the buffer has one owner, and any thread may return it to its pool.
unsafe impl Send for Mbuf<'_> {}

/// The offset of a field of `struct rte_mbuf`, whose width `shim.h` has checked against `T`.
#[derive(Clone, Copy)]
struct Field<T>(usize, PhantomData<T>);

const BUF_ADDR: Field<NonNull<u8>> = Field(sys::SHIM_MBUF_BUF_ADDR, PhantomData);
const BUF_LEN: Field<u16> = Field(sys::SHIM_MBUF_BUF_LEN, PhantomData);
const DATA_OFF: Field<u16> = Field(sys::SHIM_MBUF_DATA_OFF, PhantomData);
const DATA_LEN: Field<u16> = Field(sys::SHIM_MBUF_DATA_LEN, PhantomData);
const PKT_LEN: Field<u32> = Field(sys::SHIM_MBUF_PKT_LEN, PhantomData);
const NB_SEGS: Field<u16> = Field(sys::SHIM_MBUF_NB_SEGS, PhantomData);
const OL_FLAGS: Field<u64> = Field(sys::SHIM_MBUF_OL_FLAGS, PhantomData);
const POOL: Field<NonNull<sys::rte_mempool>> = Field(sys::SHIM_MBUF_POOL, PhantomData);

impl<'eal> Mbuf<'eal> {
    /// # Safety
    ///
    /// `mbuf` is valid, has no other owner, and its pool lives for `'eal`.
    pub(crate) unsafe fn from_raw(mbuf: NonNull<sys::rte_mbuf>) -> Self {
        Self(mbuf, PhantomData)
    }

    #[inline(always)]
    fn get<T>(&self, field: Field<T>) -> T {
        // SAFETY: the mbuf is valid, and has a `T` at this offset.
        unsafe { self.0.byte_add(field.0).cast().read() }
    }

    #[inline(always)]
    fn set<T>(&mut self, field: Field<T>, value: T) {
        // SAFETY: as in `get`, and nobody else uses the mbuf.
        unsafe { self.0.byte_add(field.0).cast().write(value) }
    }

    #[inline(always)]
    fn data(&self) -> *mut u8 {
        // SAFETY: drivers and the methods here keep the data inside the buffer.
        unsafe { self.get(BUF_ADDR).add(self.get(DATA_OFF).into()).as_ptr() }
    }

    /// Whether the whole frame is in one segment.
    #[inline(always)]
    pub fn is_contiguous(&self) -> bool {
        self.get(NB_SEGS) == 1
    }

    /// Copies the frame into its first segment, if that has room.
    #[inline(always)]
    pub(crate) fn join_segments(&mut self) {
        if !self.is_contiguous() {
            // SAFETY: nobody else uses the chain.
            unsafe { sys::shim_pktmbuf_linearize(self.0.as_ptr()) }
        }
    }

    /// The frame.
    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: drivers and the methods here keep the data inside the buffer. Its memory came
        // zeroed from the kernel, so every byte is initialised.
        unsafe { slice::from_raw_parts(self.data(), self.get(DATA_LEN).into()) }
    }

    /// The frame, for writing.
    #[inline(always)]
    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`, and nobody else uses the buffer.
        unsafe { slice::from_raw_parts_mut(self.data(), self.get(DATA_LEN).into()) }
    }

    /// `N` bytes from the start of the frame, if the buffer has them. They may run past its end.
    #[inline(always)]
    pub fn window<const N: usize>(&self) -> Option<&[u8; N]> {
        let fits = usize::from(self.get(DATA_OFF)) + N <= self.get(BUF_LEN).into();
        // SAFETY: as in `bytes`, and the range is inside the buffer.
        fits.then(|| unsafe { &*self.data().cast() })
    }

    /// Makes the frame the bytes in `keep` and `front` more from before them, and returns the new
    /// [`window`](Self::window). Returns `None`, with nothing changed, if any of that is outside the buffer.
    #[inline(always)]
    pub fn reframe<const N: usize>(
        &mut self,
        keep: Range<usize>,
        front: usize,
    ) -> Option<&mut [u8; N]> {
        let len = keep.end.checked_sub(keep.start)?.checked_add(front)?;
        let offset = usize::from(self.get(DATA_OFF)).checked_add(keep.start)?.checked_sub(front)?;
        if offset.checked_add(len.max(N))? > self.get(BUF_LEN).into() {
            return None;
        }
        let base = self.get(BUF_ADDR);
        self.set(DATA_OFF, offset as u16);
        self.set_len(len);
        // SAFETY: as in `bytes_mut`, and the range is inside the buffer.
        Some(unsafe { base.add(offset).cast().as_mut() })
    }

    /// Fills a shorter frame up to `N` bytes with zeros, if the buffer has room for twice that.
    #[inline(always)]
    pub fn pad<const N: usize>(&mut self) {
        let len = usize::from(self.get(DATA_LEN));
        if len < N && usize::from(self.get(DATA_OFF)) + 2 * N <= self.get(BUF_LEN).into() {
            // SAFETY: the range is inside the buffer, which nobody else uses. Its length is fixed,
            // which saves a call.
            unsafe { self.data().add(len).write_bytes(0, N) };
            self.set_len(N);
        }
    }

    /// Sets the length, if the buffer has room.
    pub(crate) fn resize(&mut self, len: usize) -> bool {
        let fits = len <= usize::from(self.get(BUF_LEN) - self.get(DATA_OFF));
        if fits {
            self.set_len(len);
        }
        fits
    }

    #[inline(always)]
    fn set_len(&mut self, len: usize) {
        self.set(DATA_LEN, len as u16);
        self.set(PKT_LEN, len as u32);
    }

    /// The pool that it came from.
    pub fn pool(&self) -> Mempool<'eal> {
        // SAFETY: the pool lives for `'eal`.
        unsafe { Mempool::from_raw(self.get(POOL)) }
    }

    /// Whether the device found the outermost IPv4 header's checksum right. In a tunnel that the
    /// device knows, such as VXLAN, "good" is about the inner header and the outer has its own flag.
    #[inline(always)]
    pub fn is_ipv4_checksum_good(&self) -> bool {
        let verdict = sys::SHIM_MBUF_RX_IP_CKSUM_MASK | sys::SHIM_MBUF_RX_OUTER_IP_CKSUM_BAD;
        self.get(OL_FLAGS) & verdict == sys::SHIM_MBUF_RX_IP_CKSUM_GOOD
    }
}

impl Drop for Mbuf<'_> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this is the only owner.
        unsafe { sys::shim_pktmbuf_free(self.0.as_ptr()) }
    }
}
