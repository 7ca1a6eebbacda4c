//! What outlives the process: the registrations and the subscriptions, without their keys.
//!
//! A mere renewal is not saved, but an expiry is. So all that is saved was in force when the server
//! stopped, and starts its lifetime again however long the server was away.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use locus_wire::control::Record;
use locus_wire::{EidPrefix, InstanceId, Mapping, MappingKey, Rloc};
use serde::{Deserialize, Serialize};

use crate::register::LIFETIME;
use crate::registration::Registration;
use crate::{MAX_LIFETIME, MapServer};

/// An ETR that has had no answer doubles its wait, so it is back within the time that the server was
/// away, and this much.
const RETRY_MARGIN: Duration = Duration::from_secs(2);
/// It waits at most a minute, and renews once a minute give or take a tenth.
const LONGEST_RECOVERY: Duration = Duration::from_secs(66);

/// The registrations of one prefix, or one subscription. It takes the place of any that was saved before.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Saved {
    instance: u32,
    eid: IpNet,
    #[serde(flatten)]
    content: Content,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Content {
    Prefix {
        source: Option<IpNet>,
        registrations: Vec<SavedRegistration>,
        withdrawn: Vec<IpAddr>,
    },
    Subscriber {
        #[serde(with = "hex")]
        xtr_id: [u8; 16],
        subscription: Option<SavedSubscription>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedRegistration {
    site: String,
    registrant: String,
    sender: IpAddr,
    /// As a message has it, which rounds the TTL up to minutes.
    #[serde(with = "hex")]
    record: Vec<u8>,
    ttl_seconds: u64,
    lifetime_seconds: u64,
    proxy_reply: bool,
    merge: bool,
    key_id: u8,
    stale: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SavedSubscription {
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) nonce: u64,
    pub(crate) negative: bool,
    pub(crate) muted: Vec<IpNet>,
}

/// How far [`MapServer::saved_page`] has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct SavedCursor {
    prefix: Option<MappingKey>,
    subscription: Option<(EidPrefix, u128)>,
}

impl MapServer {
    /// What has to be saved since the last call.
    pub fn take_unsaved(&mut self) -> Vec<Saved> {
        let (keys, ids) = (self.registry.take_unsaved(), self.subscriptions.take_unsaved());
        let prefixes = keys.into_iter().map(|key| self.saved_prefix(key));
        prefixes.chain(ids.into_iter().map(|id| self.saved_subscription(id))).collect()
    }

    /// The next `count` items of all that there is to save, or none at the end. Together with what
    /// [`take_unsaved`](Self::take_unsaved) gives meanwhile, the pages replace all that was saved before.
    pub fn saved_page(&self, cursor: &mut SavedCursor, count: usize) -> Vec<Saved> {
        let SavedCursor { prefix, subscription } = cursor;
        let prefixes =
            self.registry.keys_after(*prefix).map(|key| self.saved_prefix(*prefix.insert(key)));
        let ids = self.subscriptions.ids_after(*subscription);
        prefixes
            .chain(ids.map(|id| self.saved_subscription(*subscription.insert(id))))
            .take(count)
            .collect()
    }

    fn saved_prefix(&self, key @ (eid, source): MappingKey) -> Saved {
        let registration = |it: &Registration| SavedRegistration {
            site: it.site.name.clone(),
            registrant: it.registrant.to_string(),
            sender: it.sender,
            record: Record { mapping: it.mapping.clone(), authoritative: false }.to_bytes(),
            ttl_seconds: it.mapping.ttl.as_secs(),
            lifetime_seconds: it.lifetime.as_secs(),
            proxy_reply: it.proxy_reply,
            merge: it.merge,
            key_id: it.key.id,
            stale: it.is_stale,
        };
        let content = Content::Prefix {
            source,
            registrations: self.registry.of(key).iter().map(registration).collect(),
            withdrawn: self.registry.withdrawn(key).iter().map(|rloc| rloc.0).collect(),
        };
        Saved { instance: eid.instance.get(), eid: eid.prefix, content }
    }

    fn saved_subscription(&self, id @ (eid, xtr): (EidPrefix, u128)) -> Saved {
        let content = Content::Subscriber {
            xtr_id: xtr.to_be_bytes(),
            subscription: self.subscriptions.saved(id),
        };
        Saved { instance: eid.instance.get(), eid: eid.prefix, content }
    }

    /// Takes what an earlier run has saved, oldest first, as far as the configuration allows it. `downtime`
    /// is how long the server was away, or `None` if that is not known or something has been lost. Returns
    /// how many registrations and subscriptions are no longer allowed.
    pub fn restore(
        &mut self,
        now: Instant,
        saved: impl IntoIterator<Item = Saved>,
        downtime: Option<Duration>,
    ) -> usize {
        let recovery = downtime.map_or(LONGEST_RECOVERY, |it| it.saturating_add(RETRY_MARGIN));
        let recovered = *self.recovering_until.insert(now + recovery.min(LONGEST_RECOVERY));
        let (mut prefixes, mut subscriptions) = (BTreeMap::new(), BTreeMap::new());
        for Saved { instance, eid, content } in saved {
            let eid = EidPrefix::new(InstanceId::from_low_bits(instance), eid);
            match content {
                Content::Prefix { source, registrations, withdrawn } => {
                    prefixes.insert((eid, source), (registrations, withdrawn));
                }
                Content::Subscriber { xtr_id, subscription } => {
                    subscriptions.insert((eid, u128::from_be_bytes(xtr_id)), subscription);
                }
            }
        }
        let mut refused = 0;
        for (key, (registrations, withdrawn)) in prefixes {
            for saved in registrations {
                let restored =
                    self.restored(now, saved).is_some_and(|it| self.registry.register(it));
                refused += usize::from(!restored);
            }
            if !withdrawn.is_empty() {
                self.registry.note_withdrawn(key, withdrawn.into_iter().map(Rloc).collect());
                self.registry.update(key);
            }
            self.follow_changes(now);
        }
        self.registry.take_unsaved();
        for (id, saved) in subscriptions.into_iter().filter_map(|(id, it)| Some((id, it?))) {
            // A subscriber is not told to forget a mapping whose site may be about to register.
            let due = if self.awaits_site(now, id.0) { recovered } else { now };
            refused += usize::from(self.restore_subscription(due, id, saved).is_none());
        }
        refused
    }

    fn restored(&self, now: Instant, saved: SavedRegistration) -> Option<Registration> {
        let mapping = Mapping {
            ttl: Duration::from_secs(saved.ttl_seconds),
            ..Record::parse(&saved.record).ok()?.mapping
        };
        let site = self.sites.named(&saved.site).filter(|it| self.sites.allows(it, mapping.eid))?;
        // As with a reload, a registration outlives a change of its site's keys.
        let key = site.keys.iter().find(|key| key.id == saved.key_id).or(site.keys.first())?;
        Some(Registration {
            site: Arc::clone(site),
            registrant: saved.registrant.into(),
            sender: saved.sender,
            mapping,
            proxy_reply: saved.proxy_reply,
            merge: saved.merge,
            key: key.clone(),
            renewed: now,
            lifetime: Duration::from_secs(saved.lifetime_seconds).clamp(LIFETIME, MAX_LIFETIME),
            is_stale: saved.stale,
        })
    }

    /// Whether `eid` is in a site that has no mapping, and may have tried to register while the server was away.
    pub(crate) fn awaits_site(&self, now: Instant, eid: EidPrefix) -> bool {
        self.recovering_until.is_some_and(|until| now < until)
            && self.sites.contains(eid.first())
            && self.registry.served.cover(eid.first()).is_none()
    }
}
