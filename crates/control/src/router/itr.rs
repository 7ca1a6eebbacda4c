//! What an ITR or RTR does to fill its Map-Cache and to keep it true.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use locus_forward::punt::Arrival;
use locus_forward::{Buffer, DropReason, Scope};
use locus_wire::control::{Ecm, MapReply, MapRequest, PORT, Record};
use locus_wire::{EidPrefix, Family, NegativeAction, ip};

use super::Control;
use crate::holding::{HOLD_TIME, Missed};
use crate::requests::{Question, Reason};
use crate::tunnels::Test;
use crate::{cache, probing};

impl Control {
    /// Keeps a packet that missed the Map-Cache, and asks for the address that it missed.
    pub(super) fn miss(&mut self, now: Instant, packet: Missed, wanted: IpAddr) {
        let (instance, is_own) = (packet.arrival.scope.instance(), packet.is_own);
        let host = EidPrefix::host(instance, wanted);
        // The mapping may have come while the packet was in the worker's queue.
        if self.cache.decides(host) {
            return self.resume(packet);
        }
        let bytes = &packet.frame.bytes()[packet.arrival.at.into()..];
        let source = Ipv4Addr::parse(bytes).map(|header| header.source.into());
        let Ok(source) =
            source.or_else(|_| Ipv6Addr::parse(bytes).map(|header| IpAddr::from(header.source)))
        else {
            return self.count_loss(is_own, DropReason::MalformedIp);
        };
        let from = match self.requests.is_wanted(host) {
            true => Some(now),
            false if self.requests.has_room() => self.cache.next_trigger(now, host, HOLD_TIME),
            false => None,
        };
        if let Some(from) = from {
            self.requests.want(
                now,
                host,
                Reason::Miss(EidPrefix::host(instance, source)),
                from,
                now + HOLD_TIME,
            );
        }
        if from.is_none() || !self.holding.hold(now, host, packet) {
            self.count_loss(is_own, DropReason::MissOverflow);
        }
    }

    /// Puts a packet through the pipeline again, from the start.
    fn resume(&mut self, Missed { frame, arrival, is_own }: Missed) {
        if is_own {
            return self.originate(arrival.scope, frame.bytes().into());
        }
        let arrival = arrival.outer_at.map_or(arrival, |at| Arrival {
            scope: Scope::Underlay,
            at,
            outer_at: None,
            ..arrival
        });
        match ip::version(&frame.bytes()[arrival.at.into()..]) {
            Some(4) => self.forwarder.resume::<Ipv4Addr, _>(
                arrival,
                frame,
                &self.counters,
                &mut self.outbox,
            ),
            _ => self.forwarder.resume::<Ipv6Addr, _>(
                arrival,
                frame,
                &self.counters,
                &mut self.outbox,
            ),
        }
    }

    pub(super) fn ask(&mut self, Question { eid, reason, nonce, resolver, subscribes }: Question) {
        let mut request = MapRequest::new(nonce, eid, self.itr_rlocs(resolver));
        request.source_eid = if let Reason::Miss(source) = reason { Some(source) } else { None };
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
        records.retain(|record| record.mapping.source.is_none());
        Record::keep_relevant(&mut records, asked);
        let cover = records.first().ok_or(DropReason::IrrelevantAnswer)?.mapping.eid;
        if self.requests.is_renewing(asked)
            && records[0].mapping.locators.is_empty()
            && self.cache.mapping(now, asked).is_some_and(|cached| !cached.locators.is_empty())
        {
            // The Map-Server may just have restarted. The mapping still has its TTL.
            self.requests.answered(now, asked, asked, |_| false);
            return Ok(cover);
        }
        if !cover.covers(asked) {
            // A cached prefix has been split, and this is only its first part.
            self.cache.forget(asked);
        }
        self.learn(now, records);
        self.requests.answered(now, asked, cover, |host| self.cache.decides(host));
        self.release(now, cover);
        Ok(cover)
    }

    pub(super) fn learn(&mut self, now: Instant, records: Vec<Record>) {
        let mappings = records.into_iter().map(|record| record.mapping.unmarked()).collect();
        self.cache.learn(now, mappings, &mut |rloc| self.tunnels.to(rloc, &mut self.routing));
    }

    /// Sends the packets that were waiting for what has been learned inside `cover`, and then makes
    /// room for it.
    pub(super) fn release(&mut self, now: Instant, cover: EidPrefix) {
        let hosts: Vec<_> =
            self.holding.hosts(cover).filter(|&host| self.cache.decides(host)).collect();
        for host in hosts {
            while let Some(packet) = self.holding.pop(host) {
                self.resume(packet);
            }
        }
        self.cache.trim(now);
        // The packets that caused an entry have kept it from eviction, but earn it no refresh.
        self.cache.note_use(now, cover);
    }

    /// Deployed routers put the changed EID in the source field. Others may put it in the record.
    pub(super) fn receive_smr(&mut self, now: Instant, smr: &MapRequest) -> Result<(), DropReason> {
        let changed = smr.source_eid.or(smr.queries.first().map(|query| query.eid));
        changed
            .is_some_and(|changed| self.cache.solicit(now, changed))
            .then_some(())
            .ok_or(DropReason::UnknownEid)
    }

    /// An answer to a probe says only that the RLOC is alive. Mappings come from the mapping system.
    pub(super) fn receive_probe_reply(
        &mut self,
        now: Instant,
        reply: &MapReply,
    ) -> Result<(), DropReason> {
        let prober = self.prober.as_mut().ok_or(DropReason::UnsolicitedAnswer)?;
        let rloc = prober.outstanding(reply.nonce).ok_or(DropReason::UnsolicitedAnswer)?;
        // An RTR has authority over no mapping, and some say so with an empty record.
        let is_proper =
            |record: &Record| record.authoritative || record.mapping.locators.is_empty();
        if prober.requires_authority() && !reply.records.iter().all(is_proper) {
            return Err(DropReason::IrrelevantAnswer);
        }
        prober.answered(now, reply.nonce);
        self.note_offer(now, rloc, reply.echoes_nonces);
        Ok(())
    }

    pub(super) fn carry_out_for_cache(&mut self, now: Instant, action: cache::Action) {
        match (action, &mut self.prober) {
            (cache::Action::Ask(eid, reason, from, until), _) => {
                self.requests.want(now, eid, reason, from, until)
            }
            (cache::Action::Watch(rloc, eid), Some(prober)) => {
                prober.watch(now, rloc, eid, &mut self.nonces)
            }
            (cache::Action::Unwatch(rloc, eid), Some(prober)) => prober.unwatch(rloc, eid),
            (_, None) => {}
        }
    }

    pub(super) fn carry_out_for_prober(&mut self, now: Instant, action: probing::Action) {
        match action {
            probing::Action::Probe { rloc, eid, nonce } => {
                // Only the probed family, so that the answer proves the way that data takes.
                let itr_rlocs = self.itr_rlocs(rloc.0).into_iter().take(1).collect();
                self.send_message(
                    rloc.0,
                    &MapRequest { is_probe: true, ..MapRequest::new(nonce, eid, itr_rlocs) }
                        .to_bytes(),
                );
            }
            probing::Action::SetAlive(rloc, is_alive) => {
                if self.log_limit.allow(now) {
                    tracing::info!(%rloc, "{}", if is_alive { "locator is no longer down" } else { "locator is down" });
                }
                self.tunnels.set_alive(rloc, Test::Probes, is_alive, &mut self.routing);
            }
        }
    }
}
