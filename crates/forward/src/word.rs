//! Arithmetic that is written once, for one packet or for several side by side.

use std::ops::{BitXor, Shr};

/// 32 bits for each packet.
pub(crate) trait Word:
    Copy + BitXor<Output = Self> + BitXor<u32, Output = Self> + Shr<u32, Output = Self>
{
    /// The low bits of the product.
    fn times(self, factor: u32) -> Self;
}

impl Word for u32 {
    #[inline(always)]
    fn times(self, factor: u32) -> Self {
        self.wrapping_mul(factor)
    }
}
