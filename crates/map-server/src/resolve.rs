//! Map-Requests (RFC 9301 sections 8.3 and 8.4).

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use locus_wire::control::{self, Ecm, MapReply, MapRequest, PORT, Query, Record, UNREGISTERED_TTL};
use locus_wire::{EidPrefix, NegativeAction, ip};

use crate::look_up::Answer;
use crate::retries::Request;
use crate::{MapServer, Outcome};

/// A request, and whom it is from.
#[derive(Clone, Copy)]
pub(crate) struct Asker<'a> {
    pub(crate) ecm: &'a Ecm,
    pub(crate) sender: SocketAddr,
    /// A request without an ITR-RLOC can only end subscriptions.
    pub(crate) itr: Option<IpAddr>,
}

impl Asker<'_> {
    /// Where answers go.
    pub(crate) fn address(self) -> SocketAddr {
        SocketAddr::new(self.itr.unwrap_or(self.sender.ip()), self.ecm.reply_port)
    }
}

/// What the records of one request have led to so far.
#[derive(Default)]
pub(crate) struct Answers {
    /// Those of the one Map-Reply, and their size in bytes.
    records: Vec<Record>,
    size: usize,
    for_etrs: BTreeMap<IpAddr, Vec<Query>>,
    subscribed: Vec<EidPrefix>,
    has_sent: bool,
    is_deferred: bool,
}

impl Answers {
    fn room(&self, itr: IpAddr) -> usize {
        (control::size_limit(itr) - MapReply::OVERHEAD).saturating_sub(self.size)
    }

    /// The first answer always goes in the Map-Reply, and a later one if it fits in the same packet.
    pub(crate) fn add(&mut self, itr: IpAddr, records: Vec<Record>) {
        let size: usize = records.iter().map(Record::size).sum();
        if self.records.is_empty() || size <= self.room(itr) {
            self.size += size;
            self.records.extend(records);
        }
    }

    pub(crate) fn note_subscription(&mut self, eid: EidPrefix) {
        self.subscribed.push(eid);
    }

    /// Two records may lie in one prefix, and the second is then no replay.
    pub(crate) fn has_subscribed(&self, eid: EidPrefix) -> bool {
        self.subscribed.contains(&eid)
    }
}

impl MapServer {
    /// `original` is the ECM as it came, if it came as one.
    pub(crate) fn resolve(
        &mut self,
        now: Instant,
        sender: SocketAddr,
        ecm: &Ecm,
        original: Option<&[u8]>,
    ) -> Outcome {
        let request = &ecm.request;
        if request.is_probe || request.is_smr || request.dont_reply || request.queries.is_empty() {
            return Outcome::Ignored;
        }
        let asker @ Asker { itr, .. } = Asker { ecm, sender, itr: itr_of(request, sender) };
        if !self.reply_limit.allow(now, asker.address().ip()) {
            return Outcome::RateLimited;
        }
        if let (&[Query { eid, subscribe: false, .. }], Some(_)) = (&request.queries[..], itr)
            && let Some(record) = self.look_up_encoded(eid)
        {
            let reply = MapReply::of_one_record(request.nonce, record);
            self.outbox.push_back((asker.address(), reply));
            return Outcome::Answered;
        }
        let (mut answers, mut outcome) = (Answers::default(), Outcome::Ignored);
        for &query in &request.queries {
            let subscribed =
                query.subscribe.then(|| self.subscribe(now, asker, query, &mut answers));
            match (subscribed.flatten(), itr) {
                (Some(result), _) => outcome = result,
                (None, Some(itr)) => self.answer(now, asker, itr, query, &mut answers),
                (None, None) => {}
            }
        }
        for (etr, queries) in std::mem::take(&mut answers.for_etrs) {
            // Requests may name any ITR-RLOC, so the limit on that does not shield an ETR.
            if !self.may_send(now, asker, &mut answers) || !self.forwarding_limit.allow(now, etr) {
                if outcome != Outcome::Forwarded {
                    outcome = Outcome::RateLimited;
                }
                continue;
            }
            let bytes = match original.filter(|_| queries == request.queries) {
                Some(original) => original.into(),
                None => {
                    Ecm { request: MapRequest { queries, ..request.clone() }, ..*ecm }.to_bytes()
                }
            };
            self.outbox.push_back(((etr, PORT).into(), bytes));
            outcome = Outcome::Forwarded;
        }
        let outcome = match answers.records.first() {
            None if answers.is_deferred && outcome == Outcome::Ignored => return Outcome::Deferred,
            None => return outcome,
            Some(_) if outcome == Outcome::Refused => outcome,
            Some(first) if first.mapping.locators.is_empty() => Outcome::Negative,
            Some(_) => Outcome::Answered,
        };
        let (nonce, trails_sources) = (request.nonce, !request.is_by_source());
        let reply = MapReply { trails_sources, ..MapReply::new(nonce, answers.records) }.to_bytes();
        let to = asker.address();
        let unpaid = control::packets_for(reply.len(), to.ip()) - u32::from(!answers.has_sent);
        self.reply_limit.of(to.ip()).charge(now, unpaid);
        self.outbox.push_back((to, reply));
        outcome
    }

