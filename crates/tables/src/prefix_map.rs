//! An ordered map of prefixes, for one thread.
//!
//! In order of address and then length, a prefix comes straight before everything inside it. That
//! answers the control plane's questions, about covers, contents and gaps, with a few searches.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::ops::{Deref, DerefMut};

use locus_wire::EidPrefix;
use locus_wire::control::{MAX_COUNT, Record};

/// A `BTreeMap` that knows how prefixes nest.
#[derive(Clone, Debug)]
pub struct PrefixMap<V>(BTreeMap<EidPrefix, V>);

impl<V> Default for PrefixMap<V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<V> FromIterator<(EidPrefix, V)> for PrefixMap<V> {
    fn from_iter<I: IntoIterator<Item = (EidPrefix, V)>>(entries: I) -> Self {
        Self(entries.into_iter().collect())
    }
}

impl<V> Deref for PrefixMap<V> {
    type Target = BTreeMap<EidPrefix, V>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<V> DerefMut for PrefixMap<V> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<V> PrefixMap<V> {
    /// The longest entry that covers `eid`, which may be `eid` itself.
    pub fn cover(&self, mut eid: EidPrefix) -> Option<(EidPrefix, &V)> {
        loop {
            let (&before, value) = self.range(..=eid).next_back()?;
            if before.covers(eid) {
                return Some((before, value));
            }
            // Any cover also covers what lies between it and `eid`.
            eid = eid.widened(shared_bits(before, eid)?);
        }
    }

    /// The entries that cover `eid`, longest first.
    pub fn covers(&self, eid: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        let wider = |&(eid, _): &(EidPrefix, &V)| {
            self.cover(EidPrefix { prefix: eid.prefix.supernet()?, ..eid })
        };
        std::iter::successors(self.cover(eid), wider)
    }

    /// The entries that `eid` covers, itself included, in order.
    pub fn inside(&self, eid: EidPrefix) -> impl Iterator<Item = (EidPrefix, &V)> {
        self.range(eid..)
            .map(|(&inner, value)| (inner, value))
            .take_while(move |&(inner, _)| eid.covers(inner))
    }

    /// The entries after `last` in order, or all of them.
    pub fn after(&self, last: Option<EidPrefix>) -> impl Iterator<Item = (EidPrefix, &V)> {
        self.range((last.map_or(Unbounded, Excluded), Unbounded)).map(|(&eid, value)| (eid, value))
    }

    /// The widest prefix around `host` that has no entry inside it, other than the host's longest cover,
    /// and does not reach beyond that cover.
    pub fn gap(&self, host: EidPrefix) -> EidPrefix {
        let before = self.range(..=host).next_back().map(|(&eid, _)| eid);
        let neighbors = before.into_iter().chain(self.after(Some(host)).next().map(|(eid, _)| eid));
        let parting = neighbors
            .filter(|neighbor| !neighbor.covers(host))
            .filter_map(|neighbor| Some(shared_bits(neighbor, host)? + 1));
        let cover = self.cover(host).map(|(cover, _)| cover.prefix.prefix_len());
        host.widened(parting.chain(cover).max().unwrap_or(0))
    }

    /// The longest entry that covers `asked`, or else its first address.
    pub fn best_match(&self, asked: EidPrefix) -> Option<(EidPrefix, &V)> {
        self.cover(asked).or_else(|| self.cover(asked.first()))
    }

    /// The records that answer a request (RFC 9301 section 5.5): `cover`, which is its
    /// [`best_match`](Self::best_match), and every entry inside that, under one TTL. If they take more
    /// than `room` bytes, or `record` has none for one of them, the answer is narrowed to the
    /// [`gap`](Self::gap) around the first address asked for.
    pub fn answer(
        &self,
        cover: EidPrefix,
        asked: EidPrefix,
        room: usize,
        record: impl Fn(&V) -> Option<Record>,
    ) -> Option<Vec<Record>> {
        let (mut records, mut size) = (Vec::new(), 0);
        for (_, value) in self.inside(cover) {
            let next = record(value).inspect(|next| size += next.size());
            let Some(next) =
                next.filter(|_| records.is_empty() || (size <= room && records.len() < MAX_COUNT))
            else {
                let mut only = record(self.cover(asked.first())?.1)?;
                only.mapping.eid = self.gap(asked.first());
                return Some(vec![only]);
            };
            records.push(next);
        }
        let ttl = records.iter().map(|record| record.mapping.ttl).min()?;
        records.iter_mut().for_each(|record| record.mapping.ttl = ttl);
        Some(records)
    }
}

/// How many leading bits of the address two prefixes share, if they are in one address space.
fn shared_bits(a: EidPrefix, b: EidPrefix) -> Option<u8> {
    let bits = match (a.prefix.addr(), b.prefix.addr()) {
        _ if a.instance != b.instance => return None,
        (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
        _ => return None,
    };
    Some(bits as u8)
}
