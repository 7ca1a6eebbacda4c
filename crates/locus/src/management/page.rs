//! Tables, a page at a time.

use std::sync::Arc;

use ipnet::IpNet;
use locus_control::{EchoId, Station};
use locus_forward::Scope;
use locus_wire::{EidPrefix, Hop, Rloc};
use serde_json::Value;

/// About how many rows are made at once.
pub(crate) const PAGE: usize = 128;

/// The key of the last row of a page.
#[derive(Clone, Default)]
pub(crate) struct Cursor {
    pub(crate) eid: Option<EidPrefix>,
    pub(crate) rloc: Option<Rloc>,
    pub(crate) path: Option<Arc<[Hop]>>,
    pub(crate) route: Option<(Scope, IpNet)>,
    pub(crate) station: Option<Station>,
    /// The echo request whose outcome is awaited.
    pub(crate) echo: Option<EchoId>,
    /// In a table that never changes, that of the next row.
    pub(crate) position: usize,
}

#[derive(Default)]
pub(crate) struct Page {
    pub(crate) rows: Vec<Value>,
    pub(crate) warnings: Vec<String>,
    /// Where the next page starts, if there may be one.
    pub(crate) next: Option<Cursor>,
}

impl Page {
    /// A table that has no further page.
    pub(crate) fn whole(rows: impl IntoIterator<Item = Value>) -> Self {
        Self { rows: rows.into_iter().collect(), ..Self::default() }
    }

    /// The next [`PAGE`] items or so. Those with one key stay together.
    pub(crate) fn of<T, K: PartialEq>(
        items: impl Iterator<Item = T>,
        key: impl Fn(&T) -> K,
        cursor: impl Fn(K) -> Cursor,
        row: impl Fn(&T) -> Value,
    ) -> Self {
        let mut page: Vec<T> = Vec::new();
        for item in items {
            if page.len() >= PAGE && page.last().is_some_and(|last| key(last) != key(&item)) {
                break;
            }
            page.push(item);
        }
        Self { next: page.last().map(key).map(cursor), ..Self::whole(page.iter().map(row)) }
    }
}

impl Cursor {
    pub(crate) fn at(eid: EidPrefix) -> Self {
        Self { eid: Some(eid), ..Self::default() }
    }
}
