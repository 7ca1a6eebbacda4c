//! Learning from the answers to Map-Requests.

use std::time::Instant;

use locus_forward::DropReason;
use locus_wire::control::{MapReply, Record, UNREGISTERED_TTL};
use locus_wire::{EidPrefix, NegativeAction};

use super::{Event, MapCache};
use crate::context::Context;

impl MapCache {
    pub(crate) fn receive_reply(
        &mut self,
        now: Instant,
        reply: MapReply,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let (asked, subscribed) =
            self.requests.asked(reply.nonce).ok_or(DropReason::UnsolicitedAnswer)?;
        let refuses = |record: &Record| {
            matches!(
                record.mapping.action,
                NegativeAction::PolicyDenied | NegativeAction::AuthFailure
            )
        };
        if subscribed && reply.records.iter().any(refuses) {
            tracing::warn!(eid = %asked, "the Map-Server refuses a subscription; asking without for a while");
            self.requests.refused(now, asked);
            return Ok(());
        }
        if subscribed && !self.subscriber.trusts_plain_replies() {
            // The next try has a random nonce.
            self.requests.credit_resolver(now, asked);
            return Err(DropReason::Unauthenticated);
        }
        let locators = reply.records.iter().flat_map(|record| &record.mapping.locators);
        let senders: Vec<_> = locators
            .filter(|locator| locator.is_local)
            .filter_map(|locator| locator.target.etr())
            .collect();
        self.accept_answer(now, asked, reply.records, cx)?;
        let echoes_nonces = reply.echoes_nonces;
        self.events
            .extend(senders.into_iter().map(|rloc| Event::EtrAnswered { rloc, echoes_nonces }));
        Ok(())
    }

    /// Learns from the answer to a request, and returns the prefix that covers it all.
    pub(super) fn accept_answer(
        &mut self,
        now: Instant,
        asked: EidPrefix,
        mut records: Vec<Record>,
        cx: &mut Context,
    ) -> Result<EidPrefix, DropReason> {
        // A unicast prefix says nothing of the groups in it, unless one of them was asked for.
        let wider = records.iter_mut().filter(|it| {
            asked.is_group() && it.mapping.eid.covers(asked) && !it.mapping.eid.is_group()
        });
        wider.for_each(|record| record.mapping.eid = asked);
        Record::keep_relevant(&mut records, asked);
        let cover = records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping.eid;
        // The Map-Server may just have restarted, and the mapping still has its TTL.
        let (answer, cache) = (&records[0].mapping, self.caches.of_mut(asked));
        if answer.locators.is_empty()
            && cache.mapping(now, asked).is_some_and(|it| !it.locators.is_empty())
        {
            if self.requests.is_renewing(asked) {
                self.requests.answered(now, asked, asked, |_, _| false);
                return Ok(cover);
            }
            let is_unregistered =
                answer.action == NegativeAction::Native && answer.ttl == UNREGISTERED_TTL;
            if is_unregistered && cache.expire_by(asked, now + UNREGISTERED_TTL) {
                // The request stays open, and so is repeated.
                self.requests.credit_resolver(now, asked);
                return Ok(cover);
            }
        }
        if !cover.covers(asked) {
            // A cached prefix has been split, and this is only its first part.
            self.caches.of_mut(asked).forget(asked);
        }
        self.learn(now, records, cx);
        self.requests
            .answered(now, asked, cover, |source, host| self.caches.of(host).decides(source, host));
        self.finish_learning(now, cover, cx);
        Ok(cover)
    }

    pub(super) fn learn(&mut self, now: Instant, records: Vec<Record>, cx: &mut Context) {
        let Some(cover) = records.first().map(|record| record.mapping.eid) else { return };
        let alike =
            records.into_iter().filter(|record| record.mapping.eid.is_group() == cover.is_group());
        let mappings = alike.map(|record| record.mapping.unmarked()).collect();
        self.caches.of_mut(cover).learn(now, mappings, &mut cx.ip);
    }

    /// Sends the packets that were waiting for what has been learned inside `cover`, and then makes
    /// room for it.
    pub(super) fn finish_learning(&mut self, now: Instant, cover: EidPrefix, cx: &mut Context) {
        self.release_held(cover, cx);
        let cache = self.caches.of_mut(cover);
        cache.trim(now);
        // The packets that caused an entry have kept it from eviction, but earn it no refresh.
        cache.note_use(now, cover);
    }
}
