//! Records as they go on the wire, for the prefixes whose answer is that one record. Most requests then
//! cost one probe of a hash table, where the ordered tables cost several cache misses.

use hashbrown::HashMap;
use locus_tables::PrefixMap;
use locus_wire::EidPrefix;

use crate::registry::Served;

/// A longer record might count as several answers.
const MAX_BYTES: usize = 512;

#[derive(Default)]
pub(crate) struct EncodedRecords {
    /// Of the prefixes that the server answers for, and that have locators and no other mapping inside.
    records: HashMap<EidPrefix, Box<[u8]>>,
    /// How many there are of each length, for IPv4 and for IPv6.
    counts: [HashMap<u8, usize>; 2],
    /// The most common of those lengths, which is the only one that a lookup tries.
    usual: [u8; 2],
}

fn family(eid: EidPrefix) -> usize {
    eid.prefix.addr().is_ipv6().into()
}

impl EncodedRecords {
    /// The longest prefix that covers `asked`, with its record, if that is at hand.
    pub(crate) fn find(&self, asked: EidPrefix) -> Option<(EidPrefix, &[u8])> {
        let cover = asked.widened(self.usual[family(asked)].min(asked.prefix.prefix_len()));
        Some((cover, self.records.get(&cover)?))
    }

    /// Follows a change in what is served for `eid`.
    pub(crate) fn update(&mut self, eid: EidPrefix, served: &PrefixMap<Served>) {
        let around = served.covers(eid).map(|(cover, _)| cover).find(|&cover| cover != eid);
        for eid in around.into_iter().chain([eid]) {
            let is_alone = !eid.is_group() && served.inside(eid).nth(1).is_none();
            let record = served.get(&eid).filter(|_| is_alone).and_then(Served::record);
            let bytes = record.filter(|it| !it.mapping.locators.is_empty()).map(|it| it.to_bytes());
            self.set(eid, bytes.filter(|bytes| bytes.len() <= MAX_BYTES));
        }
    }

    fn set(&mut self, eid: EidPrefix, bytes: Option<Vec<u8>>) {
        let (counts, is_there) = (&mut self.counts[family(eid)], bytes.is_some());
        let old = match bytes {
            Some(bytes) => self.records.insert(eid, bytes.into()),
            None => self.records.remove(&eid),
        };
        if old.is_some() != is_there {
            let count = counts.entry(eid.prefix.prefix_len()).or_default();
            *count = if is_there { *count + 1 } else { *count - 1 };
            let usual = counts.iter().map(|(&len, &count)| (count, len)).max();
            self.usual[family(eid)] = usual.map_or(0, |(_, len)| len);
        }
    }
}
