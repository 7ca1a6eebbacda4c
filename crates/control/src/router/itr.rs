//! What an ITR or RTR does to fill its Map-Cache and to keep it true.

use std::time::Instant;

use locus_forward::punt::Arrival;
use locus_forward::{Buffer, DropReason, Scope};
use locus_wire::control::{Ecm, MapReply, MapRequest, PORT, Record, UNREGISTERED_TTL};
use locus_wire::{EidPrefix, NegativeAction};

use super::Control;
use crate::cache;
use crate::holding::{HOLD_TIME, Missed};
use crate::requests::{Question, Reason};

impl Control {
    /// Keeps a packet that missed the Map-Cache, and asks for the address that it missed.
    pub(super) fn miss(&mut self, now: Instant, packet: Missed, host: EidPrefix) {
        let cache = self.caches.of(host);
        // The mapping may have come while the packet was in the worker's queue.
        if cache.decides(packet.source, host) {
            return self.resume(packet);
        }
        let from = match self.requests.is_wanted(host) {
            true => Some(now),
            false if self.requests.has_room() => cache.next_trigger(now, host, HOLD_TIME),
            false => None,
        };
        if let Some(from) = from {
            let reason = Reason::Miss(EidPrefix::host(host.instance, packet.source));
            self.requests.want(now, host, reason, from, now + HOLD_TIME);
        }
        let refused =
            if from.is_some() { self.holding.hold(now, host, packet) } else { Some(packet) };
        refused.inspect(|packet| self.give_up(packet, DropReason::MissOverflow));
    }

    /// Puts a packet through the pipeline again, from the start.
    fn resume(&mut self, Missed { frame, arrival, is_own, .. }: Missed) {
        if is_own {
            return self.originate(arrival.scope, frame.bytes().into());
        }
        let arrival = arrival.outer_at.map_or(arrival, |at| Arrival {
            scope: Scope::Underlay,
            at,
            outer_at: None,
            ..arrival
        });
        self.forwarder.resume(arrival, frame, &self.counters, &mut self.outbox);
    }

    pub(super) fn ask(&mut self, Question { eid, reason, nonce, resolver, subscribes }: Question) {
        let mut request = MapRequest::new(nonce, eid, self.itr_rlocs(resolver));
        request.source_eid = if let Reason::Miss(source) = reason { Some(source) } else { None };
        if self.source_lookups || eid.is_group() {
            // A Map-Server tells of a group's receivers for as long as it is asked for one of our hosts.
            let any = eid.widened(0);
            let own = self.database.first_inside(any).filter(|_| eid.is_group());
            let source = request.source_eid.or(own.map(|own| own.mapping.eid.first()));
            request.queries[0].source = Some(source.unwrap_or(any).prefix);
        }
        request.is_smr_invoked = reason == Reason::Smr;
        request.queries[0].subscribe = subscribes;
        request.xtr_id = subscribes.then_some(self.subscriber.id);
        self.send_message(resolver, &Ecm { reply_port: PORT, request }.to_bytes());
    }

    pub(super) fn receive_reply(
        &mut self,
        now: Instant,
        reply: MapReply,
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
        if subscribed && !self.subscriber.trusts_plain_replies {
            // The next try has a random nonce.
            self.requests.credit_resolver(now, asked);
            return Err(DropReason::Unauthenticated);
        }
        let locators = reply.records.iter().flat_map(|record| &record.mapping.locators);
        let senders: Vec<_> = locators
            .filter(|locator| locator.is_local)
            .filter_map(|locator| locator.target.etr())
            .collect();
        self.accept_answer(now, asked, reply.records)?;
        senders.into_iter().for_each(|rloc| self.note_offer(now, rloc, reply.echoes_nonces));
        Ok(())
    }

