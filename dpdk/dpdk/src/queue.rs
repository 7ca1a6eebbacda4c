//! Receive and transmit queues. They work on the caller's own wrapper of [`Mbuf`], so that a burst
//! need not be copied.

use std::marker::PhantomData;
use std::sync::Arc;

use arrayvec::ArrayVec;
use bytemuck::TransparentWrapper;
use dpdk_sys as sys;

use crate::Mbuf;
use crate::port::Handle;

/// A receive queue. It keeps its port running.
pub struct RxQueue<'eal> {
    pub(crate) port: Arc<Handle<'eal>>,
    pub(crate) queue: u16,
}

impl<'eal> RxQueue<'eal> {
    /// Replaces the contents of `burst` by the frames that have arrived.
    #[inline]
    pub fn receive<const N: usize>(
        &mut self,
        burst: &mut ArrayVec<impl TransparentWrapper<Mbuf<'eal>>, N>,
    ) {
        // Vector drivers receive in groups of 4 or 8, and some return nothing for fewer than 32.
        const { assert!(N >= 32 && N.is_multiple_of(8) && N <= u16::MAX as usize) };
        burst.clear();
        // SAFETY: `&mut self` makes this the queue's only user. An element is one pointer, so the
        // driver writes at most `N` of them, and hands over as many as it returns.
        unsafe {
            let count = sys::shim_eth_rx_burst(
                self.port.id,
                self.queue,
                burst.as_mut_ptr().cast(),
                N as u16,
            );
            burst.set_len(count.into());
        }
    }
}

/// A transmit queue. It keeps its port running.
pub struct TxQueue<'eal> {
    pub(crate) port: Arc<Handle<'eal>>,
    pub(crate) queue: u16,
    /// The driver keeps buffers after the call, so their lifetime must not be shortened.
    pub(crate) invariant: PhantomData<fn(&'eal ()) -> &'eal ()>,
}

impl<'eal> TxQueue<'eal> {
    /// Hands frames to the device from the front of `burst`, and leaves those that found no room.
    #[inline]
    pub fn transmit<const N: usize>(
        &mut self,
        burst: &mut ArrayVec<impl TransparentWrapper<Mbuf<'eal>>, N>,
    ) {
        const { assert!(N <= u16::MAX as usize) };
        let (mbufs, len) = (burst.as_mut_ptr(), burst.len());
        // SAFETY: `&mut self` makes this the queue's only user. The driver takes over exactly the
        // first `sent` buffers, which are therefore forgotten rather than dropped.
        unsafe {
            let sent = usize::from(sys::shim_eth_tx_burst(
                self.port.id,
                self.queue,
                mbufs.cast(),
                len as u16,
            ));
            if sent < len {
                mbufs.copy_from(mbufs.add(sent), len - sent);
            }
            burst.set_len(len - sent);
        }
    }
}
