//! Learning from the answers to Map-Requests.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Instant;

use locus_forward::DropReason;
use locus_wire::control::{MapReply, Record, UNREGISTERED_TTL};
use locus_wire::{EidPrefix, NegativeAction};

use super::requests::Reason;
use super::{Event, MapCache};
use crate::context::Context;

/// The latest requests that have been answered, and by whom. A Map-Server may pass a request to two ETRs
/// of a site, and the slower one's answer is then no fault.
#[derive(Default)]
pub(super) struct Answered(VecDeque<(u64, IpAddr)>);

impl Answered {
    const REMEMBERED: usize = 256;

    fn note(&mut self, nonce: u64, sender: IpAddr) {
        self.0.push_front((nonce, sender));
        self.0.truncate(Self::REMEMBERED);
    }

    fn take_second(&mut self, nonce: u64, sender: IpAddr) -> Result<(), DropReason> {
        let at = self.0.iter().position(|&(other, first)| other == nonce && first != sender);
        at.and_then(|at| self.0.remove(at)).map(drop).ok_or(DropReason::UnsolicitedAnswer)
    }
}

impl MapCache {
    pub(crate) fn receive_reply(
        &mut self,
        now: Instant,
        reply: MapReply,
        sender: IpAddr,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let Some((asked, subscribed)) = self.requests.asked(reply.nonce) else {
            return self.answered.take_second(reply.nonce, sender);
        };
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
        self.answered.note(reply.nonce, sender);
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
        if let Some(bound) = self.caches.of(asked).resolved_cover(asked) {
            narrow(&mut records, bound);
        }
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
            if is_unregistered && cache.outlast_denial(now, asked) {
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
        let unasked = self.held.hosts(cover).filter(|&it| !self.requests.is_wanted(it));
        for host in BTreeSet::from_iter(unasked.chain([asked])) {
            self.ask_for_held(now, host, cx);
        }
        Ok(cover)
    }

    /// An answer may settle nothing, or nothing for some sources. Packets that still wait are asked for.
    fn ask_for_held(&mut self, now: Instant, host: EidPrefix, cx: &mut Context) {
        let Some((source, until)) = self.held.waiting(host) else { return };
        match self.caches.of_mut(host).next_trigger(now, host, until - now) {
            Some(from) => {
                let reason = Reason::Miss(EidPrefix::host(host.instance, source));
                self.requests.want(now, host, reason, from, until)
            }
            None => {
                let packets = self.held.take(host, |_| true);
                packets.iter().for_each(|it| cx.ip.give_up(it, DropReason::MapCacheMiss))
            }
        }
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

/// Cuts an answer, widest record first, down to what it says about the addresses of `bound`.
fn narrow(records: &mut Vec<Record>, bound: EidPrefix) {
    records.retain(|record| record.mapping.eid.covers(bound) || bound.covers(record.mapping.eid));
    // For each source, the longest of the records around it is the one that holds there.
    records.reverse();
    let around = records.iter_mut().filter(|record| record.mapping.eid.covers(bound));
    around.for_each(|record| record.mapping.eid = bound);
    records.sort_by_key(|record| record.mapping.key());
    records.dedup_by_key(|record| record.mapping.key());
}
