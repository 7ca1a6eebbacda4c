//! A longest-prefix-match table over both families and every instance.

use std::hint::cold_path;
use std::net::IpAddr;
use std::sync::Arc;

use locus_wire::{EidPrefix, InstanceId};

use crate::key::SPACE_BITS;
use crate::span::Filter;
use crate::trie::{Batch, Leaf, Trie, View};
use crate::{Guard, Key, Places};

/// The result of a lookup.
#[derive(Debug, PartialEq, Eq)]
pub struct Match<'g, V> {
    /// Length of the prefix that matched.
    pub len: u8,
    /// Its value.
    pub value: &'g V,
}

impl<V> Clone for Match<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for Match<'_, V> {}

impl<'g, V> From<&'g Leaf<V>> for Match<'g, V> {
    #[inline(always)]
    fn from(leaf: &'g Leaf<V>) -> Self {
        Self { len: leaf.head.len - SPACE_BITS, value: &leaf.value }
    }
}

/// The one handle through which a table is changed.
pub struct Table<V> {
    reader: TableReader<V>,
    len: usize,
}

impl<V> Default for Table<V> {
    fn default() -> Self {
        Self { reader: TableReader(Arc::default()), len: 0 }
    }
}

impl<V: Clone + Send + Sync + 'static> Table<V> {
    /// Gives `prefix` a value, or with `None` removes it. Returns whether it had one.
    #[allow(unsafe_code)]
    pub fn set(&mut self, prefix: EidPrefix, value: Option<V>) -> bool {
        let (adds, (key, len)) = (value.is_some(), Key::of_prefix(prefix));
        // SAFETY: a trie has one `Table`, which cannot be cloned and is borrowed mutably here.
        let existed = unsafe { self.reader.0.set(key, len, value) };
        self.len = self.len + usize::from(adds) - usize::from(existed);
        existed
    }

    /// How many prefixes have a value.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether no prefix has a value.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The reading side, which can be cloned and sent to other threads.
    pub fn reader(&self) -> &TableReader<V> {
        &self.reader
    }
}

/// Reads a [`Table`] without locking, allocating or waiting.
pub struct TableReader<V>(Arc<Trie<V>>);

impl<V> Clone for TableReader<V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V> TableReader<V> {
    /// The longest prefix of `address` in `instance`.
    pub fn lookup<'g>(
        &'g self,
        instance: InstanceId,
        address: impl Into<IpAddr>,
        guard: &'g Guard,
    ) -> Option<Match<'g, V>> {
        self.find(&Key::new(instance, address), guard)
    }

    /// The longest prefix of a key.
    #[inline(never)]
    pub fn find<'g>(&'g self, key: &Key, guard: &'g Guard) -> Option<Match<'g, V>> {
        self.view(guard).find(key)
    }

    /// Prepares for the lookups of one burst.
    #[inline(always)]
    pub fn view<'g>(&'g self, guard: &'g Guard) -> TableView<'g, V> {
        TableView(View::new(&self.0, guard))
    }

    /// The same for a table whose prefixes lie close together, and keys that are mostly far from them.
    #[inline(always)]
    pub fn filtered<'g>(&'g self, guard: &'g Guard) -> FilteredView<'g, V> {
        FilteredView { filter: self.0.span.get(), table: self.view(guard) }
    }

    /// Offers each prefix that covers the first address of `within` to `accept`, longest first,
    /// until it takes one. Prefixes longer than `within` are left out.
    pub fn find_cover<'g, R>(
        &'g self,
        within: EidPrefix,
        guard: &'g Guard,
        mut accept: impl FnMut(Match<'g, V>) -> Option<R>,
    ) -> Option<R> {
        let (key, limit) = Key::of_prefix(within);
        let accept =
            |leaf: &'g Leaf<V>| if leaf.head.len <= limit { accept(leaf.into()) } else { None };
        self.view(guard).0.find_map(&key, accept)
    }

    /// The value of exactly `prefix`.
    pub fn get<'g>(&'g self, prefix: EidPrefix, guard: &'g Guard) -> Option<&'g V> {
        let longest = self.find_cover(prefix, guard, Some)?;
        (longest.len == prefix.prefix.prefix_len()).then_some(longest.value)
    }
}

/// A [`Table`], with what every lookup starts from at hand. It may not see later changes.
pub struct TableView<'g, V>(pub(crate) View<'g, V>);

impl<V> Clone for TableView<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for TableView<'_, V> {}

impl<'g, V: 'g> TableView<'g, V> {
    /// The longest prefix of a key.
    #[inline(always)]
    pub fn find(self, key: &Key) -> Option<Match<'g, V>> {
        self.0.longest(key).map(Match::from)
    }

    /// The same, but quicker if there is one and slower if not.
    #[inline(always)]
    pub fn find_likely(self, key: &Key) -> Option<Match<'g, V>> {
        self.0.longest_likely(key).map(Match::from)
    }

    /// Starts lookups that are made together.
    #[inline(always)]
    pub fn batch(self) -> Lookups<'g, V> {
        Lookups(Batch::new(self.0))
    }
}

/// A [`TableView`] that rules most keys out without a walk.
pub struct FilteredView<'g, V> {
    filter: Filter,
    table: TableView<'g, V>,
}

impl<'g, V: 'g> FilteredView<'g, V> {
    /// The longest prefix of a key.
    #[inline(always)]
    pub fn find(&self, key: &Key) -> Option<Match<'g, V>> {
        if self.filter.rules_out(key) {
            return None;
        }
        cold_path();
        self.table.find(key)
    }
}

/// A lookup for each place of a batch. In a large or uneven table they are faster together than one by one.
pub struct Lookups<'g, V>(pub(crate) Batch<'g, V>);

impl<'g, V: 'g> Lookups<'g, V> {
    /// Does the bulk of the work for some places, each at most once.
    #[inline(always)]
    pub fn descend<'k>(&mut self, places: Places, keys: impl Fn(usize) -> &'k Key) {
        self.0.descend(places, keys);
    }

    /// The result for a place, and the key that it has descended with if it has.
    #[inline(always)]
    pub fn found(&self, place: usize, key: &Key) -> Option<Match<'g, V>> {
        self.0.longest(place, key).map(Match::from)
    }
}
