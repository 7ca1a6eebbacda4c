//! Where the pipeline meets DPDK.

use std::ops::Range;

use bytemuck::TransparentWrapper;
use dpdk::Mbuf;
use locus_forward::{Buffer, WINDOW};
use locus_wire::ethernet::MIN_FRAME_LEN;

/// An mbuf, as a buffer for the pipeline.
#[derive(TransparentWrapper)]
#[repr(transparent)]
pub(super) struct Frame<'eal>(pub(super) Mbuf<'eal>);

impl Buffer for Frame<'_> {
    #[inline(always)]
    fn bytes(&self) -> &[u8] {
        self.0.bytes()
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.0.bytes_mut()
    }

    #[inline(always)]
    fn window(&self) -> Option<&[u8; WINDOW]> {
        self.0.window()
    }

    #[inline(always)]
    fn reframe(&mut self, keep: Range<usize>, front: usize) -> Option<&mut [u8; WINDOW]> {
        self.0.reframe(keep, front)
    }

    #[inline(always)]
    fn pad(&mut self) {
        self.0.pad::<MIN_FRAME_LEN>();
    }

    fn sibling(&self, len: usize) -> Option<Self> {
        self.0.pool().alloc(len).map(Self)
    }

    #[inline(always)]
    fn is_whole(&self) -> bool {
        self.0.is_contiguous()
    }

    #[inline(always)]
    fn is_ipv4_checksum_verified(&self) -> bool {
        self.0.is_ipv4_checksum_good()
    }
}
