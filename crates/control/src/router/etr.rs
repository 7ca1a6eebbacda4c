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

/// Probes have limits of their own, so that no flood of requests makes a locator look dead.
pub(super) struct ReplyLimits {
    pub(super) requests: KeyedRateLimit,
    all_requests: RateLimit,
    /// For probes that come from their ITR-RLOC, and for those that only name it.
    probes: [KeyedRateLimit; 2],
}

impl ReplyLimits {
    pub(super) fn new(per_rloc: u32) -> Self {
        let second_of = |rate| RateLimit::per_second(rate, rate);
        Self {
            requests: KeyedRateLimit::new(second_of(per_rloc)),
            all_requests: second_of(REPLIES_PER_SECOND_IN_ALL),
            probes: [(); 2].map(|()| KeyedRateLimit::new(second_of(PROBE_REPLIES_PER_SECOND))),
        }
    }

    fn allow(&mut self, now: Instant, sender: IpAddr, rloc: IpAddr, is_probe: bool) -> bool {
        if is_probe {
            self.probes[usize::from(sender != rloc)].allow(now, rloc)
        } else {
            self.requests.allow(now, rloc) && self.all_requests.allow(now)
        }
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
        if !self.reply_limits.allow(now, sender.ip(), itr, request.is_probe) {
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
