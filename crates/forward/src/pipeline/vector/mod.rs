//! [`read`](super::read) for a group of 8 or 16 frames side by side, whatever their mix.
//!
//! It takes sound unicast packets without options or extension headers, plain or in a tunnel to one of
//! the router's RLOCs, and leaves any other frame alone without asking why. Family, tag and tunnel
//! change where a word is read or which of two is kept, and never cause a branch for one frame. It
//! decides nothing about where a packet goes, and a property test holds it to the code that it stands for.

mod ip;
mod link;
mod packets;
mod words;
mod x86;

use self::words::{Row, Vectors};
use super::Context;
use super::packet::Packets;
use crate::{BURST, Buffer, PortId, WINDOW};

/// Reads the frames that it can, and counts all as received. Returns `false`, having done nothing, if the
/// processor has no vector instructions.
#[inline(always)]
pub(super) fn read(
    context: Context<'_>,
    port: PortId,
    frames: &[impl Buffer],
    packets: &mut Packets,
) -> bool {
    let instructions = context.router.instructions;
    match (instructions.avx512, instructions.avx2) {
        (Some(avx512), _) => read_with(avx512, context, port, frames, packets),
        (None, Some(avx2)) => read_with(avx2, context, port, frames, packets),
        (None, None) => return false,
    }
    true
}

#[inline(always)]
fn read_with<V: Vectors>(
    vectors: V,
    context: Context<'_>,
    port: PortId,
    frames: &[impl Buffer],
    packets: &mut Packets,
) {
    vectors.run(
        packets,
        inlined!(move |packets| {
            let windows = Windows::of(frames);
            let mut interfaces = [0; BURST];
            packets::read(vectors, context, port, &windows, &mut interfaces, packets);
            link::count(vectors, &interfaces, &windows, context.counters);
        }),
    );
}

/// Marks the length of a frame that is not to be taken. As a signed number, it is too short for anything.
const UNFIT: u32 = 1 << 31;

/// The frames of a burst, filled up with empty ones.
struct Windows<'a> {
    bytes: [&'a [u8; WINDOW]; BURST],
    lens: [u32; BURST],
    count: usize,
}

impl<'a> Windows<'a> {
    #[inline(always)]
    fn of(frames: &'a [impl Buffer]) -> Self {
        static EMPTY: [u8; WINDOW] = [0; WINDOW];
        let (mut bytes, mut lens) = ([&EMPTY; BURST], [0; BURST]);
        for ((frame, bytes), len) in frames.iter().zip(&mut bytes).zip(&mut lens) {
            *len = frame.bytes().len() as u32;
            match frame.window() {
                Some(window) if frame.is_whole() => *bytes = window,
                other => {
                    std::hint::cold_path();
                    (*bytes, *len) = (other.unwrap_or(&EMPTY), *len | UNFIT);
                }
            }
        }
        Self { bytes, lens, count: frames.len() }
    }

    /// The first place of each group.
    #[inline(always)]
    fn groups<V: Vectors>(&self) -> impl Iterator<Item = usize> + use<V> {
        (0..self.count.min(BURST).div_ceil(V::WIDTH)).map(|group| group * V::WIDTH % BURST)
    }
}

/// The row that starts at some byte of a window.
#[inline(always)]
fn row(window: &[u8; WINDOW], at: usize) -> Row {
    window[at..].first_chunk().copied().unwrap_or_default()
}
