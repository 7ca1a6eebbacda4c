//! Arithmetic that is written once, for one packet or for several side by side.

use std::ops::{Add, BitAnd, BitOr, BitXor, Shl, Shr};

/// 32 bits for each packet. A `u32` as the other operand stands for the same word for all of them.
pub trait Word:
    Copy
    + Add<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Add<u32, Output = Self>
    + BitAnd<u32, Output = Self>
    + BitOr<u32, Output = Self>
    + BitXor<u32, Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
{
    /// The low bits of the product.
    #[must_use]
    fn times(self, factor: u32) -> Self;

    /// Its bytes in the opposite order.
    #[must_use]
    #[inline(always)]
    fn swapped(self) -> Self {
        self << 24 | (self & 0xff00) << 8 | self >> 8 & 0xff00 | self >> 24
    }
}

impl Word for u32 {
    #[inline(always)]
    fn times(self, factor: u32) -> Self {
        self.wrapping_mul(factor)
    }

    #[inline(always)]
    fn swapped(self) -> Self {
        self.swap_bytes()
    }
}
