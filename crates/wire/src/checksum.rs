//! The Internet checksum (RFC 1071).

/// A running ones' complement sum of big-endian words.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Sum(u64);

impl Sum {
    /// Adds one 16-bit word, or two side by side.
    #[inline(always)]
    pub fn word(self, word: u32) -> Self {
        Self(self.0 + u64::from(word))
    }

    /// Adds a run of bytes. Only the last run may have an odd length.
    #[inline(always)]
    pub fn bytes(self, bytes: &[u8]) -> Self {
        let (words, tail) = bytes.as_chunks();
        let mut last = [0; 4];
        last[..tail.len()].copy_from_slice(tail);
        let words = words.iter().chain([&last]);
        words.fold(self, |sum, word| sum.word(u32::from_be_bytes(*word)))
    }

    /// The value for the checksum field, if that field was summed as zero.
    #[inline(always)]
    pub fn finish(self) -> u16 {
        // As in `finish` below.
        finish((self.0.wrapping_add(self.0.rotate_left(32)) >> 32) as u32)
    }

    /// Whether the summed bytes, checksum field included, are intact.
    #[inline(always)]
    pub fn is_valid(self) -> bool {
        self.finish() == 0
    }
}

/// The checksum of a sum that fits in 32 bits.
#[inline(always)]
pub(crate) fn finish(sum: u32) -> u16 {
    // Adding a number to itself with its halves swapped leaves the sum of the halves, carry included,
    // in the upper half.
    !(sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_example_of_rfc_1071_sums_to_ddf2() {
        let bytes = [0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7];
        assert_eq!(Sum::default().bytes(&bytes).finish(), !0xddf2);
    }

    proptest! {
        #[test]
        fn wide_words_sum_like_narrow_ones(bytes: Vec<u8>) {
            let mut sum = 0u32;
            for pair in bytes.chunks(2) {
                sum += u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
                sum = (sum & 0xffff) + (sum >> 16);
            }
            let wide = Sum::default().bytes(&bytes);
            prop_assert_eq!(wide.finish(), !(sum as u16));
            prop_assert_eq!(wide.is_valid(), sum == 0xffff);
            prop_assert!(wide.word(wide.finish().into()).is_valid());
        }
    }
}
