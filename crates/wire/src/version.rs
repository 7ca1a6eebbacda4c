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

    /// The version with this number, if it fits in 12 bits.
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
}

impl fmt::Display for MapVersion {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}
