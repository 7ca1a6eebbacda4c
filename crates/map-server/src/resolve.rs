//! Map-Requests (RFC 9301 sections 8.3 and 8.4).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use locus_wire::control::{
    self, Ecm, MAX_COUNT, MapReply, MapRequest, PORT, Record, UNREGISTERED_TTL,
};
use locus_wire::{EidPrefix, Mapping, MappingKey, ip};

use crate::registry::Served;
use crate::{MapServer, Outcome};

pub(crate) enum Answer {
    Records(Vec<Record>),
    AskEtr(IpAddr),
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
        let itr = itr_of(request, sender);
        if !self.reply_limit.allow(now, itr.unwrap_or(sender.ip())) {
            return Outcome::RateLimited;
        }
        if let Some(outcome) = self.handle_subscription(now, sender, ecm, itr) {
            return outcome;
        }
        let Some(itr) = itr else { return Outcome::Ignored };

        let (mut records, mut room, mut outcome) =
            (Vec::new(), control::size_limit(itr) - MapReply::OVERHEAD, Outcome::Ignored);
        let sending = request.queries.iter().filter(|query| query.eid.is_group());
        if let Some((group, source)) = sending
            .filter_map(|it| Some((it.eid, it.source?)))
            .find(|(_, source)| source.prefix_len() != 0)
        {
            self.announcements.note_sender(now, group, EidPrefix::new(group.instance, source));
        }
        for query in &request.queries {
            // An ETR cannot answer to this machine's loopback, and one that is the sender would start a loop.
            let may_forward =
                |etr: IpAddr| etr != sender.ip() && (etr.is_loopback() || !itr.is_loopback());
            let mut answer = self.look_up(query.eid, room, may_forward);
            if self.has_sources(query.eid, &answer) {
                answer = Answer::Records(self.look_up_by_source((query.eid, query.source), room));
            }
            match answer {
                // One forwarding is all that a request gets.
                Answer::AskEtr(_) if outcome == Outcome::Forwarded => {}
                // Requests may name any ITR-RLOC, so the limit on that does not shield an ETR.
                Answer::AskEtr(etr) if !self.forwarding_limit.allow(now, etr) => {
                    outcome = Outcome::RateLimited
                }
                Answer::AskEtr(etr) => {
                    self.outbox.push_back((
                        (etr, PORT).into(),
                        original.map_or_else(|| ecm.to_bytes(), Into::into),
                    ));
                    outcome = Outcome::Forwarded;
                }
                Answer::Records(answer) if request.queries.len() == 1 => records = answer,
                Answer::Records(answer) => {
                    let size: usize = answer.iter().map(Record::size).sum();
                    if size > room && !records.is_empty() {
                        break;
                    }
                    room = room.saturating_sub(size);
                    records.extend(answer);
                }
            }
        }
        let Some(first) = records.first() else { return outcome };
        let outcome =
            if first.mapping.locators.is_empty() { Outcome::Negative } else { Outcome::Answered };
        let (nonce, trails_sources) = (request.nonce, !request.is_by_source());
        let reply = MapReply { trails_sources, ..MapReply::new(nonce, records) }.to_bytes();
        // The request has paid for one packet.
        self.reply_limit.of(itr).charge(now, control::packets_for(reply.len(), itr) - 1);
        self.outbox.push_back(((itr, ecm.reply_port).into(), reply));
        outcome
    }

    pub(crate) fn look_up(
        &self,
        asked: EidPrefix,
        room: usize,
        may_forward: impl Fn(IpAddr) -> bool,
    ) -> Answer {
        let (served, host) = (&self.registry.served, asked.first());
        let Some((cover, entry)) = served.best_match(asked) else {
            return Answer::Records(vec![self.narrow_record(host)]);
        };
        // No answer may hide a site that has yet to register, or a mapping that its sender does not know.
        let knows_all = |etr| all_of_few(served.inside(cover), |(_, inner)| inner.etr == Some(etr));
        let whole = match entry.etr {
            _ if !self.has_all_sites(cover) => None,
            Some(etr) => (may_forward(etr) && knows_all(etr)).then_some(Answer::AskEtr(etr)),
            None => served.answer(cover, asked, room, Served::record).map(Answer::Records),
        };
        whole.unwrap_or_else(|| Answer::Records(vec![self.narrow_record(host)]))
    }

    /// Whether the source may matter to a packet that `answer` would be used for.
    pub(crate) fn has_sources(&self, asked: EidPrefix, answer: &Answer) -> bool {
        let cover = match answer {
            Answer::Records(records) => records.first().map(|first| first.mapping.eid),
            Answer::AskEtr(_) => self.registry.served.best_match(asked).map(|(cover, _)| cover),
        };
        asked.is_group() || self.registry.by_source.overlaps(cover.unwrap_or(asked))
    }

    /// The server's own answer, with the entries of every source. It alone knows them all.
    pub(crate) fn look_up_by_source(
        &self,
        (asked, source): MappingKey,
        room: usize,
    ) -> Vec<Record> {
        let (served, host) = (&self.registry.served, asked.first());
        let record = |mapping: &Mapping| Record { mapping: mapping.clone(), authoritative: false };
        if asked.is_group() {
            return self.look_up_group(asked, source);
        }
        let whole = served.best_match(asked).filter(|&(cover, _)| self.has_all_sites(cover));
        let general = whole
            .and_then(|(cover, _)| served.answer(cover, asked, room, |it| Some(it.proxy_record())));
        let general = general.unwrap_or_else(|| vec![self.narrow_record(host)]);
        let floor = served.cover(general[0].mapping.eid).map(|(floor, _)| floor);
        self.registry.by_source.complete(general, floor, host, room, record)
    }

    fn has_all_sites(&self, cover: EidPrefix) -> bool {
        all_of_few(self.sites.inside(cover), |site| self.registry.served.contains_key(&site))
    }

    /// The record for as much around `host` as has no other mapping or site in it.
    fn narrow_record(&self, host: EidPrefix) -> Record {
        let served = &self.registry.served;
        let negative = self.sites.negative(host, served.gap(host));
        let Some((cover, entry)) = served.cover(host) else {
            return Record { mapping: negative, authoritative: false };
        };
        let mut record = entry.proxy_record();
        record.mapping.eid = negative.eid;
        // No news would reach the ITR of a site that registers, or of a change at an ETR that answers itself.
        if self.sites.has_between(cover, host) || (entry.etr.is_some() && negative.eid != cover) {
            record.mapping.ttl = record.mapping.ttl.min(UNREGISTERED_TTL);
        }
        record
    }
}

/// Whether all items pass. More than a message could hold are not looked at, and count as failing.
fn all_of_few<T>(items: impl Iterator<Item = T>, passes: impl Fn(T) -> bool) -> bool {
    items.enumerate().all(|(index, item)| index < MAX_COUNT && passes(item))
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
