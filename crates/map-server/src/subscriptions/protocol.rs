//! The messages of publish/subscribe.
//!
//! Every Map-Notify carries the whole state of the subscribed prefix, so a newer one can take the
//! place of one that was never acknowledged.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use locus_config::Subscriber;
use locus_wire::control::{self, Key, MapNotify, Query, Record};
use locus_wire::{EidPrefix, Mapping, NegativeAction, ip};

use super::{Id, MAX_REMEMBERED, NONCE_STEP, State, Subscription};
use crate::look_up::Answer;
use crate::resolve::{Answers, Asker};
use crate::saved::SavedSubscription;
use crate::{MAX_LIFETIME, MapServer, Outcome, THROTTLE};

/// The waits after each try of a Map-Notify (RFC 9301 section 5.7), in seconds.
const RETRIES: [u64; 7] = [3, 3, 3, 6, 12, 24, 3];
/// How long a subscription outlives its mapping's TTL, and its nonce outlives it.
pub(super) const GRACE: Duration = Duration::from_mins(1);
const MAX_SUBSCRIPTIONS: usize = 1_000_000;
/// Requests are served between batches of so many notifications.
const MAX_AT_ONCE: usize = 64;

impl MapServer {
    /// Takes one record with the N bit. Returns `None` if that is to get an ordinary answer.
    pub(crate) fn subscribe(
        &mut self,
        now: Instant,
        asker @ Asker { ecm, sender, itr }: Asker<'_>,
        query: Query,
        answers: &mut Answers,
    ) -> Option<Outcome> {
        let (request, first) = (&ecm.request, asker.address());
        let xtr = request.xtr_id.filter(|_| !self.subscribers.is_empty())?.xtr;
        // A request has no MAC, so it must at least come from among the subscriber's own addresses.
        let subscriber =
            self.subscribers.find(first.ip(), Some(xtr)).filter(|it| is_within(it, sender));
        let Some(subscriber) = subscriber else {
            answers.add(first.ip(), vec![negative(query.eid, NegativeAction::PolicyDenied, GRACE)]);
            return Some(self.complain(
                now,
                sender,
                Outcome::Refused,
                format_args!("{} may not subscribe", first.ip()),
            ));
        };
        let key = subscriber.key.clone();
        let others = (request.itr_rlocs.iter())
            .map(|rloc| SocketAddr::new(rloc.0, ecm.reply_port))
            .filter(|&it| it != first && ip::is_routable(it.ip()) && is_within(subscriber, it));
        let addresses = [first].into_iter().chain(others).collect();
        if itr.is_none() {
            return Some(match self.may_send(now, asker, answers) {
                true => self.unsubscribe(now, (query.eid, xtr), request.nonce, first, &key),
                false => Outcome::RateLimited,
            });
        }

        // Only what the server answers for itself can be subscribed to.
        let cover = self.registry.served.cover(query.eid.first());
        if cover.is_some_and(|(_, entry)| !entry.is_proxied()) || self.awaits_site(now, query.eid) {
            return None;
        }
        // Nor can what depends on the source.
        let answer = self.look_up(query.eid, room(first), |_| true);
        let (false, Answer::Records(records)) = (self.has_sources(query.eid, &answer), answer)
        else {
            return None;
        };
        let Mapping { eid, locators, .. } = &records.first()?.mapping;
        if answers.has_subscribed(*eid) {
            return Some(Outcome::Subscribed);
        }
        let (id, is_full) = ((*eid, xtr), self.subscriptions.len() >= MAX_SUBSCRIPTIONS);
        match self.subscriptions.get(id) {
            Some(old) if request.nonce <= old.nonce => {
                return Some(self.complain(
                    now,
                    sender,
                    Outcome::Replayed,
                    format_args!("an old nonce for a subscription to {eid}"),
                ));
            }
            None if is_full => return None,
            _ => {}
        }
        if !self.may_send(now, asker, answers) {
            return Some(Outcome::RateLimited);
        }
        let (nonce, state, lifetime, is_negative) =
            (request.nonce, State::Sent(0), Duration::ZERO, locators.is_empty());
        let subscription = Subscription {
            addresses,
            key,
            nonce,
            state,
            lifetime,
            is_negative,
            withdrawn: Vec::new(),
            muted: Vec::new(),
        };
        answers.note_subscription(id.0);
        self.subscriptions.insert(id, subscription, &self.registry.served);
        self.notify(now, id, 0, records);
        Some(Outcome::Subscribed)
    }

    /// Takes up a subscription of an earlier run, if it is still allowed. Nobody knows what the subscriber
    /// has last heard, so it is sent the present state when that is `due`.
    pub(crate) fn restore_subscription(
        &mut self,
        due: Instant,
        id @ (eid, xtr): Id,
        saved: SavedSubscription,
    ) -> Option<()> {
        let SavedSubscription { mut addresses, nonce, negative, muted } = saved;
        let subscriber = self.subscribers.find(addresses.first()?.ip(), Some(xtr));
        let subscriber = subscriber.filter(|_| self.subscriptions.len() < MAX_SUBSCRIPTIONS)?;
        addresses.retain(|&address| is_within(subscriber, address));
        let subscription = Subscription {
            addresses,
            key: subscriber.key.clone(),
            nonce: nonce.saturating_add(2 * NONCE_STEP),
            state: State::Behind,
            lifetime: Duration::ZERO,
            is_negative: negative,
            withdrawn: Vec::new(),
            muted: muted.into_iter().map(|prefix| EidPrefix::new(eid.instance, prefix)).collect(),
        };
        self.subscriptions.insert(id, subscription, &self.registry.served);
        self.subscriptions.deadlines.set(id, due);
        Some(())
    }

