//! Map-Notifies that acknowledge nothing: publish/subscribe (RFC 9437), and announcements.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use locus_config::Config;
use locus_forward::DropReason;
use locus_timing::{KeyedRateLimit, RateLimit};
use locus_wire::control::{Ecm, Key, MapNotify, MapRequest, PORT, Record, XtrId};
use locus_wire::{Age, EidPrefix, Mapping, NegativeAction, Rloc};

use super::MapCache;
use super::held_packets::HOLD_TIME;
use super::requests::Reason;
use crate::context::Context;
use crate::nonces::RANDOM_BITS;
use crate::site;

/// How many unsubscriptions are remembered, so that their confirmations are known as such.
const MAX_UNSUBSCRIPTIONS: usize = 256;

pub(super) struct Subscriber {
    id: XtrId,
    trusts_plain_replies: bool,
    key: Option<Key>,
    /// Those that the site registers with, which sign announcements.
    site_keys: Vec<Key>,
    /// The nonces of the latest.
    unsubscriptions: VecDeque<u64>,
    /// For each Map-Server, since a replayed Map-Notify can cause one.
    unsubscription_limit: KeyedRateLimit,
}

impl Subscriber {
    pub(super) fn new(config: &Config, identity: Option<Rloc>) -> Self {
        let mut subscriber = Self {
            id: site::xtr_id(config, identity),
            trusts_plain_replies: config.trusted_underlay,
            key: None,
            site_keys: Vec::new(),
            unsubscriptions: VecDeque::new(),
            unsubscription_limit: KeyedRateLimit::new(RateLimit::per_second(1, 1)),
        };
        subscriber.configure(config);
        subscriber
    }

    pub(super) fn configure(&mut self, config: &Config) {
        let rate = config.mapping_system.reply_rate;
        self.key.clone_from(&config.mapping_system.subscribe);
        self.site_keys = site::map_servers(config).iter().map(|it| it.key.clone()).collect();
        self.unsubscription_limit = KeyedRateLimit::new(RateLimit::per_second(rate, rate));
    }

    /// Whether a Map-Reply may answer a subscription, whose rising nonce is easier to guess.
    pub(super) fn trusts_plain_replies(&self) -> bool {
        self.trusts_plain_replies
    }

    /// Makes a Map-Request a subscription.
    pub(super) fn mark(&self, request: &mut MapRequest) {
        request.xtr_id = Some(self.id);
        request.queries.iter_mut().for_each(|query| query.subscribe = true);
    }

    /// The Map-Notify-Ack for a Map-Notify, if that is authentic.
    fn acknowledge(&self, notify: &MapNotify, bytes: &[u8]) -> Result<Vec<u8>, DropReason> {
        let site_keys = self.site_keys.iter().filter(|_| is_announcement(notify));
        let mut keys = self.key.iter().chain(site_keys).peekable();
        keys.peek().ok_or(DropReason::UnsolicitedAnswer)?;
        let key = keys.find_map(|key| key.verify(bytes)).ok_or(DropReason::Unauthenticated)?;
        notify.ack(bytes, &key).map_err(|_| DropReason::BadControlMessage)
    }

    /// Ends the subscription to a prefix.
    fn unsubscribe(&mut self, now: Instant, eid: EidPrefix, server: SocketAddr, cx: &mut Context) {
        if self.unsubscription_limit.allow(now, server.ip()) {
            let mut request = MapRequest::new(cx.nonces.rising(now), eid, Vec::new());
            self.mark(&mut request);
            self.unsubscriptions.push_front(request.nonce);
            self.unsubscriptions.truncate(MAX_UNSUBSCRIPTIONS);
            cx.ip.send_message(server.ip(), &Ecm { reply_port: PORT, request }.to_bytes());
        }
    }
}

fn is_announcement(notify: &MapNotify) -> bool {
    notify.nonce < MapNotify::ANNOUNCEMENTS
}

impl MapCache {
    /// Takes a Map-Notify that acknowledges no registration.
    pub(crate) fn receive_notify(
        &mut self,
        now: Instant,
        notify: MapNotify,
        bytes: &[u8],
        sender: SocketAddr,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let ack = self.subscriber.acknowledge(&notify, bytes)?;
        if self.subscriber.unsubscriptions.contains(&notify.nonce) {
            return Ok(());
        }
        match self.requests.asked(notify.nonce) {
            Some((asked, _)) => {
                let cover = self.accept_answer(now, asked, notify.records, cx)?;
                self.caches.of_mut(cover).set_subscription(cover, notify.nonce);
            }
            None if is_announcement(&notify) => self.take_announcement(now, notify.records, cx)?,
            None => self.apply_change(now, notify, sender, cx)?,
        }
        if let Some(source) = cx.ip.routing().source_toward(sender.ip()) {
            cx.ip.send_message_from(source, sender, &ack);
        }
        Ok(())
    }

    /// The Map-Server tells of a path that this router is or was on (LISP-TE section 5.1), or of the
    /// receivers of its site's multicast (RFC 8378 section 5.3). That may be a replay, so the mapping is
    /// asked for as well, and serves meanwhile only on a trusted underlay.
    fn take_announcement(
        &mut self,
        now: Instant,
        mut records: Vec<Record>,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        records.sort_by_key(|record| record.mapping.key());
        let &Mapping { eid, version, .. } =
            &records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping;
        let cached = self.caches.of(eid).mapping(now, eid).filter(|cached| cached.eid == eid);
        let is_old =
            cached.is_some_and(|cached| version.compared_to(cached.version) == Some(Age::Older));
        if self.subscriber.trusts_plain_replies && !is_old {
            records.retain(|record| eid.covers(record.mapping.eid));
            self.learn(now, records, cx);
            self.finish_learning(now, eid, cx);
        }
        self.requests.want(now, eid, Reason::Smr, now, now + HOLD_TIME);
        Ok(())
    }

    fn apply_change(
        &mut self,
        now: Instant,
        MapNotify { nonce, mut records, .. }: MapNotify,
        sender: SocketAddr,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        records.sort_by_key(|record| record.mapping.key());
        let first = &records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping;
        let subscriptions: Vec<_> = self.caches.unicast().subscriptions(first.eid).collect();
        if subscriptions.is_empty() {
            // It is no longer cached. But a replay must not cancel what a request is just setting up.
            if !self.requests.is_wanted_inside(first.eid) {
                self.subscriber.unsubscribe(now, first.eid, sender, cx);
            }
            return Ok(());
        }
        // A nonce that is lower is a replay, and one that is far higher is another subscription's. For
        // the very same prefix, that is one which a second miss has put in the place of the first.
        let follows = |&(eid, last): &(EidPrefix, u64)| {
            nonce
                .checked_sub(last)
                .is_some_and(|ahead| eid == first.eid || ahead < 1 << RANDOM_BITS)
        };
        let (subscribed, last) =
            subscriptions.into_iter().find(follows).ok_or(DropReason::UnsolicitedAnswer)?;
        if first.action == NegativeAction::AuthFailure {
            // The server has given up on us. The next packet will subscribe afresh.
            self.caches.unicast_mut().forget(subscribed);
        } else if nonce > last {
            records.retain(|record| subscribed.covers(record.mapping.eid));
            self.caches.unicast_mut().set_subscription(subscribed, nonce);
            self.learn(now, records, cx);
            self.finish_learning(now, subscribed, cx);
        }
        Ok(())
    }
}
