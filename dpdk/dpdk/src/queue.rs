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
    port: Arc<Handle<'eal>>,
    queue: u16,
    /// Some devices spread a jumbo frame over several buffers, although one would hold it.
    joins_segments: bool,
}

impl<'eal> RxQueue<'eal> {
    pub(crate) fn new(port: Arc<Handle<'eal>>, queue: u16, joins_segments: bool) -> Self {
        Self { port, queue, joins_segments }
    }

    /// Whether its device has been [removed](crate::Fault::Removed).
    pub fn is_removed(&self) -> bool {
        self.port.is_removed()
    }

    /// Replaces the contents of `burst` by the frames that have arrived.
    #[inline]
    pub fn receive<T: TransparentWrapper<Mbuf<'eal>>, const N: usize>(
        &mut self,
        burst: &mut ArrayVec<T, N>,
    ) {
        // Vector drivers receive in groups of 4 or 8, and some return nothing for fewer than 32.
        const { assert!(N >= 32 && N.is_multiple_of(8) && N <= u16::MAX as usize) };
        burst.clear();
        // SAFETY: `&mut self` makes this the queue's only user. An element is one pointer, so the
        // driver writes at most `N` of them, and hands over as many as it returns.
        unsafe {
            let count = sys::shim_eth_rx_burst(
                self.port.id(),
                self.queue,
                burst.as_mut_ptr().cast(),
                N as u16,
            );
            burst.set_len(count.into());
        }
        if self.joins_segments {
            T::peel_slice_mut(burst).iter_mut().for_each(Mbuf::join_segments);
        }
    }
}

#[derive(TransparentWrapper)]
#[repr(transparent)]
struct Unsent<'eal>(Mbuf<'eal>);

/// A transmit queue. It keeps its port running.
pub struct TxQueue<'eal> {
    port: Arc<Handle<'eal>>,
    queue: u16,
    needs_calls: bool,
    /// The driver keeps buffers after the call, so their lifetime must not be shortened.
    invariant: PhantomData<fn(&'eal ()) -> &'eal ()>,
}

impl<'eal> TxQueue<'eal> {
    pub(crate) fn new(port: Arc<Handle<'eal>>, queue: u16, needs_calls: bool) -> Self {
        Self { port, queue, needs_calls, invariant: PhantomData }
    }

    /// Whether its device has been [removed](crate::Fault::Removed).
    pub fn is_removed(&self) -> bool {
        self.port.is_removed()
    }

    /// Lets the driver send frames of its own. `net_bonding` sends its LACPDUs only when it is asked to
    /// transmit, which it must be every 100 ms.
    #[inline]
    pub fn send_drivers_frames(&mut self) {
        if self.needs_calls {
            // It wants room for two frames for each member.
            self.transmit(
                &mut ArrayVec::<Unsent<'eal>, { 2 * sys::SHIM_MAX_ETHPORTS as usize }>::new(),
            );
        }
    }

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
                self.port.id(),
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
