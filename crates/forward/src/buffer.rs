//! What the pipeline needs from a packet buffer.

use std::ops::Range;

/// One frame in contiguous memory, with room in front for more headers. Dropping it frees it.
pub trait Buffer: Sized {
    /// The frame.
    fn bytes(&self) -> &[u8];

    /// The frame, for writing.
    fn bytes_mut(&mut self) -> &mut [u8];

    /// Keeps the bytes in `keep`, puts `front` unspecified bytes before them, and returns the new
    /// frame. Returns `None`, with nothing changed, if there is not that much room.
    fn reframe(&mut self, keep: Range<usize>, front: usize) -> Option<&mut [u8]>;

    /// Another buffer from the same source, with `len` unspecified bytes.
    fn sibling(&self, len: usize) -> Option<Self>;

    /// Whether [`bytes`](Self::bytes) is the whole frame, and not just the first of a chain.
    fn is_whole(&self) -> bool {
        true
    }

    /// Whether the device has found the first IPv4 header's checksum right.
    fn is_ipv4_checksum_verified(&self) -> bool {
        false
    }

    /// Asks the device to fill in the checksum of the IPv4 header at this offset, which has no
    /// options. Returns whether the buffer can carry such a request.
    fn offload_ipv4_checksum(&mut self, _at: usize) -> bool {
        false
    }
}

/// The bytes in all of these.
#[inline(always)]
pub fn total_len(frames: &[impl Buffer]) -> usize {
    frames.iter().map(|frame| frame.bytes().len()).sum()
}

/// A buffer on the heap, for the control thread and for tests.
#[derive(Clone, Debug)]
pub struct HeapBuffer {
    storage: Vec<u8>,
    start: usize,
}

impl HeapBuffer {
    /// Enough for two tunnels.
    const HEADROOM: usize = 144;

    /// A copy of `frame`.
    pub fn new(frame: &[u8]) -> Self {
        Self { storage: [&[0; Self::HEADROOM], frame].concat(), start: Self::HEADROOM }
    }
}

impl Buffer for HeapBuffer {
    fn bytes(&self) -> &[u8] {
        &self.storage[self.start..]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }

    fn reframe(&mut self, keep: Range<usize>, front: usize) -> Option<&mut [u8]> {
        self.bytes().get(keep.clone())?;
        let start = (self.start + keep.start).checked_sub(front)?;
        self.storage.truncate(self.start + keep.end);
        self.start = start;
        Some(&mut self.storage[start..])
    }

    fn sibling(&self, len: usize) -> Option<Self> {
        Some(Self::new(&vec![0; len]))
    }
}
