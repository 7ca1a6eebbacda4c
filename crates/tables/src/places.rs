//! Sets of places in a batch.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub, SubAssign};

/// The most lookups in one batch.
pub const BATCH: usize = u64::BITS as usize;

/// Some of the [`BATCH`] places of a batch, with a bit for each. It iterates over them in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Places(pub u64);

impl Places {
    /// No place.
    pub const NONE: Self = Self(0);

    /// The first `count`.
    #[inline(always)]
    pub fn first(count: usize) -> Self {
        Self(!u64::MAX.unbounded_shl(count as u32))
    }

    /// Just this one.
    #[inline(always)]
    pub fn only(place: usize) -> Self {
        Self(1 << (place % BATCH))
    }

    /// Those whose mark is `wanted`.
    #[inline(always)]
    pub fn marked(marks: &[u8; BATCH], wanted: u8) -> Self {
        let mut places = 0;
        for (index, chunk) in marks.as_chunks().0.iter().enumerate() {
            places |= u64::from(equal_bytes(chunk, wanted)) << (16 * index);
        }
        Self(places)
    }

    /// Adds a place, without a branch, if it `belongs`.
    #[inline(always)]
    pub fn insert_if(&mut self, place: usize, belongs: bool) {
        self.0 |= u64::from(belongs) << (place % BATCH);
    }

    /// Adds or removes a place.
    #[inline(always)]
    pub fn set(&mut self, place: usize, belongs: bool) {
        *self -= Self::only(place);
        self.insert_if(place, belongs);
    }

    /// These if a condition holds, and otherwise none.
    #[inline(always)]
    #[must_use]
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }

    /// Those that are not among `others`, and those that are.
    #[inline(always)]
    pub fn split(self, others: Self) -> [Self; 2] {
        [self - others, self & others]
    }

    /// Whether this is one of them.
    #[inline(always)]
    pub fn contains(self, place: usize) -> bool {
        !(self & Self::only(place)).is_empty()
    }

    /// How many there are.
    #[inline(always)]
    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    /// Whether there are none.
    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self == Self::NONE
    }
}

/// A bit for each byte that is `wanted`.
#[inline(always)]
#[allow(unsafe_code)]
fn equal_bytes(bytes: &[u8; 16], wanted: u8) -> u16 {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE2.
    unsafe {
        use std::arch::x86_64::*;
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytemuck::cast(*bytes), _mm_set1_epi8(wanted as i8)))
            as u16
    }
    #[cfg(not(target_arch = "x86_64"))]
    bytes.iter().rev().fold(0, |bits, &byte| bits << 1 | u16::from(byte == wanted))
}

impl Iterator for Places {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let place = std::num::NonZeroU64::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(place as usize)
    }
}

impl BitAnd for Places {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Places {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for Places {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOrAssign for Places {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

impl SubAssign for Places {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}
