//! Map-Registers (RFC 9301 section 8.2).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_wire::Mapping;
use locus_wire::control::{MapRegister, Record};

use crate::authentication::Failure;
use crate::registration::Registration;
use crate::replay::Refusal;
use crate::{MAX_LIFETIME, MapServer, Outcome};

pub(crate) const LIFETIME: Duration = Duration::from_mins(3);

impl MapServer {
    pub(crate) fn register(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        register: MapRegister,
        bytes: &[u8],
    ) -> Outcome {
        if register.records.len() + register.unknown_records == 0 {
            return Outcome::Ignored;
        }
        let found = self.authenticator.identify(now, &self.sites, sender.ip(), &register, bytes);
        let (site, key) = match found {
            Ok(found) => found,
            Err(failure) => return self.refuse(now, sender, &register, failure),
        };
        let registrant = registrant(&register, sender);
        if site.replay_check
            && let Err(refusal) =
                self.replay_check.admit(now, &site.name, (&registrant, key.id), register.nonce)
        {
            let (outcome, why) = match refusal {
                Refusal::OldNonce => (Outcome::Replayed, "an old nonce"),
                Refusal::TooManyEtrs => (Outcome::Refused, "too many ETRs at once"),
            };
            return self.complain(
                now,
                sender,
                outcome,
                format_args!("{why} for site {}", site.name),
            );
        }

        self.authenticator.remember(sender.ip(), &site);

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

        let MapRegister { proxy_reply, use_ttl, merge, .. } = register;
        let mut refused = Vec::new();
        for (place, record) in register.records.iter().enumerate() {
            let (mapping, eid) = (record.mapping.clone(), record.mapping.eid);
            let lifetime = if use_ttl { mapping.ttl.min(MAX_LIFETIME) } else { LIFETIME };
            let (site, registrant) = (Arc::clone(&site), Arc::clone(&registrant));

            if !self.sites.allows(&site, eid)
                || !self.registry.register(Registration {
                    site,
                    registrant,
                    sender: sender.ip(),
                    mapping,
                    proxy_reply,
                    merge,
                    key: key.clone(),
                    renewed: now,
                    lifetime,
                    is_stale: false,
                })
            {
                refused.push(place);
                self.complain(
                    now,
                    sender,
                    Outcome::Refused,
                    format_args!("{eid} is not the site's, or is over its limit"),
                );
            }
        }
        if register.want_notify {
            self.acknowledgements
                .extend(register.notify(bytes, &refused, &key).map(|it| (sender, it)));
        }
        Outcome::Registered
    }

    fn refuse(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        register: &MapRegister,
        failure: Failure,
    ) -> Outcome {
        let (outcome, why) = match (failure, register.records.first()) {
            (Failure::OverBudget, _) => return Outcome::RateLimited,
            (Failure::WrongKey(site), _) => (
                Outcome::Unauthenticated,
                format!("wrong key, key_id or algorithm for site {}", site.name),
            ),
            (Failure::NoSite, Some(record)) => {
                (Outcome::Refused, format!("no site may register {}", record.mapping.eid))
            }
            (Failure::NoSite, None) => (
                Outcome::Unauthenticated,
                "no site was found for the key of a Map-Register without IP prefixes".into(),
            ),
        };
        self.complain(now, sender, outcome, format_args!("{why}"))
    }
}

/// Names an ETR by what the MAC covers if it can: its xTR-ID, or else its first own locator.
fn registrant(register: &MapRegister, sender: SocketAddr) -> Arc<str> {
    let locators = register.records.iter().flat_map(|record| &record.mapping.locators);
    let own = locators.filter(|locator| locator.is_local).find_map(|locator| locator.target.etr());
    let by_address = || own.map_or(sender.ip(), |rloc| rloc.0).to_string();
    register.xtr_id.map_or_else(by_address, |id| id.to_string()).into()
}
