//! What an ETR says about its site, and how any router answers probes.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use locus_forward::DropReason;
use locus_timing::{KeyedRateLimit, RateLimit};
use locus_wire::control::{self, MapReply, MapRequest, Record};
use locus_wire::{EidPrefix, Locator, Mapping, NegativeAction, Rloc, Target};

use super::Control;
use super::messages::Envelope;
use crate::solicitation::Smr;

/// Lets one peer probe ten of our RLOCs at the shortest interval.
const PROBE_REPLIES_PER_SECOND: u32 = 250;
const REPLIES_PER_SECOND_IN_ALL: u32 = 100_000;

/// Who waits for an answer. Each has limits of its own, so that no flood makes a locator look dead.
#[derive(Clone, Copy)]
enum Asker {
    Requester,
    /// A probe that only names its ITR-RLOC.
    Stranger,
    /// One that comes from there.
    Prober,
    /// The same, for an RLOC that this router probes too.
    Peer,
}

/// For each kind of asker, a limit for each RLOC and one for all.
pub(super) struct ReplyLimits([(KeyedRateLimit, RateLimit); 4]);

impl ReplyLimits {
    pub(super) fn new(per_rloc: u32) -> Self {
        let second_of = |rate| RateLimit::per_second(rate, rate);
        let limits =
            |rate| (KeyedRateLimit::new(second_of(rate)), second_of(REPLIES_PER_SECOND_IN_ALL));
        let mut rates = [PROBE_REPLIES_PER_SECOND; _];
        rates[Asker::Requester as usize] = per_rloc;
        Self(rates.map(limits))
    }

    /// Counts an answer that is as long as so many packets, if it is allowed.
    fn allow(&mut self, now: Instant, asker: Asker, rloc: IpAddr, packets: u32) -> bool {
        let (each, all) = &mut self.0[asker as usize];
        let is_allowed = each.allow(now, rloc) && all.allow(now);
        if is_allowed && packets > 1 {
            [each.of(rloc), all].into_iter().for_each(|limit| limit.charge(now, packets - 1));
        }
        is_allowed
    }

    /// The same for the Map-Notify-Ack that goes to a Map-Server.
    pub(super) fn allow_ack(&mut self, now: Instant, server: IpAddr) -> bool {
        self.0[Asker::Requester as usize].0.allow(now, server)
    }
}

impl Control {
    /// Answers a Map-Request or a probe, at one of its ITR-RLOCs.
    pub(super) fn answer(
        &mut self,
        now: Instant,
        request: &MapRequest,
        Envelope { sender, own }: Envelope,
    ) -> Result<(), DropReason> {
        let reachable = request
            .itr_rlocs
            .iter()
            .filter_map(|rloc| Some((self.routing.source_toward(rloc.0)?, rloc.0)));
        let (facing, itr) = reachable
            .min_by_key(|(_, itr)| itr.is_ipv4() != own.is_ipv4())
            .ok_or(DropReason::NoRoute)?;
        let mut room = control::size_limit(itr) - MapReply::OVERHEAD;
        let mut records = Vec::new();
        for query in &request.queries {
            let answer = match request.is_probe {
                true => self.probed_record(now, query.eid, Rloc(own)).map(|record| vec![record]),
                false => self.database.answer(query.eid, room).filter(|_| self.forwarder.roles.etr),
            };
            let size: usize = answer.iter().flatten().map(Record::size).sum();
            if size > room && !records.is_empty() {
                break;
            }
            room = room.saturating_sub(size);
            records.extend(answer.into_iter().flatten());
        }
        if records.is_empty() {
            return Err(DropReason::UnknownEid);
        }
        if request.dont_reply {
            return Ok(());
        }
        let asker = match self.prober.as_ref().and_then(|prober| prober.status(Rloc(itr))) {
            _ if !request.is_probe => Asker::Requester,
            _ if sender.ip() != itr => Asker::Stranger,
            None => Asker::Prober,
            Some(_) => Asker::Peer,
        };
        let packets = control::packets_for(records.iter().map(Record::size).sum(), itr);
        if !self.reply_limits.allow(now, asker, itr, packets) {
            return Err(DropReason::ReplyLimit);
        }
        // Some peers tell by the source which locator has answered.
        let source = if request.is_probe && own.is_ipv4() == itr.is_ipv4() { own } else { facing };
        let (is_probe, echoes_nonces) = (request.is_probe, self.forwarder.trust.echoes);
        let probed = request.queries.first().filter(|_| is_probe);
        let paths = probed
            .map(|query| self.report_paths(now, (query.eid, Rloc(itr)), room))
            .unwrap_or_default();
        let (nonce, trails_sources) = (request.nonce, !request.is_by_source());
        let reply = MapReply { nonce, is_probe, echoes_nonces, records, trails_sources, paths };
        self.send_message_from(source, (itr, sender.port()).into(), &reply.to_bytes());
        Ok(())
    }

    /// The record for the prefix that a probe of `own` names. An RTR states the cached paths that it is
    /// on, by which some peers know the probed locator, or else names just itself, as a proxy does.
    fn probed_record(&self, now: Instant, eid: EidPrefix, own: Rloc) -> Option<Record> {
        let roles = self.forwarder.roles;
        let is_on = |locator: &Locator| locator.target.visits(own);
        let of_rtr = || {
            let cached = self
                .caches
                .unicast
                .mapping(now, eid)
                .filter(|cached| cached.locators.iter().any(is_on));
            let mapping = cached.unwrap_or_else(|| Mapping {
                locators: vec![Locator { is_local: true, ..Target::Rloc(own).into() }],
                ..Mapping::negative(eid, NegativeAction::NoAction, Duration::from_mins(1))
            });
            // The RTRs of a recursive tunnel know an ETR by its RLOC alone.
            let is_named = self.database.is_own(Rloc(eid.prefix.addr()));
            (roles.rtr || roles.pitr || roles.petr || is_named)
                .then_some(Record { mapping, authoritative: true })
        };
        // A peer's static mapping may be wider than any of ours.
        let of_etr = self.database.record(eid).or_else(|| self.database.first_inside(eid));
        let mut record = of_etr.filter(|_| roles.etr).or_else(of_rtr)?;
        if record.mapping.eid.covers(eid) {
            record.mapping.eid = eid;
        }
        if let Some(probed) = record.mapping.locators.iter_mut().find(|locator| is_on(locator)) {
            probed.is_probed = true;
        }
        Some(record)
    }

    /// As deployed routers want it: the changed EID as the source, and one of the receiver's as the record.
    pub(super) fn solicit_request(&mut self, Smr { peer, theirs, changed }: Smr) {
        self.smrs_sent += 1;
        let request = MapRequest::new(self.nonces.random(), theirs, self.itr_rlocs(peer.0));
        let smr = MapRequest {
            is_smr: true,
            dont_reply: true,
            source_eid: Some(changed.first()),
            ..request
        };
        self.send_message(peer.0, &smr.to_bytes());
    }
}
