//! The leading bits that all prefixes of a table share, by which most other addresses are ruled out.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::Key;
use crate::key::SPACE_BITS;

/// For each family, a prefix of at most 64 bits that covers all that the table has ever had, whatever
/// their instance. The writer widens it before it adds a prefix, so a reader that sees an older span
/// misses only what was added after it looked.
#[derive(Default)]
pub(crate) struct Span([Cover; 2]);

/// It starts as the address zero. Both words are as they lie in a key.
struct Cover {
    start: AtomicU64,
    mask: AtomicU64,
    is_used: AtomicBool,
}

impl Default for Cover {
    fn default() -> Self {
        Self { start: 0.into(), mask: u64::MAX.into(), is_used: false.into() }
    }
}

impl Span {
    /// Takes in the first `len` bits of `key`. Only one thread may do so.
    pub(crate) fn widen(&self, key: &Key, len: u8) {
        let Cover { start, mask, is_used } = &self.0[usize::from(key.is_ipv6())];
        if !is_used.swap(true, Relaxed) {
            start.store(key.leading_bits(), Relaxed);
        }
        let shared = u64::from_be(start.load(Relaxed) ^ key.leading_bits()).leading_zeros();
        let kept = !u64::MAX.unbounded_shr(shared.min(u32::from(len - SPACE_BITS)));
        mask.store(mask.load(Relaxed) & kept.to_be(), Relaxed);
    }

    /// What it is now.
    #[inline(always)]
    pub(crate) fn get(&self) -> Filter {
        Filter(
            [0, 1].map(|family| {
                [self.0[family].start.load(Relaxed), self.0[family].mask.load(Relaxed)]
            }),
        )
    }
}

/// A [`Span`] at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Filter([[u64; 2]; 2]);

impl Filter {
    #[inline(always)]
    pub(crate) fn rules_out(&self, key: &Key) -> bool {
        let [start, mask] = self.0[usize::from(key.is_ipv6())];
        (key.leading_bits() ^ start) & mask != 0
    }
}
