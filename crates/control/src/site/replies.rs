//! Making Map-Replies, to requests and to probes, and limiting their rate.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use locus_forward::DropReason;
use locus_timing::{KeyedRateLimit, RateLimit};
use locus_wire::control::{self, MapReply, MapRequest, PathReport, Record};
use locus_wire::{EidPrefix, Rloc};

use crate::ip::{Envelope, IpStack};

const REPLIES_PER_SECOND_IN_ALL: u32 = 100_000;

/// A Map-Reply that is ready to go.
pub(crate) struct Answer {
    reply: MapReply,
    /// That of its records, in bytes.
    size: usize,
    source: IpAddr,
    itr: SocketAddr,
}

impl Answer {
    /// Answers the request's records in turn, for as long as the answers fit in one packet.
    /// `records_for` is given each prefix, and the bytes that are left.
    pub(crate) fn new(
        request: &MapRequest,
        Envelope { sender, own }: Envelope,
        ip: &IpStack,
        records_for: impl Fn(EidPrefix, usize) -> Option<Vec<Record>>,
    ) -> Result<Self, DropReason> {
        let with_source = |itr: &Rloc| Some((ip.routing().source_toward(itr.0)?, itr.0));
        let (facing, itr) = (request.itr_rlocs.iter().filter_map(with_source))
            .min_by_key(|(_, itr)| itr.is_ipv4() != own.is_ipv4())
            .ok_or(DropReason::NoRoute)?;
        let reply = MapReply {
            is_probe: request.is_probe,
            echoes_nonces: ip.forwarder().trust.echoes,
            trails_sources: !request.is_by_source(),
            ..MapReply::new(request.nonce, Vec::new())
        };
        // Some peers tell by the source which locator has answered.
        let source = if request.is_probe && own.is_ipv4() == itr.is_ipv4() { own } else { facing };
        let mut answer = Self { reply, size: 0, source, itr: (itr, sender.port()).into() };
        for query in &request.queries {
            let records = records_for(query.eid, answer.room()).unwrap_or_default();
            let size: usize = records.iter().map(Record::size).sum();
            if size > answer.room() && answer.size > 0 {
                break;
            }
            answer.size += size;
            answer.reply.records.extend(records);
        }
        (answer.size > 0).then_some(answer).ok_or(DropReason::UnknownEid)
    }

    /// The ITR-RLOC that it goes to.
    pub(crate) fn itr(&self) -> Rloc {
        Rloc(self.itr.ip())
    }

    /// How many more bytes fit in its packet.
    pub(crate) fn room(&self) -> usize {
        (control::size_limit(self.itr.ip()) - MapReply::OVERHEAD).saturating_sub(self.size)
    }

    pub(crate) fn send(self, paths: Vec<PathReport>, ip: &mut IpStack) {
        ip.send_message_from(self.source, self.itr, &MapReply { paths, ..self.reply }.to_bytes());
    }
}

/// A limit on packets for each ITR-RLOC, and one for all together.
pub(crate) struct ReplyLimit {
    each: KeyedRateLimit,
    all: RateLimit,
}

impl ReplyLimit {
    pub(crate) fn new(per_second_each: u32) -> Self {
        let limit = |rate| RateLimit::per_second(rate, rate);
        Self {
            each: KeyedRateLimit::new(limit(per_second_each)),
            all: limit(REPLIES_PER_SECOND_IN_ALL),
        }
    }

    /// Counts the packets of an answer, if there is room for its first.
    pub(crate) fn charge(&mut self, now: Instant, answer: &Answer) -> Result<(), DropReason> {
        let itr = answer.itr.ip();
        if !self.each.allow(now, itr) || !self.all.allow(now) {
            return Err(DropReason::ReplyLimit);
        }
        if let packets @ 2.. = control::packets_for(answer.size, itr) {
            self.each.of(itr).charge(now, packets - 1);
            self.all.charge(now, packets - 1);
        }
        Ok(())
    }
}
