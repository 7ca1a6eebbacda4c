//! What the pipeline needs from a packet buffer.

use std::ops::Range;

use locus_wire::ethernet::MIN_FRAME_LEN;

/// How many bytes from the start of a frame the pipeline reads and writes without asking how long the
/// frame is. They hold all of its usual headers.
pub const WINDOW: usize = 192;

/// One frame in contiguous memory, with room in front for more headers. Dropping it frees it.
pub trait Buffer: Sized {
    /// The frame.
    fn bytes(&self) -> &[u8];

    /// The frame, for writing.
    fn bytes_mut(&mut self) -> &mut [u8];

    /// The start of the frame, and whatever follows it in the buffer if it is short. Returns `None` if
    /// the buffer ends too soon.
    fn window(&self) -> Option<&[u8; WINDOW]>;

    /// Keeps the bytes in `keep`, puts `front` unspecified bytes before them, and returns the new
    /// window. Returns `None`, with nothing changed, if there is not that much room.
    fn reframe(&mut self, keep: Range<usize>, front: usize) -> Option<&mut [u8; WINDOW]>;

    /// Adds zeros to a frame that is too short for Ethernet, if it has a window.
    fn pad(&mut self);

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
}

/// A buffer on the heap, for the control thread and for tests.
#[derive(Clone, Debug)]
pub struct HeapBuffer {
    storage: Vec<u8>,
    frame: Range<usize>,
}

impl HeapBuffer {
    /// Enough for two tunnels.
    const HEADROOM: usize = 144;

    /// A copy of `frame`.
    pub fn new(frame: &[u8]) -> Self {
        let storage = [&[0; Self::HEADROOM], frame, &[0; WINDOW]].concat();
        Self { storage, frame: Self::HEADROOM..Self::HEADROOM + frame.len() }
    }
}

impl Buffer for HeapBuffer {
    fn bytes(&self) -> &[u8] {
        &self.storage[self.frame.clone()]
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.frame.clone()]
    }

    fn window(&self) -> Option<&[u8; WINDOW]> {
        self.storage[self.frame.start..].first_chunk()
    }

    fn reframe(&mut self, keep: Range<usize>, front: usize) -> Option<&mut [u8; WINDOW]> {
        self.bytes().get(keep.clone())?;
        let start = (self.frame.start + keep.start).checked_sub(front)?;
        let window = self.storage[start..].first_chunk_mut()?;
        self.frame = start..self.frame.start + keep.end;
        Some(window)
    }

    fn pad(&mut self) {
        let end = self.frame.end.max(self.frame.start + MIN_FRAME_LEN);
        self.storage[self.frame.end..end].fill(0);
        self.frame.end = end;
    }

    fn sibling(&self, len: usize) -> Option<Self> {
        Some(Self::new(&vec![0; len]))
    }
}
