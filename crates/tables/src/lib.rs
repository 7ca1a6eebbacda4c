//! Tables that one thread writes while any number read, without locks.
//!
//! A reader holds a [`Guard`], and what it finds stays valid until it refreshes or drops that guard.
//! A writer changes a table in place, at a cost that does not depend on the table's size, and calls
//! [`reclaim`] now and then to free what no reader can still see.

mod by_source;
mod key;
mod map_cache;
mod places;
mod prefetch;
mod prefix_map;
mod rcu;
mod span;
mod table;
mod trie;

pub use key::Key;
pub use map_cache::{MapCache, MapCacheLookups, MapCacheReader};
pub use places::{BATCH, Places};
pub use prefetch::prefetch;
pub use prefix_map::PrefixMap;
pub use rcu::{Guard, RcuCell, backlog, reclaim};
pub use table::{FilteredView, Lookups, Match, Table, TableReader, TableView};
