//! Tables, a page at a time.

use std::sync::Arc;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use locus_config::Part;
use locus_control::{EchoId, Station};
use locus_forward::Scope;
use locus_wire::{EidPrefix, Hop, Rloc};
use serde_json::Value;

use super::Reloads;
use super::protocol::Listing;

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
    /// In the configuration, how many reloads there had been at its first page.
    pub(crate) reloads: Option<u64>,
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

    pub(crate) fn of_config(
        parts: impl IntoIterator<Item = Part>,
        next: Option<Cursor>,
    ) -> Result<Self> {
        let rows = parts.into_iter().map(serde_json::to_value).collect::<Result<_, _>>()?;
        Ok(Self { rows, next, ..Self::default() })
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
    /// The same place in the configuration, if that is still the one that the earlier pages were of.
    pub(crate) fn in_config(&self, listing: &Listing, reloads: &Reloads) -> Result<Self> {
        ensure!(
            listing.instance.is_none() && listing.prefix.is_none(),
            "the configuration is shown whole\n  fix: leave out --instance and --prefix"
        );
        let reloads = reloads.applied();
        ensure!(
            self.reloads.is_none_or(|earlier| earlier == reloads),
            "the configuration was reloaded while it was being shown\n  fix: run the command again"
        );
        Ok(Self { reloads: Some(reloads), ..self.clone() })
    }

    pub(crate) fn at(eid: EidPrefix) -> Self {
        Self { eid: Some(eid), ..Self::default() }
    }
}
