//! What the server has to say about one prefix.

use std::net::IpAddr;

use locus_wire::control::{MAX_COUNT, Record, UNREGISTERED_TTL};
use locus_wire::{EidPrefix, Mapping, MappingKey};

use crate::MapServer;
use crate::registry::Served;

/// The most ETRs of a prefix that are considered for one request.
const MAX_TRIED: usize = 8;

pub(crate) enum Answer {
    Records(Vec<Record>),
    /// Two ETRs are asked at once, so that no lookup waits for one that has died.
    AskEtrs(IpAddr, Option<IpAddr>),
}

impl MapServer {
    pub(crate) fn look_up(
        &self,
        asked: EidPrefix,
        room: usize,
        may_forward: impl Fn(IpAddr) -> bool,
    ) -> Answer {
        let (served, host) = (&self.registry.served, asked.first());
        let Some((cover, entry)) = served.best_match(asked) else {
            return Answer::Records(vec![self.narrow_record(host)]);
        };
        // No answer may hide a site that has yet to register, or a mapping that its sender does not know.
        let knows_all =
            |etr| all_of_few(served.inside(cover), |(_, inner)| inner.etrs.contains(&etr));
        let whole = if !self.has_all_sites(cover) {
            None
        } else if entry.is_proxied() {
            served.answer(cover, asked, room, Served::record).map(Answer::Records)
        } else {
            let etrs = entry.etrs.iter().copied().take(MAX_TRIED);
            let mut etrs = etrs.filter(|&etr| may_forward(etr) && knows_all(etr));
            etrs.next().map(|first| Answer::AskEtrs(first, etrs.find(|&etr| etr != first)))
        };
        whole.unwrap_or_else(|| Answer::Records(vec![self.narrow_record(host)]))
    }

    /// The bytes of the one record that [`look_up`](Self::look_up) would answer with, if they are at hand.
    pub(crate) fn look_up_encoded(&self, asked: EidPrefix) -> Option<&[u8]> {
        let (cover, bytes) = self.registry.encoded.find(asked)?;
        if asked.is_group() || self.registry.by_source.overlaps(cover) || !self.has_all_sites(cover)
        {
            return None;
        }
        debug_assert!(matches!(self.look_up(asked, usize::MAX, |_| true),
            Answer::Records(records) if records.len() == 1 && records[0].to_bytes() == bytes));
        Some(bytes)
    }

    /// Whether the source may matter to a packet that `answer` would be used for.
    pub(crate) fn has_sources(&self, asked: EidPrefix, answer: &Answer) -> bool {
        let cover = match answer {
            Answer::Records(records) => records.first().map(|first| first.mapping.eid),
            Answer::AskEtrs(..) => self.registry.served.best_match(asked).map(|(cover, _)| cover),
        };
        asked.is_group() || self.registry.by_source.overlaps(cover.unwrap_or(asked))
    }

    /// The server's own answer, with the entries of every source. It alone knows them all.
    pub(crate) fn look_up_by_source(
        &self,
        (asked, source): MappingKey,
        room: usize,
    ) -> Vec<Record> {
        let (served, host) = (&self.registry.served, asked.first());
        let record = |mapping: &Mapping| Record { mapping: mapping.clone(), authoritative: false };
        if asked.is_group() {
            return self.look_up_group(asked, source);
        }
        let whole = served.best_match(asked).filter(|&(cover, _)| self.has_all_sites(cover));
        let general = whole
            .and_then(|(cover, _)| served.answer(cover, asked, room, |it| Some(it.proxy_record())));
        let general = general.unwrap_or_else(|| vec![self.narrow_record(host)]);
        let floor = served.cover(general[0].mapping.eid).map(|(floor, _)| floor);
        self.registry.by_source.complete(general, floor, host, room, record)
    }

    fn has_all_sites(&self, cover: EidPrefix) -> bool {
        all_of_few(self.sites.inside(cover), |site| self.registry.served.contains_key(&site))
    }

    /// The record for as much around `host` as has no other mapping or site in it.
    pub(crate) fn narrow_record(&self, host: EidPrefix) -> Record {
        let served = &self.registry.served;
        let negative = self.sites.negative(host, served.gap(host));
        let Some((cover, entry)) = served.cover(host) else {
            return Record { mapping: negative, authoritative: false };
        };
        let mut record = entry.proxy_record();
        record.mapping.eid = negative.eid;
        // No news would reach the ITR of a site that registers, or of a change at an ETR that answers itself.
        if self.sites.has_between(cover, host) || (!entry.is_proxied() && negative.eid != cover) {
            record.mapping.ttl = record.mapping.ttl.min(UNREGISTERED_TTL);
        }
        record
    }
}

/// Whether all items pass. More than a message could hold are not looked at, and count as failing.
fn all_of_few<T>(items: impl Iterator<Item = T>, passes: impl Fn(T) -> bool) -> bool {
    items.enumerate().all(|(index, item)| index < MAX_COUNT && passes(item))
}
