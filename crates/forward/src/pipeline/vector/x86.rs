//! AVX2 and AVX-512 as [`Vectors`].
//!
//! All `unsafe` here is the use of those instructions, for which `self` is the proof.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::{cast, cast_slice, cast_slice_mut, pod_read_unaligned};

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
            pod_read_unaligned(cast_slice(&words[..$width]))
        }

        #[inline(always)]
        fn store(self, register: Self::Register, words: &mut [u32]) {
            let out: &mut [u8] = cast_slice_mut(&mut words[..$width]);
            out.copy_from_slice(bytemuck::bytes_of(&register));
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
    fn join(self, rows: impl Fn(usize) -> Row) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set_m128i(cast(rows(1)), cast(rows(0))) }
    }

    #[inline(always)]
    fn split(self, register: __m256i, mut take: impl FnMut(usize, Row)) {
        // SAFETY: `self` proves AVX2.
        let (a, b) =
            unsafe { (_mm256_castsi256_si128(register), _mm256_extracti128_si256::<1>(register)) };
        take(0, cast(a));
        take(1, cast(b));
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
    fn join(self, rows: impl Fn(usize) -> Row) -> __m512i {
        // SAFETY: `self` proves AVX-512.
        unsafe {
            let register = _mm512_castsi128_si512(cast(rows(0)));
            let register = _mm512_inserti32x4::<1>(register, cast(rows(1)));
            let register = _mm512_inserti32x4::<2>(register, cast(rows(2)));
            _mm512_inserti32x4::<3>(register, cast(rows(3)))
        }
    }

    #[inline(always)]
    fn split(self, register: __m512i, mut take: impl FnMut(usize, Row)) {
        // SAFETY: `self` proves AVX-512.
        let (a, b, c, d) = unsafe {
            (
                _mm512_castsi512_si128(register),
                _mm512_extracti32x4_epi32::<1>(register),
                _mm512_extracti32x4_epi32::<2>(register),
                _mm512_extracti32x4_epi32::<3>(register),
            )
        };
        take(0, cast(a));
        take(1, cast(b));
        take(2, cast(c));
        take(3, cast(d));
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
