//! Map-Reply (RFC 9301 section 5.4).

use super::reader::Reader;
use super::{Record, Result, begin, kind};
use crate::EidPrefix;

pub(super) const PROBE: u32 = 0x08 << 24;
const ECHO_NONCE: u32 = 0x04 << 24;

/// Answers a [`MapRequest`](super::MapRequest).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MapReply {
    /// The request's.
    pub nonce: u64,
    /// It answers an RLOC probe.
    pub is_probe: bool,
    /// The E bit: its sender echoes nonces.
    pub echoes_nonces: bool,
    /// The mappings.
    pub records: Vec<Record>,
}

impl MapReply {
    /// Length of a reply without its records.
    pub const OVERHEAD: usize = 12;

    /// A reply with no flags.
    pub fn new(nonce: u64, records: Vec<Record>) -> Self {
        Self { nonce, is_probe: false, echoes_nonces: false, records }
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (word, count, nonce) = reader.begin()?;
        Ok(Self {
            nonce,
            is_probe: word & PROBE != 0,
            echoes_nonces: word & ECHO_NONCE != 0,
            records: reader.counted(count, Record::read)?,
        })
    }

    /// The message as it goes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let flags = [(PROBE, self.is_probe), (ECHO_NONCE, self.echoes_nonces)];
        let mut out = begin(kind::REPLY, &flags, self.records.len(), self.nonce);
        Record::emit_all(&self.records, &mut out);
        out
    }
}

impl Record {
    /// Keeps the records that answer a request for `asked`: those that cover its first address, and
    /// those inside one that does. They come out widest first.
    pub fn keep_relevant(records: &mut Vec<Self>, asked: EidPrefix) {
        let prefixes = records.iter().map(|record| record.mapping.eid);
        let widest = prefixes
            .filter(|eid| eid.covers(asked.first()))
            .min_by_key(|eid| eid.prefix.prefix_len());
        records.retain(|record| widest.is_some_and(|widest| widest.covers(record.mapping.eid)));
        records.sort_by_key(|record| record.mapping.eid);
    }
}
