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
