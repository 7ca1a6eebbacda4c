//! Telling a repeated Map-Request from a new one.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_wire::EidPrefix;

/// A copy that comes sooner was made by the underlay.
const SOONEST: Duration = Duration::from_millis(500);
/// An ITR repeats a request each second, but to its resolvers in turn.
const LATEST: Duration = Duration::from_secs(8);
const MAX_EACH: usize = 65_536;

/// An ITR-RLOC, a nonce and what is asked for.
pub(crate) type Request = (IpAddr, u64, EidPrefix);

/// When requests first came. Once the newer table is full, it takes the place of the older.
#[derive(Default)]
pub(crate) struct Retries {
    newer: HashMap<Request, Instant>,
    older: HashMap<Request, Instant>,
}

impl Retries {
    /// Remembers a request, and says whether its sender has waited for an answer in vain.
    pub(crate) fn is_retry(&mut self, now: Instant, request: Request) -> bool {
        let first = self.newer.get(&request).or_else(|| self.older.get(&request));
        if let Some(&first) = first.filter(|&&first| now < first + LATEST) {
            return now >= first + SOONEST;
        }
        if self.newer.len() == MAX_EACH {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
        }
        self.newer.insert(request, now);
        false
    }
}
