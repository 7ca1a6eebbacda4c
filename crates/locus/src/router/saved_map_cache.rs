//! The Map-Cache across restarts: what has been learned or added is saved, and restored at the start.

use std::cell::Cell;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_control::{CachedMapping, Control, Origin};
use locus_wire::Mapping;
use serde::ser::{Error, SerializeSeq};
use serde::{Deserialize, Serialize, Serializer};

use super::remote::Remote;
use crate::record::HexRecord;
use crate::state::{StateFile, unix_time};

const FILE: &str = "map-cache.json";
const INTERVAL: Duration = Duration::from_mins(1);
/// Saving takes at most one part in so many of the time.
const SHARE: u32 = 20;
/// Changes are saved once none has come for this long, or the first has waited for [`LONGEST_WAIT`].
const QUIET_TIME: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Default, Serialize, Deserialize)]
struct Saved<Entries> {
    saved_at_millis: u64,
    entries: Entries,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    record: HexRecord,
    /// An entry that was added has none.
    ttl_millis: Option<u64>,
}

/// What the last run has left.
pub(super) struct SavedMapCache {
    added: Vec<Mapping>,
    learned: Vec<Mapping>,
}

impl SavedMapCache {
    pub(super) fn load(folder: &Path) -> Result<Self> {
        Ok(Self::at(unix_time(), StateFile::new(folder, FILE).load()?))
    }

    /// If the clock has gone back, no time counts as having passed.
    fn at(now: Duration, Saved { saved_at_millis, entries }: Saved<Vec<Entry>>) -> Self {
        let downtime = now.saturating_sub(Duration::from_millis(saved_at_millis));
        let (mut added, mut learned) = (Vec::new(), Vec::new());
        for Entry { record: HexRecord(record), ttl_millis } in entries {
            match ttl_millis.map(Duration::from_millis) {
                None => added.push(record),
                Some(ttl) => learned.push(Mapping { ttl: ttl.saturating_sub(downtime), ..record }),
            }
        }
        learned.sort_by_key(Mapping::key);
        learned.dedup_by_key(|mapping| mapping.key());
        Self { added, learned }
    }

    /// Returns whether all added entries are taken. The configuration may have taken some over.
    pub(super) fn restore_into(mut self, control: &mut Control, now: Instant) -> bool {
        let count = self.added.len();
        self.added.retain(|mapping| control.inspect().may_provision(mapping.key()).is_ok());
        let is_whole = self.added.len() == count;
        self.added.into_iter().for_each(|mapping| control.provision(now, mapping, Origin::Added));
        control.restore(now, &self.learned);
        is_whole
    }
}

/// The entries as they come from the control thread, so that they are never all in memory twice.
struct Streamed<I>(Cell<Option<I>>);

impl<I: Iterator<Item = Result<CachedMapping>>> Serialize for Streamed<I> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut list = out.serialize_seq(None)?;
        for entry in self.0.take().into_iter().flatten() {
            let CachedMapping { mapping, origin, is_partial, .. } =
                entry.map_err(S::Error::custom)?;
            if !matches!(origin, Origin::Static | Origin::Gleaned) && !is_partial {
                let ttl_millis =
                    (!origin.is_provisioned()).then_some(mapping.ttl.as_millis() as u64);
                list.serialize_element(&Entry { record: HexRecord(mapping), ttl_millis })?;
            }
        }
        list.end()
    }
}

/// What the thread that saves is told.
pub(super) enum SaveRequest {
    /// The operator has changed something.
    Changed,
    /// Save once more, and end.
    Stop,
}

/// Starts that thread. With `learns` it saves every so often, and otherwise only after a change.
pub(super) fn spawn_saver(
    folder: &Path,
    remote: Remote,
    learns: bool,
) -> Result<(Sender<SaveRequest>, JoinHandle<()>)> {
    let (file, (sender, save_requests)) = (StateFile::new(folder, FILE), mpsc::channel());
    let save = move || {
        let (mut earliest, mut changed, mut is_stopping) = (Instant::now(), None, false);
        let (mut routine, mut latest) = (Instant::now() + INTERVAL, Instant::now());
        while !is_stopping {
            let wanted = changed
                .map(|first: Instant| (first + LONGEST_WAIT).min(first.max(latest) + QUIET_TIME));
            let due = wanted.map_or(routine, |wanted| routine.min(wanted)).max(earliest);
            match save_requests.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(SaveRequest::Changed) => {
                    latest = Instant::now();
                    changed.get_or_insert(latest);
                    continue;
                }
                Ok(SaveRequest::Stop) => is_stopping = true,
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            let started = Instant::now();
            if learns || changed.is_some() {
                let entries = Streamed(Some(remote.entries(true)).into());
                let is_saved =
                    file.save(&Saved { saved_at_millis: unix_time().as_millis() as u64, entries });
                changed = changed.filter(|_| !is_saved).map(|_| started + INTERVAL);
            }
            (earliest, routine) = (started + started.elapsed() * SHARE, started + INTERVAL);
        }
    };
    Ok((sender, std::thread::Builder::new().name("map-cache-saver".into()).spawn(save)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_map_cache_of_format_1_is_read_whole_and_loses_the_time_that_has_passed() {
        let record = |eid| format!("000005a001180000004500010a{eid}00000164ff0000010001c0000202");
        let text = serde_json::json!({"saved_at_millis": 1000, "entries": [
            {"record": record("02"), "ttl_millis": 60_000},
            {"record": record("03"), "ttl_millis": null},
        ]});
        let ttl_at = |millis| {
            let saved = SavedMapCache::at(
                Duration::from_millis(millis),
                Saved::deserialize(&text).unwrap(),
            );
            let [added, learned] = [&saved.added[0], &saved.learned[0]];
            assert_eq!((added.eid.to_string(), learned.version.get()), ("10.3.0.0/24".into(), 69));
            assert_eq!(learned.locators[0].target.to_string(), "192.0.2.2");
            learned.ttl.as_secs()
        };
        assert_eq!([0, 11_000, 100_000].map(ttl_at), [60, 50, 0]);
    }
}
