//! A longest-prefix-match table over both families and every instance.

use std::net::IpAddr;
use std::sync::Arc;

use locus_wire::{EidPrefix, InstanceId};

use crate::Guard;
use crate::key::{Address, INSTANCE_BITS, Query, Tries};
use crate::trie::{Leaf, View};

/// The result of a lookup.
#[derive(Debug, PartialEq, Eq)]
pub struct Match<'g, V> {
    /// Length of the prefix that matched.
    pub len: u8,
    /// Its value.
    pub value: &'g V,
}

impl<'g, K, V> From<&'g Leaf<K, V>> for Match<'g, V> {
    #[inline(always)]
    fn from(leaf: &'g Leaf<K, V>) -> Self {
        Self { len: leaf.head.len - INSTANCE_BITS, value: &leaf.value }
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
    pub fn set(&mut self, prefix: EidPrefix, value: Option<V>) -> bool {
        let adds = value.is_some();
        let (instance, len) = (prefix.instance, prefix.prefix.prefix_len());
        let existed = match prefix.prefix.network() {
            IpAddr::V4(network) => self.set_in_trie(instance, network, len, value),
            IpAddr::V6(network) => self.set_in_trie(instance, network, len, value),
        };
        self.len = self.len + usize::from(adds) - usize::from(existed);
        existed
    }

    #[allow(unsafe_code)]
    fn set_in_trie<A: Address>(
        &mut self,
        instance: InstanceId,
        network: A,
        len: u8,
        value: Option<V>,
    ) -> bool {
        // SAFETY: a trie has one `Table`, which cannot be cloned and is borrowed mutably here.
        unsafe { A::trie(&self.reader.0).set(network.key(instance), INSTANCE_BITS + len, value) }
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
pub struct TableReader<V>(Arc<Tries<V>>);

impl<V> Clone for TableReader<V> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<V> TableReader<V> {
    /// The longest prefix of `address` in `instance`.
    pub fn lookup<'g, A: Address>(
        &'g self,
        instance: InstanceId,
        address: A,
        guard: &'g Guard,
    ) -> Option<Match<'g, V>> {
        self.view(guard).find(&Query::new(instance, address))
    }

    /// Prepares for the lookups of one burst.
    #[inline(always)]
    pub fn view<'g, A: Address>(&'g self, guard: &'g Guard) -> TableView<'g, A, V> {
        TableView(View::new(A::trie(&self.0), guard))
    }

    /// Offers each prefix that covers the first address of `within` to `accept`, longest first,
    /// until it takes one. Prefixes longer than `within` are left out.
    pub fn find_cover<'g, R>(
        &'g self,
        within: EidPrefix,
        guard: &'g Guard,
        mut accept: impl FnMut(Match<'g, V>) -> Option<R>,
    ) -> Option<R> {
        let limit = within.prefix.prefix_len();
        let accept = |found: Match<'g, V>| if found.len <= limit { accept(found) } else { None };
        match within.prefix.network() {
            IpAddr::V4(network) => self.find_map(within.instance, network, guard, accept),
            IpAddr::V6(network) => self.find_map(within.instance, network, guard, accept),
        }
    }

    /// The value of exactly `prefix`.
    pub fn get<'g>(&'g self, prefix: EidPrefix, guard: &'g Guard) -> Option<&'g V> {
        let longest = self.find_cover(prefix, guard, Some)?;
        (longest.len == prefix.prefix.prefix_len()).then_some(longest.value)
    }

    pub(crate) fn find_map<'g, A: Address, R>(
        &'g self,
        instance: InstanceId,
        address: A,
        guard: &'g Guard,
        mut accept: impl FnMut(Match<'g, V>) -> Option<R>,
    ) -> Option<R> {
        A::trie(&self.0).find_map(address.key(instance), guard, |leaf| accept(leaf.into()))
    }
}

/// One family of a [`Table`], with what every lookup starts from at hand. It may not see later
/// changes.
pub struct TableView<'g, A: Address, V>(pub(crate) View<'g, A::Key, V>);

impl<'g, A: Address, V> TableView<'g, A, V> {
    /// The longest prefix of an address.
    #[inline(always)]
    pub fn find(&self, query: &Query<A>) -> Option<Match<'g, V>> {
        if self.0.may_cover(&query.0) { self.find_likely(query) } else { None }
    }

    /// The same, but quicker if there is one and slower if not.
    #[inline(always)]
    pub fn find_likely(&self, query: &Query<A>) -> Option<Match<'g, V>> {
        self.0.longest(&query.0).map(Match::from)
    }
}
