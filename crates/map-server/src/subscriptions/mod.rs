//! Who has subscribed to what, and when each must next be told (RFC 9437).

mod protocol;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use locus_tables::PrefixMap;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;
use locus_wire::control::{Key, MapNotify};

use crate::Outcome;
use crate::registry::Served;
use crate::saved::SavedSubscription;

/// The most prefixes that a subscription remembers as withdrawn, and as muted.
const MAX_REMEMBERED: usize = 16;

/// The most subscriptions with one prefix and nonce that an Ack is held against.
const MAX_ALIKE: usize = 64;

/// A subscription is saved again each time that its nonce has risen by this much, and one that is
/// restored goes on from twice as far ahead.
const NONCE_STEP: u64 = 256;

/// A prefix and an xTR-ID.
type Id = (EidPrefix, u128);

/// One subscription.
#[derive(Clone, Debug)]
pub struct SubscriptionListing {
    /// What it is to.
    pub eid: EidPrefix,
    /// Whose it is.
    pub xtr_id: u128,
    /// Where its notifications go.
    pub subscriber: SocketAddr,
    /// Whether the last of them has been acknowledged.
    pub is_current: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The subscriber has acknowledged everything.
    Current,
    /// Something has changed since the last Map-Notify.
    Behind,
    /// A Map-Notify has been sent this often without an Ack.
    Sent(usize),
    /// It has ended, and only its nonce is kept.
    Ended,
}

struct Subscription {
    /// The ITR-RLOCs, in the order in which they are tried.
    addresses: Vec<SocketAddr>,
    key: Key,
    nonce: u64,
    state: State,
    /// The TTL of what was last sent. An ITR that still cares asks again before that has run out.
    lifetime: Duration,
    /// Whether the prefix had no mapping when it began.
    is_negative: bool,
    /// Prefixes inside that have gone since the last Ack.
    withdrawn: Vec<EidPrefix>,
    /// Prefixes inside that the subscriber wants no news of.
    muted: Vec<EidPrefix>,
}

impl Subscription {
    /// The first three tries go to the first ITR-RLOC, and later ones to each in turn.
    fn address(&self, tries: usize) -> SocketAddr {
        self.addresses[tries.saturating_sub(2) % self.addresses.len()]
    }
}

#[derive(Default)]
pub(crate) struct Subscriptions {
    all: PrefixMap<BTreeMap<u128, Subscription>>,
    /// The subscribed prefixes that have no mapping of their own. Of those inside a prefix that changes,
    /// only these can be concerned.
    unmapped: PrefixMap<()>,
    unsaved: HashSet<Id>,
    /// Each by its prefix and nonce, which is all that an Ack says of it.
    by_nonce: BTreeSet<(EidPrefix, u64, u128)>,
    /// Has every subscription, and so also counts them.
    deadlines: Deadlines<Id>,
}

impl Subscriptions {
    pub(crate) fn len(&self) -> usize {
        self.deadlines.len()
    }

    fn get(&mut self, (eid, xtr): Id) -> Option<&mut Subscription> {
        self.all.get_mut(&eid)?.get_mut(&xtr)
    }

    fn insert(
        &mut self,
        id @ (eid, xtr): Id,
        subscription: Subscription,
        served: &PrefixMap<Served>,
    ) {
        self.remove(id);
        self.unmapped.extend((!served.contains_key(&eid)).then_some((eid, ())));
        self.by_nonce.insert((eid, subscription.nonce, xtr));
        self.all.entry(eid).or_default().insert(xtr, subscription);
    }

    fn set_nonce(&mut self, id @ (eid, xtr): Id, nonce: u64) {
        if let Some(old) = self.get(id).map(|it| std::mem::replace(&mut it.nonce, nonce)) {
            self.by_nonce.remove(&(eid, old, xtr));
            self.by_nonce.insert((eid, nonce, xtr));
            self.unsaved.extend((old / NONCE_STEP != nonce / NONCE_STEP).then_some(id));
        }
    }

    fn remove(&mut self, id @ (eid, xtr): Id) {
        self.deadlines.cancel(id);
        self.unsaved.insert(id);
        let Some(all) = self.all.get_mut(&eid) else { return };
        all.remove(&xtr).map(|old| self.by_nonce.remove(&(eid, old.nonce, xtr)));
        if all.is_empty() {
            self.all.remove(&eid);
            self.unmapped.remove(&eid);
        }
    }

    pub(crate) fn take_unsaved(&mut self) -> HashSet<Id> {
        std::mem::take(&mut self.unsaved)
    }