    /// Learns from the answer to a request, and returns the prefix that covers it all.
    pub(super) fn accept_answer(
        &mut self,
        now: Instant,
        asked: EidPrefix,
        mut records: Vec<Record>,
    ) -> Result<EidPrefix, DropReason> {
        // A unicast prefix says nothing of the groups in it, unless one of them was asked for.
        let wider = records.iter_mut().filter(|it| {
            asked.is_group() && it.mapping.eid.covers(asked) && !it.mapping.eid.is_group()
        });
        wider.for_each(|record| record.mapping.eid = asked);
        Record::keep_relevant(&mut records, asked);
        let cover = records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping.eid;
        // The Map-Server may just have restarted, and the mapping still has its TTL.
        let (answer, cache) = (&records[0].mapping, self.caches.of(asked));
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
            self.caches.of(asked).forget(asked);
        }
        self.learn(now, records);
        self.requests
            .answered(now, asked, cover, |source, host| self.caches.of(host).decides(source, host));
        self.release(now, cover);
        Ok(cover)
    }

    pub(super) fn learn(&mut self, now: Instant, records: Vec<Record>) {
        let Some(cover) = records.first().map(|record| record.mapping.eid) else { return };
        let alike =
            records.into_iter().filter(|record| record.mapping.eid.is_group() == cover.is_group());
        let mappings = alike.map(|record| record.mapping.unmarked()).collect();
        self.caches
            .of(cover)
            .learn(now, mappings, &mut |rloc| self.tunnels.to(rloc, &mut self.routing));
    }

    /// Sends the packets that were waiting for what has been learned inside `cover`, and then makes
    /// room for it.
    pub(super) fn release(&mut self, now: Instant, cover: EidPrefix) {
        self.resume_decided(cover);
        self.caches.of(cover).trim(now);
        // The packets that caused an entry have kept it from eviction, but earn it no refresh.
        self.caches.of(cover).note_use(now, cover);
    }

    pub(super) fn resume_decided(&mut self, cover: EidPrefix) {
        for host in self.holding.hosts(cover).collect::<Vec<_>>() {
            let cache = self.caches.of(host);
            for packet in self.holding.take(host, |packet| cache.decides(packet.source, host)) {
                self.resume(packet);
            }
        }
    }

    /// Deployed routers put the changed EID in the source field. Others may put it in the record.
    pub(super) fn receive_smr(&mut self, now: Instant, smr: &MapRequest) -> Result<(), DropReason> {
        let changed = smr.source_eid.or(smr.queries.first().map(|query| query.eid));
        changed
            .is_some_and(|changed| self.caches.of(changed).solicit(now, changed))
            .then_some(())
            .ok_or(DropReason::UnknownEid)
    }

    pub(super) fn carry_out_for_cache(&mut self, now: Instant, action: cache::Action) {
        match action {
            cache::Action::Ask(eid, reason, from, until) => {
                self.requests.want(now, eid, reason, from, until)
            }
            cache::Action::Keep(compiled, eid) => {
                let needs = &compiled.needs;
                if let Some(prober) = &mut self.prober {
                    needs.probed.iter().for_each(|&(rloc, subject)| {
                        prober.watch(now, rloc, subject.unwrap_or(eid), &mut self.nonces)
                    });
                }
                needs
                    .paths
                    .iter()
                    .for_each(|(path, subject)| self.paths.watch(path, subject.unwrap_or(eid)));
                needs.groups.iter().for_each(|&group| self.delivery.join(now, group, false));
            }
            cache::Action::Release(compiled, eid) => {
                let needs = &compiled.needs;
                if let Some(prober) = &mut self.prober {
                    needs
                        .probed
                        .iter()
                        .for_each(|&(rloc, subject)| prober.unwatch(rloc, subject.unwrap_or(eid)));
                }
                needs
                    .paths
                    .iter()
                    .for_each(|(path, subject)| self.paths.unwatch(path, subject.unwrap_or(eid)));
                needs.groups.iter().for_each(|&group| self.delivery.leave(now, group));
            }
            cache::Action::Republish(key @ (eid, _)) => {
                let tunnel_to = &mut |rloc| self.tunnels.to(rloc, &mut self.routing);
                self.caches.of(eid).republish(now, key, None, tunnel_to);
                self.resume_decided(eid);
            }
        }
    }
}
