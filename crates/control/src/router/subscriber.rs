//! Map-Notifies that acknowledge nothing: publish/subscribe (RFC 9437), and announcements.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use locus_config::Config;
use locus_forward::DropReason;
use locus_wire::control::{Ecm, Key, MapNotify, MapRequest, PORT, Record, XtrId};
use locus_wire::{Age, EidPrefix, Mapping, NegativeAction, Rloc};

use super::Control;
use crate::holding::HOLD_TIME;
use crate::nonces::RANDOM_BITS;
use crate::requests::Reason;

/// How many unsubscriptions are remembered, so that their confirmations are known as such.
const FAREWELLS: usize = 256;

pub(super) struct Subscriber {
    pub(super) id: XtrId,
    /// Whether a Map-Reply may answer a subscription, whose rising nonce is easier to guess.
    pub(super) trusts_plain_replies: bool,
    pub(super) key: Option<Key>,
    farewells: VecDeque<u64>,
}

impl Subscriber {
    /// A router without an xTR-ID goes by its first RLOC.
    pub(super) fn new(config: &Config, own_rlocs: &[Rloc]) -> Self {
        let bits = own_rlocs.first().map_or(0, |rloc| match rloc.0 {
            std::net::IpAddr::V4(address) => address.to_ipv6_mapped().to_bits(),
            std::net::IpAddr::V6(address) => address.to_bits(),
        });
        Self {
            id: config.mapping_system.xtr_id.unwrap_or(XtrId { xtr: bits, site: 0 }),
            trusts_plain_replies: config.trusted_underlay,
            key: config.mapping_system.subscribe.clone(),
            farewells: VecDeque::new(),
        }
    }
}

impl Control {
    /// Takes a Map-Notify that acknowledges no registration.
    pub(super) fn receive_publication(
        &mut self,
        now: Instant,
        notify: MapNotify,
        bytes: &[u8],
        sender: SocketAddr,
    ) -> Result<(), DropReason> {
        let is_announcement = notify.nonce < MapNotify::ANNOUNCEMENTS;
        let site_keys = self
            .group_registration
            .servers
            .iter()
            .map(|server| &server.key)
            .filter(|_| is_announcement);
        let mut keys = self.subscriber.key.iter().chain(site_keys).peekable();
        keys.peek().ok_or(DropReason::UnsolicitedAnswer)?;
        let ack = notify
            .sign_ack(&keys.find_map(|key| key.verify(bytes)).ok_or(DropReason::Unauthenticated)?);
        if self.subscriber.farewells.contains(&notify.nonce) {
            return Ok(());
        }
        match self.requests.asked(notify.nonce) {
            Some((asked, _)) => {
                let cover = self.accept_answer(now, asked, notify.records)?;
                self.caches.of(cover).set_subscription(cover, notify.nonce);
            }
            None if is_announcement => self.take_announcement(now, notify.records)?,
            None => self.apply_change(now, notify, sender)?,
        }
        if let Some(source) = self.routing.source_toward(sender.ip()) {
            self.send_message_from(source, sender, &ack);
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
    ) -> Result<(), DropReason> {
        records.sort_by_key(|record| record.mapping.key());
        let &Mapping { eid, version, .. } =
            &records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping;
        let cached = self.caches.of(eid).mapping(now, eid).filter(|cached| cached.eid == eid);
        let is_old =
            cached.is_some_and(|cached| version.compared_to(cached.version) == Some(Age::Older));
        if self.subscriber.trusts_plain_replies && !is_old {
            records.retain(|record| eid.covers(record.mapping.eid));
            self.learn(now, records);
            self.release(now, eid);
        }
        self.requests.want(now, eid, Reason::Smr, now, now + HOLD_TIME);
        Ok(())
    }

    fn apply_change(
        &mut self,
        now: Instant,
        MapNotify { nonce, mut records, .. }: MapNotify,
        sender: SocketAddr,
    ) -> Result<(), DropReason> {
        records.sort_by_key(|record| record.mapping.key());
        let first = &records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping;
        let subscriptions: Vec<_> = self.caches.unicast.subscriptions(first.eid).collect();
        if subscriptions.is_empty() {
            self.unsubscribe(now, first.eid, sender);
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
            self.caches.unicast.forget(subscribed);
        } else if nonce > last {
            records.retain(|record| subscribed.covers(record.mapping.eid));
            self.caches.unicast.set_subscription(subscribed, nonce);
            self.learn(now, records);
            self.release(now, subscribed);
        }
        Ok(())
    }

    /// Ends a subscription to a prefix that is no longer cached.
    fn unsubscribe(&mut self, now: Instant, eid: EidPrefix, server: SocketAddr) {
        // A replayed Map-Notify must not cancel what a request on its way is setting up.
        if self.requests.is_wanted_inside(eid) || !self.reply_limits.allow_ack(now, server.ip()) {
            return;
        }
        let mut request = MapRequest {
            xtr_id: Some(self.subscriber.id),
            ..MapRequest::new(self.nonces.rising(now), eid, Vec::new())
        };
        request.queries[0].subscribe = true;
        self.subscriber.farewells.push_front(request.nonce);
        self.subscriber.farewells.truncate(FAREWELLS);
        self.send_message(server.ip(), &Ecm { reply_port: PORT, request }.to_bytes());
    }
}
