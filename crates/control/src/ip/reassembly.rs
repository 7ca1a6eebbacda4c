//! Putting together fragments that are addressed to the router, within fixed bounds.
//!
//! This is on the control thread because a device may spread the fragments of one datagram over
//! several workers.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_forward::{Counters, DropReason, Scope};
use locus_wire::ip::{Header, NewHeader};
use locus_wire::{Family, ecn};

use locus_timing::Deadlines;

/// Short, because a tunnel can run through IPv4's 16-bit identifications quickly (RFC 4963).
const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_DATAGRAMS: usize = 1024;
const MAX_FRAGMENTS: usize = 128;
const MAX_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Key {
    scope: Scope,
    source: IpAddr,
    destination: IpAddr,
    /// Zero in IPv6, where only the first fragment's protocol counts.
    protocol: u8,
    id: u32,
}

#[derive(Default)]
struct Datagram {
    /// Offsets and data, in order and without overlap.
    pieces: Vec<(usize, Vec<u8>)>,
    bytes: usize,
    /// Known once the last fragment has come.
    len: Option<usize>,
    /// Protocol, TTL and traffic class of the first fragment.
    first: (u8, u8, u8),
    congestion: u8,
}

impl Datagram {
    /// Adds a fragment, unless it contradicts those before it.
    fn add<A: Family>(&mut self, header: &Header<A>, data: &[u8]) -> Option<()> {
        let (start, more) = (usize::from(header.fragment.offset), header.fragment.more);
        let end = start + data.len();
        let index = self.pieces.partition_point(|&(offset, _)| offset < start);
        let before = self.pieces[..index].last().map_or(0, |(offset, data)| offset + data.len());
        let after = self.pieces.get(index).map(|&(offset, _)| offset);
        let is_sound = !data.is_empty()
            && (!more || data.len().is_multiple_of(8))
            && end + A::HEADER_LEN <= u16::MAX.into()
            && self.pieces.len() < MAX_FRAGMENTS;
        let fits = before <= start
            && after.is_none_or(|after| more && end <= after)
            && self.len.is_none_or(|len| more && end < len);
        (is_sound && fits).then(|| {
            self.pieces.insert(index, (start, data.to_vec()));
            self.bytes += data.len();
            self.len = self.len.or((!more).then_some(end));
            self.congestion = ecn::reassemble(self.congestion, header.traffic_class);
            if start == 0 {
                self.first = (header.protocol, header.ttl, header.traffic_class);
            }
        })
    }

    fn has(&self, offset: u16, data: &[u8]) -> bool {
        self.pieces.iter().any(|piece| piece.0 == usize::from(offset) && piece.1 == data)
    }
}

#[derive(Default)]
pub(super) struct Reassembly {
    datagrams: HashMap<Key, Datagram>,
    deadlines: Deadlines<Key>,
    bytes: usize,
}

impl Reassembly {
    /// Takes a fragment, and returns the whole packet if it was the last one missing. That packet
    /// stands for this fragment in the counters; the other fragments count as consumed.
    pub(super) fn add<A: Family>(
        &mut self,
        now: Instant,
        scope: Scope,
        header: &Header<A>,
        data: &[u8],
        counters: &Counters,
    ) -> Option<Vec<u8>> {
        let protocol = if A::VERSION == 4 { header.protocol } else { 0 };
        let (source, destination) = (header.source.into(), header.destination.into());
        let key = Key { scope, source, destination, protocol, id: header.fragment.id };
        let datagram = self.datagrams.entry(key).or_insert_with(|| {
            self.deadlines.set(key, now + TIMEOUT);
            Datagram::default()
        });
        // A copy is harmless. Any other overlap spoils the whole datagram (RFC 8200 section 4.5).
        if datagram.has(header.fragment.offset, data) {
            counters.dropped(DropReason::BadFragment, 1);
            return None;
        }
        if datagram.add(header, data).is_none() {
            counters.dropped(DropReason::BadFragment, 1 + self.remove(key).pieces.len());
            return None;
        }
        self.bytes += data.len();
        if datagram.len != Some(datagram.bytes) {
            self.make_room(counters);
            return None;
        }

        let Datagram { pieces, first: (protocol, ttl, traffic_class), congestion, .. } =
            self.remove(key);
        counters.consumed(pieces.len() - 1);
        let payload: Vec<u8> = pieces.into_iter().flat_map(|(_, data)| data).collect();
        let traffic_class = ecn::reassemble(traffic_class, congestion);
        let whole = NewHeader::new(header.source, header.destination, protocol);
        Some(NewHeader { ttl, traffic_class, ..whole }.packet(&payload))
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, counters: &Counters) {
        while let Some(key) = self.deadlines.pop_due(now) {
            counters.dropped(DropReason::ReassemblyTimeout, self.remove(key).pieces.len());
        }
    }

    /// The oldest datagram goes first: real ones complete within moments.
    fn make_room(&mut self, counters: &Counters) {
        while (self.datagrams.len() > MAX_DATAGRAMS || self.bytes > MAX_BYTES)
            && let Some(oldest) = self.deadlines.pop()
        {
            counters.dropped(DropReason::ReassemblyOverflow, self.remove(oldest).pieces.len());
        }
    }

    fn remove(&mut self, key: Key) -> Datagram {
        self.deadlines.cancel(key);
        let datagram = self.datagrams.remove(&key).unwrap_or_default();
        self.bytes -= datagram.bytes;
        datagram
    }
}
