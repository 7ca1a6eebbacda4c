//! Map-Request (RFC 9301 section 5.2).

use std::fmt;

use ipnet::IpNet;

use super::address::{self, Address};
use super::reader::Reader;
use super::{MAX_COUNT, Record, Result, begin, kind};
use crate::{EidPrefix, Rloc};

const HAS_MAPPING: u32 = 0x04 << 24;
pub(super) const PROBE: u32 = 0x02 << 24;
const SMR: u32 = 0x01 << 24;
const SMR_INVOKED: u32 = 0x40 << 16;
const HAS_XTR_ID: u32 = 0x10 << 16;
const DONT_REPLY: u32 = 0x20 << 8;
const SUBSCRIBE: u8 = 0x80;
const MAX_ITR_RLOCS: usize = 32;

/// Names one xTR, whatever its addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct XtrId {
    /// The xTR-ID.
    pub xtr: u128,
    /// The Site-ID.
    pub site: u64,
}

impl XtrId {
    /// lispers.net leaves out the Site-ID of a subscription.
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let xtr = u128::from_be_bytes(reader.array()?);
        Ok(Self {
            xtr,
            site: if reader.0.is_empty() { 0 } else { u64::from_be_bytes(reader.array()?) },
        })
    }

    pub(super) fn emit(id: Option<Self>, out: &mut Vec<u8>) {
        if let Some(Self { xtr, site }) = id {
            out.extend(xtr.to_be_bytes().into_iter().chain(site.to_be_bytes()));
        }
    }
}

impl fmt::Display for XtrId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:032x}", self.xtr)
    }
}

/// One thing that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    /// The destination.
    pub eid: EidPrefix,
    /// The source, in a source/destination or multicast request. It may have a length of 0.
    pub source: Option<IpNet>,
    /// Whether later changes are wanted too (RFC 9437).
    pub subscribe: bool,
}

/// Asks for mappings, probes a locator, or solicits a request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRequest {
    /// Pairs the answer with the request.
    pub nonce: u64,
    /// It is an RLOC probe.
    pub is_probe: bool,
    /// It is a Solicit-Map-Request.
    pub is_smr: bool,
    /// An SMR caused it.
    pub is_smr_invoked: bool,
    /// No answer is wanted.
    pub dont_reply: bool,
    /// The host whose packet caused it. In an SMR, an address of the mapping that has changed.
    pub source_eid: Option<EidPrefix>,
    /// Where the answer may go. None at all ends a subscription.
    pub itr_rlocs: Vec<Rloc>,
    /// What it asks for.
    pub queries: Vec<Query>,
    /// The sender's own mapping, for which nobody vouches.
    pub mapping: Option<Record>,
    /// Who is subscribing.
    pub xtr_id: Option<XtrId>,
    /// How many records of an unknown kind were stepped over when it was read.
    pub unknown_records: usize,
}

impl MapRequest {
    /// An ordinary request for one prefix.
    pub fn new(nonce: u64, eid: EidPrefix, itr_rlocs: Vec<Rloc>) -> Self {
        Self {
            nonce,
            itr_rlocs,
            queries: vec![Query { eid, source: None, subscribe: false }],
            ..Self::default()
        }
    }

    /// Whether it names a source, which shows that its sender understands records that have one.
    pub fn is_by_source(&self) -> bool {
        self.queries.iter().any(|query| query.source.is_some())
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (word, count, nonce) = reader.begin()?;
        let source_eid = Address::read(&mut reader)?.host();
        let itr_rlocs = reader
            .known((word >> 8 & 0x1f) as usize + 1, |reader| Ok(Address::read(reader)?.rloc()))?;
        let queries = reader.known(count, |reader| {
            let [flags, mask_len] = reader.array()?;
            let key = Address::read(reader)?.eid(mask_len)?;
            Ok(key.map(|(eid, source)| Query { eid, source, subscribe: flags & SUBSCRIBE != 0 }))
        })?;
        let mappings = usize::from(word & HAS_MAPPING != 0);
        let mapping = reader.known(mappings, Record::read)?.pop();
        Ok(Self {
            nonce,
            is_probe: word & PROBE != 0,
            is_smr: word & SMR != 0,
            is_smr_invoked: word & SMR_INVOKED != 0,
            dont_reply: word & DONT_REPLY != 0,
            source_eid,
            itr_rlocs,
            unknown_records: count + mappings - queries.len() - usize::from(mapping.is_some()),
            queries,
            mapping,
            xtr_id: (word & HAS_XTR_ID != 0).then(|| XtrId::read(&mut reader)).transpose()?,
        })
    }

    /// The message as it goes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let rlocs = self.itr_rlocs.len().clamp(1, MAX_ITR_RLOCS);
        let flags = [
            (PROBE, self.is_probe),
            (SMR, self.is_smr),
            (SMR_INVOKED, self.is_smr_invoked),
            (DONT_REPLY, self.dont_reply),
            (HAS_MAPPING, self.mapping.is_some()),
            (HAS_XTR_ID, self.xtr_id.is_some()),
            ((rlocs as u32 - 1) << 8, true),
        ];
        let mut out = begin(kind::REQUEST, &flags, self.queries.len(), self.nonce);
        match self.source_eid {
            Some(host) => address::emit_eid(host, None, &mut out),
            None => address::emit_ip(None, &mut out),
        }
        (0..rlocs).for_each(|index| {
            address::emit_ip(self.itr_rlocs.get(index).map(|rloc| rloc.0), &mut out)
        });
        for query in self.queries.iter().take(MAX_COUNT) {
            out.extend([
                if query.subscribe { SUBSCRIBE } else { 0 },
                address::mask_len(query.eid, query.source),
            ]);
            address::emit_eid(query.eid, query.source, &mut out);
        }
        Record::emit_all(self.mapping.as_slice(), &mut out);
        XtrId::emit(self.xtr_id, &mut out);
        out
    }
}
