//! AVX2 and AVX-512 as [`Vectors`].
//!
//! All `unsafe` here is the use of those instructions, for which `self` is the proof.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::cast;

use super::words::{Row, Vectors};
use crate::instructions::{Avx2, Avx512};

/// Methods that are one instruction each.
macro_rules! instructions {
    ($from:ty => $to:ty: $($name:ident = $instruction:ident),+) => {$(
        #[inline(always)]
        fn $name(self, a: $from, b: $from) -> $to {
            // SAFETY: `self` proves that the processor has it.
            unsafe { $instruction(a, b) }
        }
    )+};
}

/// The methods that move words about, for a register of so many words.
macro_rules! movements {
    ($width:literal, $low32:ident, $high32:ident, $low64:ident, $high64:ident) => {
        const WIDTH: usize = $width;

        #[inline(always)]
        fn run<S, R>(self, state: S, stage: impl FnOnce(S) -> R) -> R {
            self.run(state, stage)
        }

        #[inline(always)]
        fn splat(self, word: u32) -> Self::Register {
            cast([word; $width])
        }

        #[inline(always)]
        fn load(self, words: &[u32]) -> Self::Register {
            cast(words.as_chunks::<$width>().0[0])
        }

        #[inline(always)]
        fn store(self, register: Self::Register, words: &mut [u32]) {
            words.as_chunks_mut::<$width>().0[0] = cast(register);
        }

        #[inline(always)]
        fn transpose(self, [a, b, c, d]: [Self::Register; 4]) -> [Self::Register; 4] {
            // SAFETY: `self` proves that the processor has these.
            unsafe {
                let (low, high) = (($low32(a, b), $low32(c, d)), ($high32(a, b), $high32(c, d)));
                [
                    $low64(low.0, low.1),
                    $high64(low.0, low.1),
                    $low64(high.0, high.1),
                    $high64(high.0, high.1),
                ]
            }
        }
    };
}

impl Vectors for Avx2 {
    type Register = __m256i;
    type Mask = __m256i;

    movements!(
        8,
        _mm256_unpacklo_epi32,
        _mm256_unpackhi_epi32,
        _mm256_unpacklo_epi64,
        _mm256_unpackhi_epi64
    );
    instructions!(__m256i => __m256i:
        add = _mm256_add_epi32, sub = _mm256_sub_epi32, mul = _mm256_mullo_epi32,
        and = _mm256_and_si256, or = _mm256_or_si256, xor = _mm256_xor_si256,
        shl = _mm256_sllv_epi32, shr = _mm256_srlv_epi32, min = _mm256_min_epi32,
        equals = _mm256_cmpeq_epi32, exceeds = _mm256_cmpgt_epi32,
        both = _mm256_and_si256, either = _mm256_or_si256
    );

    #[inline(always)]
    fn insert(self, register: __m256i, square: usize, row: Row) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe {
            match square {
                0 => _mm256_castsi128_si256(cast(row)),
                _ => _mm256_inserti128_si256::<1>(register, cast(row)),
            }
        }
    }

    #[inline(always)]
    fn pair(self, a: __m256i, b: __m256i, mut take: impl FnMut(usize, [Row; 2])) {
        // SAFETY: `self` proves AVX2.
        let (first, second) = unsafe {
            (_mm256_permute2x128_si256::<0x20>(a, b), _mm256_permute2x128_si256::<0x31>(a, b))
        };
        take(0, cast(first));
        take(1, cast(second));
    }

    #[inline(always)]
    fn select(self, mask: __m256i, yes: __m256i, no: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_blendv_epi8(no, yes, mask) }
    }

    #[inline(always)]
    fn not(self, mask: __m256i) -> __m256i {
        self.xor(mask, self.splat(u32::MAX))
    }

    #[inline(always)]
    fn bits(self, mask: __m256i) -> u64 {
        // SAFETY: `self` proves AVX2.
        u64::from(unsafe { _mm256_movemask_ps(cast(mask)) } as u8)
    }
}

impl Vectors for Avx512 {
    type Register = __m512i;
    type Mask = __mmask16;

    movements!(
        16,
        _mm512_unpacklo_epi32,
        _mm512_unpackhi_epi32,
        _mm512_unpacklo_epi64,
        _mm512_unpackhi_epi64
    );
    instructions!(__m512i => __m512i:
        add = _mm512_add_epi32, sub = _mm512_sub_epi32, mul = _mm512_mullo_epi32,
        and = _mm512_and_si512, or = _mm512_or_si512, xor = _mm512_xor_si512,
        shl = _mm512_sllv_epi32, shr = _mm512_srlv_epi32, min = _mm512_min_epi32
    );
    instructions!(__m512i => __mmask16:
        equals = _mm512_cmpeq_epi32_mask, exceeds = _mm512_cmpgt_epi32_mask
    );
    instructions!(__mmask16 => __mmask16: both = _kand_mask16, either = _kor_mask16);

    #[inline(always)]
    fn insert(self, register: __m512i, square: usize, row: Row) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            match square {
                0 => _mm512_castsi128_si512(cast(row)),
                1 => _mm512_inserti32x4::<1>(register, cast(row)),
                2 => _mm512_inserti32x4::<2>(register, cast(row)),
                _ => _mm512_inserti32x4::<3>(register, cast(row)),
            }
        }
    }

    #[inline(always)]
    fn pair(self, a: __m512i, b: __m512i, mut take: impl FnMut(usize, [Row; 2])) {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let low = _mm512_permutex2var_epi64(a, cast([0u64, 1, 8, 9, 2, 3, 10, 11]), b);
            let high = _mm512_permutex2var_epi64(a, cast([4u64, 5, 12, 13, 6, 7, 14, 15]), b);
            take(0, cast(_mm512_castsi512_si256(low)));
            take(1, cast(_mm512_extracti64x4_epi64::<1>(low)));
            take(2, cast(_mm512_castsi512_si256(high)));
            take(3, cast(_mm512_extracti64x4_epi64::<1>(high)));
        }
    }

    #[inline(always)]
    fn select(self, mask: __mmask16, yes: __m512i, no: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe { _mm512_mask_blend_epi32(mask, no, yes) }
    }

    #[inline(always)]
    fn not(self, mask: __mmask16) -> __mmask16 {
        !mask
    }

    #[inline(always)]
    fn bits(self, mask: __mmask16) -> u64 {
        mask.into()
    }
}
