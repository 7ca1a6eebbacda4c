//! Map-Reply (RFC 9301 section 5.4).

use super::reader::Reader;
use super::{MAX_COUNT, PathReport, Record, Result, begin, kind};
use crate::EidPrefix;

pub(super) const PROBE: u32 = 0x08 << 24;
const ECHO_NONCE: u32 = 0x04 << 24;
/// Comes after the counted records, before a count and the records that have a source.
const BY_SOURCE: [u8; 4] = *b"SRCS";

/// Answers a [`MapRequest`](super::MapRequest).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapReply {
    /// The request's.
    pub nonce: u64,
    /// It answers an RLOC probe.
    pub is_probe: bool,
    /// The E bit: its sender echoes nonces.
    pub echoes_nonces: bool,
    /// The mappings.
    pub records: Vec<Record>,
    /// Whether those that have a source follow the message proper, where a router that has not asked
    /// about sources, and may not understand them, does not look.
    pub trails_sources: bool,
    /// What an RTR knows of its paths.
    pub paths: Vec<PathReport>,
    /// How many records of an unknown kind were stepped over when it was read.
    pub unknown_records: usize,
}

impl MapReply {
    /// Length of a reply without its records.
    pub const OVERHEAD: usize = 12 + BY_SOURCE.len() + 1;

    /// A reply with no flags.
    pub fn new(nonce: u64, records: Vec<Record>) -> Self {
        Self { nonce, records, ..Self::default() }
    }

    /// The bytes of a reply with no flags, from those of its one record.
    pub fn of_one_record(nonce: u64, record: &[u8]) -> Vec<u8> {
        let mut out = begin(kind::REPLY, &[], 1, nonce);
        out.extend_from_slice(record);
        out
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (word, mut count, nonce) = reader.begin()?;
        let mut records = reader.known(count, Record::read)?;
        let proper = records.len();
        if let Some(&[trailing, ref rest @ ..]) = reader.0.strip_prefix(&BY_SOURCE) {
            reader = Reader(rest);
            records.extend(reader.known(trailing.into(), Record::read)?);
            count += usize::from(trailing);
        }
        Ok(Self {
            nonce,
            is_probe: word & PROBE != 0,
            echoes_nonces: word & ECHO_NONCE != 0,
            trails_sources: records.len() > proper,
            unknown_records: count - records.len(),
            records,
            paths: PathReport::read_all(reader.0),
        })
    }

    /// The message as it goes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let flags = [(PROBE, self.is_probe), (ECHO_NONCE, self.echoes_nonces)];
        let trails = |record: &&Record| self.trails_sources && record.mapping.source.is_some();
        let records = || self.records.iter().take(MAX_COUNT);
        let trailing = records().filter(trails).count();
        let mut out = begin(kind::REPLY, &flags, records().len() - trailing, self.nonce);
        records().filter(|it| !trails(it)).for_each(|record| record.emit(&mut out));
        if trailing > 0 {
            out.extend(BY_SOURCE.into_iter().chain([trailing as u8]));
            records().filter(trails).for_each(|record| record.emit(&mut out));
        }
        PathReport::emit_all(&self.paths, &mut out);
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
        records.sort_by_key(|record| record.mapping.key());
    }
}
