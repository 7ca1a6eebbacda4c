//! The last nonce of each ETR, by which old Map-Registers are refused (RFC 9301 section 5.6).
//!
//! When a site's table is full, the entry of an ETR that has stopped registering expires. Its nonce
//! then becomes the least that any ETR without an entry must exceed, so what it once sent stays refused.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use hashbrown::HashMap;

/// The most entries of one site.
const MAX_ENTRIES: usize = 4096;
/// An entry may expire once it has not been used for this long.
const IDLE: Duration = Duration::from_mins(3);
/// Stands in the place of an ETR's name for all whose entries have expired.
const EXPIRED: &str = "expired";

/// The last nonce of each ETR and key ID, by site.
pub type LastNonces = BTreeMap<String, BTreeMap<String, u64>>;

/// Why a Map-Register fails the check.
pub(crate) enum Refusal {
    OldNonce,
    TooManyEtrs,
}

#[derive(Default)]
struct Table {
    /// By ETR and key ID, each with when it was last used.
    entries: HashMap<String, (u64, Instant)>,
    /// The highest nonce that has expired, by key ID.
    expired: BTreeMap<String, u64>,
}

impl Table {
    /// Expires the idle entry with the lowest nonce, which holds new ETRs back the least.
    fn make_room(&mut self, now: Instant) -> Option<()> {
        let idle = self.entries.iter().filter(|(_, (_, used))| now >= *used + IDLE);
        let (nonce, name) = idle.map(|(name, &(nonce, _))| (nonce, name)).min()?;
        let name = name.clone();
        self.entries.remove(&name);
        let highest = self.expired.entry(expired_name(&name)).or_default();
        *highest = nonce.max(*highest);
        Some(())
    }
}

fn expired_name(name: &str) -> String {
    format!("{EXPIRED} {}", name.split_once(' ').unwrap_or_default().1)
}

pub(crate) struct ReplayCheck {
    sites: HashMap<String, Table>,
    unsaved: BTreeSet<String>,
}

impl ReplayCheck {
    pub(crate) fn new(now: Instant, saved: LastNonces) -> Self {
        let table = |(site, nonces): (String, BTreeMap<String, u64>)| {
            let (expired, entries): (BTreeMap<_, _>, _) =
                nonces.into_iter().partition(|(name, _)| name.starts_with(EXPIRED));
            let entries = entries.into_iter().map(|(name, nonce)| (name, (nonce, now))).collect();
            (site, Table { entries, expired })
        };
        Self { sites: saved.into_iter().map(table).collect(), unsaved: BTreeSet::new() }
    }

    /// Remembers a nonce, if it is higher than the ETR's last.
    pub(crate) fn admit(
        &mut self,
        now: Instant,
        site: &str,
        (registrant, key_id): (&str, u8),
        nonce: u64,
    ) -> Result<(), Refusal> {
        let (table, name) =
            (self.sites.entry_ref(site).or_default(), format!("{registrant} key {key_id}"));
        let own = table.entries.get(&name).map(|&(last, _)| last);
        if own.or_else(|| table.expired.get(&expired_name(&name)).copied()) >= Some(nonce) {
            return Err(Refusal::OldNonce);
        }
        if own.is_none() && table.entries.len() >= MAX_ENTRIES {
            table.make_room(now).ok_or(Refusal::TooManyEtrs)?;
        }
        table.entries.insert(name, (nonce, now));
        self.unsaved.insert(site.into());
        Ok(())
    }

    /// The nonces of the sites that have changed since the last call.
    pub(crate) fn take_unsaved(&mut self) -> LastNonces {
        let nonces = |site: String| {
            let Table { entries, expired } = &self.sites[&site];
            let entries = entries.iter().map(|(name, &(nonce, _))| (name.clone(), nonce));
            (site, entries.chain(expired.clone()).collect())
        };
        std::mem::take(&mut self.unsaved).into_iter().map(nonces).collect()
    }
}
