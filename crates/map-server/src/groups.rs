//! Answers about multicast groups (RFC 8378 section 5.4).

use ipnet::IpNet;
use locus_wire::control::{MAX_COUNT, Record, UNREGISTERED_TTL};
use locus_wire::{EidPrefix, Mapping, NegativeAction};

use crate::MapServer;
use crate::combine::replicate_to;

/// A longer answer is cut down to one list.
const MAX_BYTES: usize = 4096;

impl MapServer {
    /// The receivers of all sources, and then those of each source, among which the first are too.
    pub(crate) fn look_up_group(&self, group: EidPrefix, asked: Option<IpNet>) -> Vec<Record> {
        let general = self.registry.served.covers(group).filter(|(cover, _)| cover.is_group());
        let general: Vec<_> = general.map(|(_, served)| &served.mapping).collect();
        let covers = self.registry.by_source.covers(group).filter(|(cover, _)| cover.is_group());
        let by_source: Vec<_> = covers.flat_map(|(_, mappings)| mappings).collect();
        let list_for = |source: Option<IpNet>| {
            let applies =
                |it: &&Mapping| it.source.zip(source).is_some_and(|(a, b)| a.contains(&b));
            let own = by_source.iter().rev().copied().filter(applies);
            let mapping = join(group, &own.chain(general.iter().copied()).collect::<Vec<_>>());
            Record { mapping: Mapping { eid: group, source, ..mapping }, authoritative: false }
        };
        let (mut records, mut size) = (Vec::new(), 0);
        for source in [None].into_iter().chain(by_source.iter().map(|it| it.source)) {
            let record = list_for(source);
            size += record.size();
            if size > MAX_BYTES || records.len() == MAX_COUNT {
                let mapping =
                    Mapping::negative(group, NegativeAction::SendRequest, UNREGISTERED_TTL);
                let one =
                    asked.filter(|asked| asked.prefix_len() != 0).map(|it| list_for(Some(it)));
                return vec![one.unwrap_or(Record { mapping, authoritative: false })];
            }
            records.push(record);
        }
        records
    }
}

/// One mapping for all of `parts`. If the first is negative, that stands.
fn join(group: EidPrefix, parts: &[&Mapping]) -> Mapping {
    match parts {
        [] => Mapping::negative(group, NegativeAction::NoAction, UNREGISTERED_TTL),
        [first, rest @ ..] if rest.is_empty() || first.locators.is_empty() => (*first).clone(),
        [first, ..] => replicate_to((*first).clone(), parts.iter().copied()),
    }
}
