//! The subscriber's side of publish/subscribe (RFC 9437).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Instant;

use locus_config::Config;
use locus_forward::DropReason;
use locus_wire::control::{Ecm, Key, MapNotify, MapRequest, PORT, XtrId};
use locus_wire::{EidPrefix, NegativeAction, Rloc};

use super::Control;
use crate::nonces::RANDOM_BITS;

/// How many unsubscriptions are remembered, so that their confirmations are known as such.
const FAREWELLS: usize = 256;

pub(super) struct Subscriber {
    pub(super) id: XtrId,
    /// Whether a Map-Reply may answer a subscription, whose rising nonce is easier to guess.
    pub(super) trusts_plain_replies: bool,
    key: Option<Key>,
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
        let key = self.subscriber.key.as_ref().ok_or(DropReason::UnsolicitedAnswer)?;
        let ack = notify.sign_ack(&key.verify(bytes).ok_or(DropReason::Unauthenticated)?);
        if self.subscriber.farewells.contains(&notify.nonce) {
            return Ok(());
        }
        match self.requests.asked(notify.nonce) {
            Some((asked, _)) => {
                let cover = self.accept_answer(now, asked, notify.records)?;
                self.cache.set_subscription(cover, notify.nonce);
            }
            None => self.apply_change(now, notify, sender)?,
        }
        if let Some(source) = self.routing.source_toward(sender.ip()) {
            self.send_message_from(source, sender, &ack);
        }
        Ok(())
    }

    fn apply_change(
        &mut self,
        now: Instant,
        MapNotify { nonce, mut records, .. }: MapNotify,
        sender: SocketAddr,
    ) -> Result<(), DropReason> {
        records.sort_by_key(|record| record.mapping.eid);
        let first = &records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping;
        let subscriptions: Vec<_> = self.cache.subscriptions(first.eid).collect();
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
            self.cache.forget(subscribed);
        } else if nonce > last {
            records.retain(|record| subscribed.covers(record.mapping.eid));
            self.cache.set_subscription(subscribed, nonce);
            self.learn(now, records);
            self.release(now, subscribed);
        }
        Ok(())
    }

    /// Ends a subscription to a prefix that is no longer cached.
    fn unsubscribe(&mut self, now: Instant, eid: EidPrefix, server: SocketAddr) {
        // A replayed Map-Notify must not cancel what a request on its way is setting up.
        if self.requests.is_wanted_inside(eid)
            || !self.reply_limits.requests.allow(now, server.ip())
        {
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
