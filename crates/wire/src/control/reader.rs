//! Taking fields off the front of a message.

use super::{Error, Result};

pub(super) struct Reader<'a>(pub(super) &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(Error::Truncated)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.bytes(N).map(|bytes| crate::array(bytes, 0))
    }

    pub(super) fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// What every message but the ECM starts with: the first word, the record count and the nonce.
    pub(super) fn begin(&mut self) -> Result<(u32, usize, u64)> {
        let word = self.u32()?;
        Ok((word, (word & 0xff) as usize, self.array().map(u64::from_be_bytes)?))
    }

    /// Reads `count` items. Memory grows only as they turn out to be there.
    pub(super) fn counted<T>(
        &mut self,
        count: usize,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        (0..count).map(|_| item(self)).collect()
    }

    /// Reads `count` items, and keeps those that are of a known kind.
    pub(super) fn known<T>(
        &mut self,
        count: usize,
        mut item: impl FnMut(&mut Self) -> Result<Option<T>>,
    ) -> Result<Vec<T>> {
        let mut items = Vec::new();
        for _ in 0..count {
            items.extend(item(self)?);
        }
        Ok(items)
    }

    /// Reads items until nothing is left, or one has an address whose length is not known.
    pub(super) fn all_known<T>(
        mut self,
        mut item: impl FnMut(&mut Self) -> Result<T>,
    ) -> Result<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| item(&mut self)))
            .take_while(|item| !matches!(item, Err(Error::UnknownAfi(_))))
            .collect()
    }

    /// Reads items until nothing is left.
    pub(super) fn all<T>(mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| item(&mut self))).collect()
    }
}
