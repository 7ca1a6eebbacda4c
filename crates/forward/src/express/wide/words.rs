//! Eight 32-bit words in an AVX2 register, with the usual operators.
//!
//! All `unsafe` here is the use of AVX2. A [`Words`] is made only from an [`Avx2`] or from another, so
//! each proves that the processor has it.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::ops::{Add, BitAnd, BitOr, BitXor, Shl, Shr, Sub};

use bytemuck::cast;

use crate::instructions::Avx2;
use crate::word::Word;

/// How many packets are handled side by side.
pub(super) const WIDTH: usize = 8;

/// A word for each packet. As a truth, it is all ones or all zeros.
#[derive(Clone, Copy)]
pub(super) struct Words(__m256i);

/// A `u32` stands for the same word for every packet.
pub(super) trait Operand {
    fn register(self) -> __m256i;
}

impl Operand for Words {
    #[inline(always)]
    fn register(self) -> __m256i {
        self.0
    }
}

impl Operand for u32 {
    #[inline(always)]
    fn register(self) -> __m256i {
        cast([self; WIDTH])
    }
}

/// A method that is one instruction.
macro_rules! method {
    ($visibility:vis $name:ident($other:ty) = $instruction:ident) => {
        #[inline(always)]
        $visibility fn $name(self, other: $other) -> Self {
            // SAFETY: `self` proves AVX2.
            Self(unsafe { $instruction(self.0, other.register()) })
        }
    };
}

macro_rules! operator {
    ($trait:ident::$name:ident = $instruction:ident) => {
        impl<T: Operand> $trait<T> for Words {
            type Output = Self;
            method!($name(T) = $instruction);
        }
    };
}

operator!(Add::add = _mm256_add_epi32);
operator!(Sub::sub = _mm256_sub_epi32);
operator!(BitAnd::bitand = _mm256_and_si256);
operator!(BitOr::bitor = _mm256_or_si256);
operator!(BitXor::bitxor = _mm256_xor_si256);
operator!(Shl::shl = _mm256_sllv_epi32);
operator!(Shr::shr = _mm256_srlv_epi32);

impl Word for Words {
    method!(times(u32) = _mm256_mullo_epi32);
}

impl Words {
    method!(pub(super) equals(impl Operand) = _mm256_cmpeq_epi32);
    // This and `min` are for numbers below 2^31.
    method!(pub(super) exceeds(impl Operand) = _mm256_cmpgt_epi32);
    method!(pub(super) min(impl Operand) = _mm256_min_epi32);

    #[inline(always)]
    pub(super) fn new(_: Avx2, words: [u32; WIDTH]) -> Self {
        Self(cast(words))
    }

    /// The four words that each of the packets has from byte `at` on, as they lie in memory.
    #[inline(always)]
    pub(super) fn read<const N: usize>(
        _: Avx2,
        packets: &[&[u8; N]; WIDTH],
        at: usize,
    ) -> [Self; 4] {
        let mut rows = [[[0; 16]; 2]; 4];
        for (index, packet) in packets.iter().enumerate() {
            rows[index % 4][index / 4].copy_from_slice(&packet[at..at + 16]);
        }
        let [a, b, c, d]: [__m256i; 4] = cast(rows);
        // SAFETY: the argument proves AVX2.
        unsafe {
            let low = (_mm256_unpacklo_epi32(a, b), _mm256_unpacklo_epi32(c, d));
            let high = (_mm256_unpackhi_epi32(a, b), _mm256_unpackhi_epi32(c, d));
            [
                Self(_mm256_unpacklo_epi64(low.0, low.1)),
                Self(_mm256_unpackhi_epi64(low.0, low.1)),
                Self(_mm256_unpacklo_epi64(high.0, high.1)),
                Self(_mm256_unpackhi_epi64(high.0, high.1)),
            ]
        }
    }

    #[inline(always)]
    pub(super) fn to_array(self) -> [u32; WIDTH] {
        cast(self.0)
    }

    /// Each of its words, with that of `second` after it.
    #[inline(always)]
    pub(super) fn pair(self, second: Self) -> [[u8; 8]; WIDTH] {
        // SAFETY: `self` proves AVX2.
        cast(unsafe {
            let (low, high) =
                (_mm256_unpacklo_epi32(self.0, second.0), _mm256_unpackhi_epi32(self.0, second.0));
            [
                _mm256_permute2x128_si256::<0x20>(low, high),
                _mm256_permute2x128_si256::<0x31>(low, high),
            ]
        })
    }

    /// Whether it is true for every packet.
    #[inline(always)]
    pub(super) fn all(self) -> bool {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_movemask_epi8(self.0) == -1 }
    }

    /// Byte number `index` of each word.
    #[inline(always)]
    pub(super) fn byte(self, index: u32) -> Self {
        self >> (8 * index) & 0xff
    }

    /// The big-endian number in that byte and the next.
    #[inline(always)]
    pub(super) fn be16(self, index: u32) -> Self {
        self.byte(index) << 8 | self.byte(index + 1)
    }
}
