//! `locus map-cache`, at the router's end.

use anyhow::{Context, Result, anyhow, ensure};
use locus_control::Origin;
use locus_wire::{EidPrefix, Mapping};
use serde_json::json;
use serde_json::value::RawValue;

use super::ChangeThread;
use crate::management::Page;
use crate::management::protocol::{self, Clearing, Key};
use crate::record;
use crate::router::saved_map_cache::SaveRequest;

pub(super) fn read_entry(entry: &RawValue) -> Result<Mapping> {
    locus_config::read_mapping(&mut serde_json::Deserializer::from_str(entry.get()))
        .map_err(|error| anyhow!(error))
}

/// Takes only the records that [`read_entry`] could have given.
pub(super) fn read_record(record: &RawValue) -> Result<Mapping> {
    let mapping = record::parse_whole(serde_json::from_str(record.get())?)?.unmarked();
    locus_config::check_mapping(&mapping).with_context(|| mapping.eid)?;
    Ok(mapping)
}

impl ChangeThread {
    /// Makes a change that says how many entries it has touched, and has the result saved.
    pub(super) fn provision(&self, change: impl FnOnce(&Self) -> Result<usize>) -> Result<Page> {
        let entries = change(self)?;
        let _ = self.saver.send(SaveRequest::Changed);
        Ok(Page::whole([json!({"entries": entries})]))
    }

    /// Adds all of them, or none.
    pub(super) fn add(
        &self,
        entries: &[Box<RawValue>],
        read: fn(&RawValue) -> Result<Mapping>,
    ) -> Result<usize> {
        let read =
            |(entry, number): (&RawValue, usize)| match read(entry).and_then(|it| self.check(it)) {
                outcome if entries.len() == 1 => outcome,
                outcome => outcome.with_context(|| format!("entry {number}")),
            };
        let mappings: Vec<_> =
            entries.iter().map(|it| &**it).zip(1..).map(read).collect::<Result<_>>()?;
        let keys: Vec<_> = mappings.iter().map(Mapping::key).collect();
        self.control.call(move |control, _| control.inspect().has_room_for(&keys))??;
        if let [only] = &mappings[..] {
            let hops = only.locators.iter().flat_map(|locator| locator.target.hops());
            self.resolve_neighbors(Vec::new(), hops.map(|hop| hop.rloc).collect())?;
        }
        self.control
            .call_each(mappings, |control, now, it| control.provision(now, it, Origin::Added))?;
        Ok(entries.len())
    }

    pub(super) fn check(&self, mapping: Mapping) -> Result<Mapping> {
        ensure!(
            mapping.version.is_null() || self.running.trusted_underlay,
            "{} has a version, and `trusted_underlay` is false\n  fix: leave the version out",
            mapping.eid
        );
        let has_resolvers = !self.running.mapping_system.resolvers.is_empty();
        locus_config::check_resolvable(&mapping, has_resolvers)?;
        Ok(mapping)
    }

    pub(super) fn remove(&self, &Key { eid, instance, source }: &Key) -> Result<usize> {
        ensure!(eid == eid.trunc(), "{eid} has host bits set\n  fix: write {}", eid.trunc());
        let key = (
            EidPrefix::new(protocol::instance(instance)?, eid),
            source.filter(|it| it.prefix_len() != 0),
        );
        self.control.call(move |control, now| control.unprovision(now, key))??;
        Ok(1)
    }

    pub(super) fn clear(&self, &Clearing { instance, prefix, all }: &Clearing) -> Result<usize> {
        let mut keys = Vec::new();
        for entry in self.control.entries(true) {
            let (key @ (eid, _), origin) =
                entry.map(|entry| (entry.mapping.key(), entry.origin))?;
            let is_meant = instance.is_none_or(|instance| instance == eid.instance.get())
                && prefix.is_none_or(|prefix| prefix.contains(&eid.prefix));
            keys.extend(
                (is_meant && (!origin.is_provisioned() || all && origin == Origin::Added))
                    .then_some((key, origin)),
            );
        }
        let count = keys.len();
        self.control.call_each(keys, |control, now, (key, origin)| match origin {
            Origin::Added => _ = control.unprovision(now, key),
            _ => control.forget(now, key.0),
        })?;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_is_held_to_the_rules_of_an_entry() {
        let read = |count: u8, rest: &str| {
            let text = format!("000005a0{count:02x}180000000000010a020000{rest}");
            read_record(&serde_json::value::to_raw_value(&text).unwrap())
                .map_err(|it| format!("{it:#}"))
        };
        let locator = |address| format!("0164ff0000070001{address}");
        assert!(!read(1, &locator("c0000202")).unwrap().locators[0].is_local);
        for (count, rest, complaint) in [
            (0, String::new(), "no locators"),
            (1, locator("7f000001"), "loopback"),
            (2, locator("c0000202").repeat(2), "already has this locator"),
            (1, "0164ff000001400300000d00000a000000800001c0000202".into(), "replication list"),
            (1, locator("c0000202") + "00", "cannot use"),
            (1, "0164ff00000100116100".into(), "cannot use"),
        ] {
            assert!(read(count, &rest).unwrap_err().contains(complaint), "{rest}");
        }
    }
}