    pub(crate) fn ids_after(&self, last: Option<Id>) -> impl Iterator<Item = Id> + use<'_> {
        let rest = last.into_iter().flat_map(|(eid, xtr)| {
            let later = self
                .all
                .get(&eid)
                .into_iter()
                .flat_map(move |all| all.range((Excluded(xtr), Unbounded)));
            later.map(move |(&xtr, _)| (eid, xtr))
        });
        let later = self.all.after(last.map(|(eid, _)| eid));
        rest.chain(later.flat_map(|(eid, all)| all.keys().map(move |&xtr| (eid, xtr))))
    }

    pub(crate) fn saved(&self, (eid, xtr): Id) -> Option<SavedSubscription> {
        let subscription = self.all.get(&eid)?.get(&xtr).filter(|it| it.state != State::Ended)?;
        Some(SavedSubscription {
            addresses: subscription.addresses.clone(),
            nonce: subscription.nonce,
            negative: subscription.is_negative,
            muted: subscription.muted.iter().map(|muted| muted.prefix).collect(),
        })
    }

    /// The subscribed prefixes whose records depend on the mapping of `eid`: those around it, and those
    /// inside it that no longer mapping covers.
    fn concerned(&self, eid: EidPrefix, served: &PrefixMap<Served>) -> Vec<EidPrefix> {
        let mut found: Vec<_> = self.all.covers(eid).map(|(subscribed, _)| subscribed).collect();
        let mut last = eid;
        while let Some((inner, ())) =
            self.unmapped.after(Some(last)).next().filter(|it| eid.covers(it.0))
        {
            last = match served.cover(inner).filter(|(cover, _)| !cover.covers(eid)) {
                Some((cover, _)) => EidPrefix::host(eid.instance, cover.prefix.broadcast()),
                None => {
                    found.push(inner);
                    inner
                }
            };
        }
        found
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// Marks the subscriptions that a change in the mapping of `eid` concerns.
    pub(crate) fn changed(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        is_withdrawn: bool,
        served: &PrefixMap<Served>,
    ) {
        if served.contains_key(&eid) {
            self.unmapped.remove(&eid);
        } else if self.all.contains_key(&eid) {
            self.unmapped.insert(eid, ());
        }
        for subscribed in self.concerned(eid, served) {
            for (&xtr, subscription) in self.all.get_mut(&subscribed).into_iter().flatten() {
                if subscription.state == State::Ended
                    || subscription.muted.iter().any(|muted| muted.covers(eid))
                {
                    continue;
                }
                subscription.withdrawn.retain(|&gone| gone != eid);
                if is_withdrawn
                    && !eid.covers(subscribed)
                    && subscription.withdrawn.len() < MAX_REMEMBERED
                {
                    subscription.withdrawn.push(eid);
                }
                subscription.state = State::Behind;
                self.deadlines.set((subscribed, xtr), now);
            }
        }
    }

    pub(crate) fn acknowledge(&mut self, now: Instant, ack: &MapNotify, bytes: &[u8]) -> Outcome {
        let Some(first) = ack.records.first() else { return Outcome::Ignored };
        let found = self.all.covers(first.mapping.eid).find_map(|(eid, all)| {
            let alike = self.by_nonce.range((eid, ack.nonce, 0)..=(eid, ack.nonce, u128::MAX));
            let mut xtrs = alike.take(MAX_ALIKE).map(|&(.., xtr)| xtr);
            Some((eid, xtrs.find(|xtr| matches!(all[xtr].state, State::Sent(_)))?))
        });
        let Some((id, subscription)) = found.and_then(|id| Some((id, self.get(id)?))) else {
            return Outcome::Ignored;
        };
        if subscription.key.verify(bytes).is_none() {
            return Outcome::Unauthenticated;
        }
        subscription.withdrawn.clear();
        subscription.state =
            if subscription.lifetime.is_zero() { State::Ended } else { State::Current };
        let expires = now + subscription.lifetime + protocol::GRACE;
        self.deadlines.set(id, expires);
        Outcome::Acknowledged
    }

    pub(crate) fn page(&self, last: Option<EidPrefix>, count: usize) -> Vec<SubscriptionListing> {
        let live = |(eid, all): (EidPrefix, &BTreeMap<u128, Subscription>)| {
            let live = all.iter().filter(|(_, subscription)| subscription.state != State::Ended);
            let listing = |(&xtr_id, subscription): (&u128, &Subscription)| SubscriptionListing {
                eid,
                xtr_id,
                subscriber: subscription.addresses[0],
                is_current: subscription.state == State::Current,
            };
            Some(live.map(listing).collect::<Vec<_>>()).filter(|listings| !listings.is_empty())
        };
        self.all.after(last).filter_map(live).take(count).flatten().collect()
    }
}
