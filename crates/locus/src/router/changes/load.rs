//! What only `locus map-cache load` asks of the router: a check before anything is added, and learned entries back.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use locus_control::{Control, Origin, ProvisionError};
use locus_wire::{Locator, Mapping};
use serde_json::value::RawValue;

use super::ChangeThread;
use super::provision::read_record;
use crate::management::Page;
use crate::management::protocol::{LearnedRecord, Objection};
use crate::record;
use crate::router::remote::CHUNK;

impl ChangeThread {
    /// Has a row for each record that could not be added, and changes nothing.
    pub(super) fn check_records(&self, records: &[Box<RawValue>]) -> Result<Page> {
        let mut rows = Vec::new();
        for (chunk, start) in records.chunks(CHUNK).zip((0..).step_by(CHUNK)) {
            let mappings = Vec::from_iter(chunk.iter().map(|it| self.check(read_record(it)?)));
            let keys = Vec::from_iter(mappings.iter().map(|it| it.as_ref().ok().map(Mapping::key)));
            let statics = self.control.call(move |control, _| {
                Vec::from_iter(keys.into_iter().map(|key| control.inspect().static_mapping(key?)))
            })?;
            for ((mapping, configured), index) in mappings.into_iter().zip(statics).zip(start..) {
                let refusal = match mapping.and_then(|it| is_configured(it, configured)) {
                    Ok(false) => continue,
                    Ok(true) => None,
                    Err(error) => Some(format!("{error:#}")),
                };
                rows.push(serde_json::to_value(Objection { index, refusal })?);
            }
        }
        Ok(Page::whole(rows))
    }

    /// Takes learned entries as a restart does, and returns how many.
    pub(super) fn restore(&self, records: &[LearnedRecord]) -> Result<usize> {
        let read = |LearnedRecord { record, ttl_seconds }: &LearnedRecord| {
            let mapping = record::parse_whole(serde_json::from_str(record.get())?)?.unmarked();
            Ok(Mapping { ttl: Duration::from_secs((*ttl_seconds).into()), ..mapping })
        };
        let mut mappings: Vec<_> = records.iter().map(read).collect::<Result<_>>()?;
        mappings.sort_by_key(Mapping::key);
        mappings.dedup_by_key(|mapping| mapping.key());
        let prefixes =
            Vec::from_iter(mappings.chunk_by(|a, b| a.eid == b.eid).rev().map(Vec::from));
        let restore_chunk = |chunk: &[Vec<Mapping>]| {
            let chunk = chunk.to_vec();
            self.control.call(move |control, now| {
                chunk.iter().map(|it| restore_prefix(control, now, it)).sum::<usize>()
            })
        };
        prefixes.chunks(CHUNK).map(restore_chunk).sum()
    }
}

/// Whether the configuration has just this mapping. One that differs from it is an error. The R bits do not
/// count, since `locus show` clears them while a locator is reported down.
fn is_configured(mapping: Mapping, configured: Option<Mapping>) -> Result<bool> {
    let Some(configured) = configured else { return Ok(false) };
    let [mapping, configured] = [mapping, configured].map(|mut mapping| {
        mapping.sort_locators();
        let locators = mapping.locators.into_iter().map(|it| Locator { reachable: true, ..it });
        Mapping { ttl: Duration::ZERO, locators: locators.collect(), ..mapping }
    });
    if mapping != configured {
        bail!(ProvisionError::Configured(mapping.eid));
    }
    Ok(true)
}

/// What the router has learned by itself is newer, and stays.
fn restore_prefix(control: &mut Control, now: Instant, mappings: &[Mapping]) -> usize {
    let learned = |control: &Control| {
        let origins = mappings.iter().filter_map(|it| control.inspect().origin(it.key()));
        origins.filter(|&origin| !Origin::is_provisioned(origin)).count()
    };
    if learned(control) > 0 {
        return 0;
    }
    control.restore(now, mappings);
    learned(control)
}
