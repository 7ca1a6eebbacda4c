//! Sharing one value among all who ask for the same key.

use std::hash::Hash;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;

/// Finds values by key for as long as someone else holds them.
pub(crate) struct Interner<K, V> {
    values: HashMap<K, Weak<V>>,
}

impl<K, V> Default for Interner<K, V> {
    fn default() -> Self {
        Self { values: HashMap::new() }
    }
}

impl<K: Eq + Hash, V> Interner<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<Arc<V>> {
        self.values.get(key)?.upgrade()
    }

    pub(crate) fn insert(&mut self, key: K, value: V) -> Arc<V> {
        // Sweeping only when the map is full, and then leaving it half empty, keeps both the cost
        // of an insertion and the share of dead keys constant.
        if self.values.len() == self.values.capacity() {
            self.values.retain(|_, value| value.strong_count() > 0);
            self.values.reserve(self.values.len());
        }
        let value = Arc::new(value);
        self.values.insert(key, Arc::downgrade(&value));
        value
    }

    /// Lets those that hold some values keep them, and finds them no more. Returns whether there were any.
    pub(crate) fn forget_where(&mut self, is_outdated: impl Fn(&K) -> bool) -> bool {
        self.values.extract_if(|key, _| is_outdated(key)).count() > 0
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = Arc<V>> {
        self.values.values().filter_map(Weak::upgrade)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_nobody_holds_do_not_pile_up() {
        let mut interner = Interner::default();
        let kept = interner.insert(0, "kept");
        for key in 1..100_000 {
            interner.insert(key, "dropped");
        }
        assert!(interner.values.len() < 100);
        assert_eq!(interner.get(&0), Some(kept));
    }
}