    /// Adds the answer to one record of a request.
    fn answer(
        &mut self,
        now: Instant,
        Asker { ecm, sender, .. }: Asker<'_>,
        itr: IpAddr,
        query: Query,
        answers: &mut Answers,
    ) {
        let source = query.source.filter(|source| source.prefix_len() != 0);
        if let Some(source) = source.filter(|_| query.eid.is_group()) {
            let source = EidPrefix::new(query.eid.instance, source);
            self.announcements.note_sender(now, query.eid, source);
        }
        let request = (itr, ecm.request.nonce, query.eid);
        if self.awaits_site(now, query.eid) && !self.registry.by_source.overlaps(query.eid) {
            // Silence makes the ITR try another resolver. If it comes back, it is to go on asking
            // (RFC 9301 section 8.3).
            if self.retries.is_retry(now, request) {
                let mut record = self.narrow_record(query.eid.first());
                record.mapping.action = NegativeAction::SendRequest;
                answers.add(itr, vec![record]);
            }
            answers.is_deferred = true;
            return;
        }
        // An ETR cannot answer to this machine's loopback, and one that is the sender would start a loop.
        let may_forward =
            |etr: IpAddr| etr != sender.ip() && (etr.is_loopback() || !itr.is_loopback());
        let room = answers.room(itr);
        match self.look_up(query.eid, room, may_forward) {
            answer if self.has_sources(query.eid, &answer) => {
                answers.add(itr, self.look_up_by_source((query.eid, query.source), room))
            }
            Answer::AskEtrs(first, second) => {
                let etrs = [first].into_iter().chain(second);
                match self.answer_retry(now, request, etrs.clone()) {
                    Some(record) => answers.add(itr, vec![record]),
                    None => {
                        etrs.for_each(|etr| answers.for_etrs.entry(etr).or_default().push(query))
                    }
                }
            }
            Answer::Records(records) => answers.add(itr, records),
        }
    }

    /// The server's own answer to a request that `etrs` have left unanswered. One of the mapping's
    /// locators may still work, and an ITR that gets no answer has to stop asking for half a minute.
    fn answer_retry(
        &mut self,
        now: Instant,
        request @ (.., asked): Request,
        etrs: impl Iterator<Item = IpAddr>,
    ) -> Option<Record> {
        let (cover, served) = self.registry.served.best_match(asked)?;
        let has_several = served.mapping.locators.len() > 1;
        let has_other_etrs = self.registry.of((cover, None)).len() > 1;
        if !self.retries.is_retry(now, request) {
            return None;
        }
        etrs.filter(|_| has_several || has_other_etrs)
            .for_each(|etr| self.registry.doubt(etr, (cover, None)));
        // Another ETR's mapping is about to take the place of this one.
        let mut record =
            (has_several || !has_other_etrs).then(|| self.narrow_record(asked.first()))?;
        record.mapping.ttl = record.mapping.ttl.min(UNREGISTERED_TTL);
        Some(record)
    }

    /// A request pays for one message. Each further one that it causes counts as another request.
    pub(crate) fn may_send(
        &mut self,
        now: Instant,
        asker: Asker<'_>,
        so_far: &mut Answers,
    ) -> bool {
        !std::mem::replace(&mut so_far.has_sent, true)
            || self.reply_limit.allow(now, asker.address().ip())
    }
}

/// Where the answer goes: an ITR-RLOC, of the sender's family if there is one. Loopback counts only
/// for a sender that is there itself, so that nobody can aim answers at this machine's own services.
fn itr_of(request: &MapRequest, sender: SocketAddr) -> Option<IpAddr> {
    let is_acceptable =
        |itr: &IpAddr| ip::is_routable(*itr) || (itr.is_loopback() && sender.ip().is_loopback());
    request
        .itr_rlocs
        .iter()
        .map(|rloc| rloc.0)
        .filter(is_acceptable)
        .min_by_key(|itr| itr.is_ipv4() != sender.is_ipv4())
}
