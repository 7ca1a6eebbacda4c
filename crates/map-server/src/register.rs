//! Map-Registers (RFC 9301 section 8.2).

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_config::Site;
use locus_wire::Mapping;
use locus_wire::control::{MapNotify, MapRegister, Record};

use crate::registry::Registration;
use crate::{MAX_LIFETIME, MapServer, Outcome};

const LIFETIME: Duration = Duration::from_mins(3);
/// The most ETRs of one site whose nonces are remembered.
const MAX_REGISTRANTS: usize = 4096;
/// The most sites whose keys are tried on one message.
const MAX_TRIED: usize = 8;
/// The most addresses whose site is remembered.
const MAX_SENDERS: usize = 1 << 20;

/// The last nonce of each ETR and key ID, by site.
pub type LastNonces = BTreeMap<String, BTreeMap<String, u64>>;

impl MapServer {
    pub(crate) fn register(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        register: MapRegister,
        bytes: &[u8],
    ) -> Outcome {
        // One message speaks for one site: the first of those it may be from whose key it has. A group
        // does not say which that is, but its sender has usually registered a prefix too.
        let eids = || register.records.iter().map(|record| record.mapping.eid);
        let last_time =
            self.site_of_sender.get(&sender.ip()).and_then(|name| self.sites.named(name));
        let last_time = last_time.filter(|site| eids().any(|eid| self.sites.allows(site, eid)));
        let mut named: Vec<_> = last_time
            .into_iter()
            .chain(eids().flat_map(|eid| self.sites.allowed(eid).take(MAX_TRIED)))
            .cloned()
            .collect();
        named.dedup_by(|a, b| Arc::ptr_eq(a, b));
        let verify = |site: &Arc<Site>| {
            Some((Arc::clone(site), site.keys.iter().find_map(|key| key.verify(bytes))?))
        };
        let Some((site, key)) = named.iter().take(MAX_TRIED).find_map(verify) else {
            return match (named.first(), register.records.first()) {
                (Some(site), _) => self.complain(
                    now,
                    sender,
                    Outcome::Unauthenticated,
                    format_args!("wrong key, key_id or algorithm for site {}", site.name),
                ),
                (None, Some(record)) => self.complain(
                    now,
                    sender,
                    Outcome::Refused,
                    format_args!("no site may register {}", record.mapping.eid),
                ),
                (None, None) => Outcome::Ignored,
            };
        };
        let registrant = registrant(&register, sender);
        if site.replay_check
            && !self.is_fresh(&site, &format!("{registrant} key {}", key.id), register.nonce)
        {
            return self.complain(
                now,
                sender,
                Outcome::Replayed,
                format_args!("an old nonce for site {}", site.name),
            );
        }

        if self.site_of_sender.len() == MAX_SENDERS {
            self.site_of_sender.clear();
        }
        self.site_of_sender.insert(sender.ip(), site.name.clone());

        // RFC 9302 section 5 has the whole message dropped.
        let own =
            register.records.iter().filter(|record| self.sites.allows(&site, record.mapping.eid));
        let outdated: Vec<_> = own
            .filter_map(|Record { mapping, .. }| {
                let held =
                    self.registry.refuse_if_outdated(mapping, sender.ip(), now + LIFETIME)?;
                Some((mapping, held))
            })
            .collect();
        if let Some((Mapping { eid, version, .. }, held)) = outdated.first() {
            let why = format_args!(
                "{eid} is at version {held}, so a registration of {version} is dropped"
            );
            return self.complain(now, sender, Outcome::Outdated, why);
        }

        let MapRegister { nonce, proxy_reply, use_ttl, merge, want_notify, records, xtr_id } =
            register;
        let mut accepted = Vec::new();
        for record in records {
            let (mapping, eid) = (record.mapping.clone(), record.mapping.eid);
            let expires = now + if use_ttl { mapping.ttl.min(MAX_LIFETIME) } else { LIFETIME };
            let (site, registrant) = (Arc::clone(&site), Arc::clone(&registrant));

            if self.sites.allows(&site, eid)
                && self.registry.register(Registration {
                    site,
                    registrant,
                    sender: sender.ip(),
                    mapping,
                    proxy_reply,
                    merge,
                    key: key.clone(),
                    expires,
                })
            {
                accepted.push(record);
            } else {
                self.complain(
                    now,
                    sender,
                    Outcome::Refused,
                    format_args!("{eid} is not the site's, or is over its limit"),
                );
            }
        }
        if want_notify {
            self.outbox
                .push_back((sender, MapNotify { nonce, records: accepted, xtr_id }.sign(&key)));
        }
        Outcome::Registered
    }

    /// Remembers a nonce, if it is higher than the ETR's last.
    fn is_fresh(&mut self, site: &Site, registrant: &str, nonce: u64) -> bool {
        let nonces = self.last_nonces.entry(site.name.clone()).or_default();
        let is_fresh =
            nonces.get(registrant).map_or(nonces.len() < MAX_REGISTRANTS, |&last| nonce > last);
        if is_fresh {
            nonces.insert(registrant.into(), nonce);
            self.has_new_nonces = true;
        }
        is_fresh
    }
}

/// Names an ETR by what the MAC covers if it can: its xTR-ID, or else its first own locator.
fn registrant(register: &MapRegister, sender: SocketAddr) -> Arc<str> {
    let locators = register.records.iter().flat_map(|record| &record.mapping.locators);
    let own = locators.filter(|locator| locator.is_local).find_map(|locator| locator.target.etr());
    let by_address = || own.map_or(sender.ip(), |rloc| rloc.0).to_string();
    register.xtr_id.map_or_else(by_address, |id| id.to_string()).into()
}
