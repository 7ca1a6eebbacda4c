//! Timers.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Instant;

use hashbrown::HashMap;

/// The first of several timers, any of which may be off.
pub fn earliest(deadlines: impl IntoIterator<Item = Option<Instant>>) -> Option<Instant> {
    deadlines.into_iter().flatten().min()
}

/// At most one deadline for each key.
pub struct Deadlines<K> {
    by_key: HashMap<K, Instant>,
    by_time: BTreeSet<(Instant, K)>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self { by_key: HashMap::new(), by_time: BTreeSet::new() }
    }
}

impl<K: Copy + Ord + Hash> Deadlines<K> {
    /// Replaces any deadline that the key had.
    pub fn set(&mut self, key: K, deadline: Instant) {
        if let Some(old) = self.by_key.insert(key, deadline) {
            self.by_time.remove(&(old, key));
        }
        self.by_time.insert((deadline, key));
    }

    /// The same, unless the key has an earlier one.
    pub fn advance(&mut self, key: K, deadline: Instant) {
        if self.by_key.get(&key).is_none_or(|&old| deadline < old) {
            self.set(key, deadline);
        }
    }

    /// Removes any deadline that the key has.
    pub fn cancel(&mut self, key: K) {
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key));
        }
    }

    /// How many keys have a deadline.
    #[allow(clippy::len_without_is_empty)]
    pub fn len(&self) -> usize {
        self.by_key.len()
    }

    /// The earliest deadline.
    pub fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|&(deadline, _)| deadline)
    }

    /// Takes the key with the earliest deadline.
    pub fn pop(&mut self) -> Option<K> {
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }

    /// Takes a key whose deadline has come.
    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        self.next().filter(|&deadline| deadline <= now).and_then(|_| self.pop())
    }
}