    /// Ends a subscription, or mutes a part of a wider one.
    fn unsubscribe(
        &mut self,
        now: Instant,
        (eid, xtr): Id,
        nonce: u64,
        sender: SocketAddr,
        key: &Key,
    ) -> Outcome {
        let subscribed = self
            .subscriptions
            .all
            .covers(eid)
            .find(|(_, all)| all.contains_key(&xtr))
            .map(|(subscribed, _)| subscribed);
        if let Some((subscribed, subscription)) =
            subscribed.and_then(|eid| Some((eid, self.subscriptions.get((eid, xtr))?)))
        {
            if nonce <= subscription.nonce {
                return Outcome::Replayed;
            } else if subscribed == eid {
                subscription.state = State::Ended;
                self.subscriptions.set_nonce((eid, xtr), nonce);
                self.subscriptions.deadlines.set((eid, xtr), now + GRACE);
            } else if subscription.muted.len() < MAX_REMEMBERED {
                subscription.muted.push(eid);
            }
            self.subscriptions.unsaved.insert((subscribed, xtr));
        }
        let records = vec![negative(eid, NegativeAction::NoAction, Duration::ZERO)];
        self.outbox.push_back((sender, MapNotify::new(nonce, records).sign(key)));
        Outcome::Subscribed
    }

    /// Sends the notifications that are due, and forgets subscriptions that have run out.
    pub(crate) fn notify_subscribers(&mut self, now: Instant) {
        for _ in 0..MAX_AT_ONCE {
            let Some(id) = self.subscriptions.deadlines.pop_due(now) else { return };
            let Some(subscription) = self.subscriptions.get(id) else { continue };
            let tries = match subscription.state {
                State::Behind => 0,
                State::Sent(tries) if tries < RETRIES.len() => tries,
                State::Sent(_) => {
                    let records = vec![negative(id.0, NegativeAction::AuthFailure, Duration::ZERO)];
                    let farewell =
                        MapNotify::new(subscription.nonce, records).sign(&subscription.key);
                    self.outbox.push_back((subscription.addresses[0], farewell));
                    self.subscriptions.remove(id);
                    continue;
                }
                State::Current | State::Ended => {
                    self.subscriptions.remove(id);
                    continue;
                }
            };
            if !self.reply_limit.allow(now, subscription.address(tries).ip()) {
                self.subscriptions.deadlines.set(id, now + THROTTLE);
                continue;
            }
            let nonce =
                subscription.nonce.saturating_add((subscription.state == State::Behind).into());
            self.subscriptions.set_nonce(id, nonce);
            let withdrawal = || vec![negative(id.0, NegativeAction::NoAction, Duration::ZERO)];
            self.notify(now, id, tries, self.snapshot(id).unwrap_or_else(withdrawal));
        }
    }

    fn notify(&mut self, now: Instant, id: Id, tries: usize, records: Vec<Record>) {
        let Some(subscription) = self.subscriptions.get(id) else { return };
        subscription.state = State::Sent(tries + 1);
        subscription.lifetime = records[0].mapping.ttl.min(MAX_LIFETIME);
        self.outbox.push_back((
            subscription.address(tries),
            MapNotify::new(subscription.nonce, records).sign(&subscription.key),
        ));
        self.subscriptions.deadlines.set(id, now + Duration::from_secs(RETRIES[tries]));
    }

    /// The records for a subscribed prefix and all inside it. `None` if it has lost its mapping, or
    /// they do not fit or are not the server's to give: then the subscriber must ask afresh.
    fn snapshot(&self, (eid, xtr): Id) -> Option<Vec<Record>> {
        let (subscription, served) =
            (self.subscriptions.all.get(&eid)?.get(&xtr)?, &self.registry.served);
        let mut cover = match served.cover(eid) {
            _ if self.registry.by_source.overlaps(eid) => return None,
            Some((_, cover)) => cover.record()?,
            None if subscription.is_negative => {
                Record { mapping: self.sites.negative(eid.first(), eid), authoritative: false }
            }
            None => return None,
        };
        cover.mapping.eid = eid;
        let inner =
            served.inside(eid).filter(|&(inner, _)| inner != eid).map(|(_, inner)| inner.record());
        let gone = subscription
            .withdrawn
            .iter()
            .map(|&gone| Some(negative(gone, NegativeAction::NoAction, Duration::ZERO)));
        let (mut room, mut records) =
            (room(subscription.addresses[0]).saturating_sub(cover.size()), vec![cover]);
        for record in inner.chain(gone) {
            room = room.checked_sub(record.as_ref()?.size())?;
            records.extend(record);
        }
        Some(records)
    }

    /// Drops the subscriptions that the configuration no longer allows, and gives the rest its keys.
    pub(crate) fn review_subscribers(&mut self) {
        let mut barred = Vec::new();
        for (&eid, all) in self.subscriptions.all.iter_mut() {
            for (&xtr, subscription) in all {
                match self.subscribers.find(subscription.addresses[0].ip(), Some(xtr)) {
                    Some(subscriber) => subscription.key = subscriber.key.clone(),
                    None => barred.push((eid, xtr)),
                }
            }
        }
        barred.into_iter().for_each(|id| self.subscriptions.remove(id));
    }
}

fn is_within(subscriber: &Subscriber, address: SocketAddr) -> bool {
    subscriber.rlocs.iter().any(|rlocs| rlocs.contains(&address.ip()))
}

fn room(subscriber: SocketAddr) -> usize {
    control::size_limit(subscriber.ip()) - MapNotify::OVERHEAD
}

fn negative(eid: EidPrefix, action: NegativeAction, ttl: Duration) -> Record {
    Record { mapping: Mapping::negative(eid, action, ttl), authoritative: false }
}
