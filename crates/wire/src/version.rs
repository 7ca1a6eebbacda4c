//! Map-Version numbers (RFC 9302).

use std::fmt;

/// The 12-bit version of a mapping. It has no `Ord`, because its order is circular.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct MapVersion(u16);

impl MapVersion {
    /// The version of a mapping that has none.
    pub const NULL: Self = Self(0);
    /// The highest number.
    pub const MAX: u16 = 0xfff;
    /// After this many changes, an old version can pass for a new one.
    pub const HALF: u16 = 0x800;

    /// The version with this number, if it fits in 12 bits.
    #[inline]
    pub fn new(number: u16) -> Option<Self> {
        (number <= Self::MAX).then_some(Self(number))
    }

    /// The number, with 0 for [`NULL`](Self::NULL).
    #[inline(always)]
    pub fn get(self) -> u16 {
        self.0
    }

    /// Whether this is [`NULL`](Self::NULL).
    #[inline(always)]
    pub fn is_null(self) -> bool {
        self == Self::NULL
    }

    #[inline(always)]
    pub(crate) fn from_low_bits(bits: u32) -> Self {
        Self(bits as u16 & Self::MAX)
    }

    /// The version after a change. Null is skipped (RFC 9302 section 6.1).
    #[must_use]
    pub fn next(self) -> Self {
        Self(self.0 % Self::MAX + 1)
    }

    /// How far round the circle this is from `earlier`.
    pub fn steps_from(self, earlier: Self) -> u16 {
        self.0.wrapping_sub(earlier.0) & Self::MAX
    }

    /// How this stands to `other` (RFC 9302 section 6). Null stands in no order.
    pub fn compared_to(self, other: Self) -> Option<Age> {
        if self.is_null() || other.is_null() {
            return None;
        }
        Some(match self.steps_from(other) {
            0 => Age::Same,
            // Of two that are opposite each other, the higher number is the newer.
            Self::HALF if self.0 > other.0 => Age::Newer,
            1..Self::HALF => Age::Newer,
            _ => Age::Older,
        })
    }
}

/// How one version stands to another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Age {
    Older,
    Same,
    Newer,
}

impl fmt::Display for MapVersion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_pair_is_ordered_as_the_rfc_defines() {
        for (v1, v2) in (0..=0xfff).flat_map(|v1| (0..=0xfff).map(move |v2| (v1, v2))) {
            let expected = if v1 == 0 || v2 == 0 {
                None
            } else if v1 == v2 {
                Some(Age::Same)
            } else if (v2 > v1 && v2 - v1 <= 2048) || (v1 > v2 && v1 - v2 > 2048) {
                Some(Age::Newer)
            } else {
                Some(Age::Older)
            };
            assert_eq!(MapVersion(v2).compared_to(MapVersion(v1)), expected, "{v2} to {v1}");
        }
    }

    #[test]
    fn from_69_the_numbers_70_to_2117_are_newer() {
        let is_newer =
            |&number: &u16| MapVersion(number).compared_to(MapVersion(69)) == Some(Age::Newer);
        assert!((0..=MapVersion::MAX).filter(is_newer).eq(70..=2117));
    }

    #[test]
    fn the_highest_number_is_followed_by_1() {
        assert_eq!([69, 4094, 4095].map(|number| MapVersion(number).next().0), [70, 4095, 1]);
    }
}
