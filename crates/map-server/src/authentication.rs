//! Finding the site that a Map-Register speaks for, by its key and in bounded work.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use hashbrown::HashMap;
use locus_config::Site;
use locus_timing::RateLimit;
use locus_wire::control::{self, Key, MapRegister};

use crate::sites::Sites;

/// The most sites whose keys are tried on a message that names a prefix.
const MAX_TRIED: usize = 8;
/// The most addresses whose site is remembered.
const MAX_SENDERS: usize = 1 << 20;
/// How many MACs of one packet's length may be computed for a message that names no prefix, and for all
/// such messages in a second.
const SEARCH_BUDGET: u32 = 10_000;

/// Why a message has no site.
pub(crate) enum Failure {
    /// It names a prefix of this site, and has none of its keys.
    WrongKey(Arc<Site>),
    /// No site may register what it names, or none that was tried has its key.
    NoSite,
    /// There is no time to search for its key.
    OverBudget,
}

pub(crate) struct Authenticator {
    /// The site that each address has last registered for.
    site_of_sender: HashMap<IpAddr, String>,
    search_limit: RateLimit,
    /// The last site that a search has tried. The next goes on from there.
    searched_to: String,
}

impl Authenticator {
    pub(crate) fn new() -> Self {
        Self {
            site_of_sender: HashMap::new(),
            search_limit: RateLimit::per_second(SEARCH_BUDGET, SEARCH_BUDGET),
            searched_to: String::new(),
        }
    }

    /// One message speaks for one site: the first of those it may be from whose key it has. A group does
    /// not say which that is, nor does a record of an unknown kind, but the sender has usually registered
    /// a prefix too.
    pub(crate) fn identify(
        &mut self,
        now: Instant,
        sites: &Sites,
        sender: IpAddr,
        register: &MapRegister,
        bytes: &[u8],
    ) -> Result<(Arc<Site>, Key), Failure> {
        let last_time = self.site_of_sender.get(&sender).and_then(|name| sites.named(name));
        if register.records.is_empty() {
            let known = last_time.and_then(|site| verify(site, bytes));
            return known.map_or_else(|| self.search(now, sites, sender, bytes), Ok);
        }
        let eids = || register.records.iter().map(|record| record.mapping.eid);
        let last_time = last_time.filter(|site| eids().any(|eid| sites.allows(site, eid)));
        let allowed = eids().flat_map(|eid| sites.allowed(eid).take(MAX_TRIED));
        let mut named: Vec<_> = last_time.into_iter().chain(allowed).collect();
        named.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let found = named.iter().take(MAX_TRIED).find_map(|site| verify(site, bytes));
        found.ok_or_else(|| {
            named.first().map_or(Failure::NoSite, |&site| Failure::WrongKey(Arc::clone(site)))
        })
    }

    /// Tries the keys of one site after another.
    fn search(
        &mut self,
        now: Instant,
        sites: &Sites,
        sender: IpAddr,
        bytes: &[u8],
    ) -> Result<(Arc<Site>, Key), Failure> {
        if !self.search_limit.allow(now) {
            return Err(Failure::OverBudget);
        }
        let (mut cost, start) = (0, std::mem::take(&mut self.searched_to));
        let mut found = None;
        for site in sites.all_from(&start) {
            cost += site.keys.len() as u32 * control::packets_for(bytes.len(), sender);
            found = verify(site, bytes);
            if found.is_some() || cost >= SEARCH_BUDGET {
                self.searched_to.clone_from(&site.name);
                break;
            }
        }
        self.search_limit.charge(now, cost);
        found.ok_or(Failure::NoSite)
    }

    /// Has the site of an accepted message tried first for the next from that address.
    pub(crate) fn remember(&mut self, sender: IpAddr, site: &Site) {
        if self.site_of_sender.len() == MAX_SENDERS {
            self.site_of_sender.clear();
        }
        self.site_of_sender.entry(sender).or_default().clone_from(&site.name);
    }
}

fn verify(site: &Arc<Site>, bytes: &[u8]) -> Option<(Arc<Site>, Key)> {
    Some((Arc::clone(site), site.keys.iter().find_map(|key| key.verify(bytes))?))
}
