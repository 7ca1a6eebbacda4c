//! Map-Requests (RFC 9301 sections 8.3 and 8.4).

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use locus_wire::control::{self, Ecm, MapReply, MapRequest, PORT, Record};
use locus_wire::{EidPrefix, ip};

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
        for query in &request.queries {
            match self.look_up(query.eid, room) {
                // One forwarding is all that a request gets, and none if it is going round in a circle.
                Answer::AskEtr(etr)
                    if outcome == Outcome::Forwarded || (etr == sender.ip() && etr != itr) => {}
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
                    if size <= room || records.is_empty() {
                        room = room.saturating_sub(size);
                        records.extend(answer);
                    }
                }
            }
        }
        let Some(first) = records.first() else { return outcome };
        let outcome =
            if first.mapping.locators.is_empty() { Outcome::Negative } else { Outcome::Answered };
        self.outbox.push_back((
            (itr, ecm.reply_port).into(),
            MapReply { nonce: request.nonce, is_probe: false, records }.to_bytes(),
        ));
        outcome
    }

    pub(crate) fn look_up(&self, asked: EidPrefix, room: usize) -> Answer {
        let (served, host) = (&self.registry.served, asked.first());
        if let Some(records) = served.answer(asked, room, Served::record) {
            return Answer::Records(records);
        }
        match served.cover(host).and_then(|(_, served)| served.etr) {
            Some(etr) => Answer::AskEtr(etr),
            None => Answer::Records(vec![Record {
                mapping: self.sites.negative(host, served.gap(host)),
                authoritative: false,
            }]),
        }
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
