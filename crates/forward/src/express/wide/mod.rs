//! [`check`](super::check) for eight packets side by side, if they are IPv4 or IPv4 in IPv4.
//!
//! It takes all eight or none, and leaves some unusual packets that `check` takes. A property test holds
//! the two to the same output.

mod words;

use std::net::Ipv4Addr;

use locus_tables::Query;
use locus_wire::ip::protocol;
use locus_wire::{InstanceId, ethernet, lisp};

use self::words::{Operand, WIDTH, Words};
use super::check::Expecting;
use super::jobs::{Jobs, Marks};
use super::recognise::Rest;
use crate::flow::{Flow, WITH_PORTS};
use crate::instructions::Avx2;
use crate::senders::SenderClass;
use crate::{BURST, Buffer, FlowHasher};

/// The length of the shortest packet that is taken, and of the headers of a tunnel.
const SHORTEST: usize = 28;
const OVERHEAD: usize = 36;

/// The first `N` bytes of eight packets, and how many each has.
struct Group<'a, const N: usize> {
    avx2: Avx2,
    packets: [&'a [u8; N]; WIDTH],
    room: Words,
}

impl<const N: usize> Group<'_, N> {
    #[inline(always)]
    fn words(&self, at: usize) -> [Words; 4] {
        Words::read(self.avx2, &self.packets, at)
    }
}

impl<B: Buffer, const AT: usize> Rest<'_, B, AT> {
    /// Notes jobs for as long as it can. Returns where it stops, and the bytes up to there.
    #[inline(always)]
    pub(super) fn check_wide(
        &self,
        avx2: Avx2,
        jobs: &mut Jobs<'_, Ipv4Addr>,
        expecting: Expecting<Ipv4Addr>,
        hasher: FlowHasher,
    ) -> (usize, usize) {
        match expecting {
            Expecting::Site(instance) => self.each_group(
                avx2,
                jobs,
                #[inline(always)]
                move |jobs, at, group| from_site(jobs, at, group, instance, &hasher),
            ),
            Expecting::Delivery(own) => self.each_group(
                avx2,
                jobs,
                #[inline(always)]
                move |jobs, at, group| from_tunnel(jobs, at, group, own, None),
            ),
            Expecting::Relay(own) => self.each_group(
                avx2,
                jobs,
                #[inline(always)]
                move |jobs, at, group| from_tunnel(jobs, at, group, own, Some(&hasher)),
            ),
        }
    }

    #[inline(always)]
    fn each_group<'g, const N: usize>(
        &self,
        avx2: Avx2,
        jobs: &mut Jobs<'g, Ipv4Addr>,
        take: impl Fn(&mut Jobs<'g, Ipv4Addr>, usize, &Group<'_, N>) -> bool,
    ) -> (usize, usize) {
        let rest = Self { ..*self };
        avx2.run(
            jobs,
            #[inline(always)]
            move |jobs| {
                let (mut at, mut total) = (rest.start, Words::new(avx2, [0; WIDTH]));
                while at <= BURST - WIDTH
                    && let Some(group) = rest.group(avx2, at)
                    && take(jobs, at, &group)
                {
                    (at, total) = (at + WIDTH, total + group.room + AT as u32);
                }
                (at, total.to_array().into_iter().sum::<u32>() as usize)
            },
        )
    }

    #[inline(always)]
    fn group<const N: usize>(&self, avx2: Avx2, at: usize) -> Option<Group<'_, N>> {
        let header = ethernet::Header { ether_type: ethernet::IPV4, ..self.header };
        let (mut packets, mut lens) = ([&[0; N]; WIDTH], [0; WIDTH]);
        for (index, frame) in self.burst.get(at..)?.first_chunk::<WIDTH>()?.iter().enumerate() {
            let bytes = frame.bytes();
            if bytes.len() < AT + N || !header.leads::<AT>(bytes) || !frame.is_whole() {
                return None;
            }
            (packets[index], lens[index]) = (&bytes[AT..].as_chunks().0[0], bytes.len() as u32);
        }
        Some(Group { avx2, packets, room: Words::new(avx2, lens) - AT as u32 })
    }
}

#[inline(always)]
fn from_site(
    jobs: &mut Jobs<'_, Ipv4Addr>,
    at: usize,
    group: &Group<'_, SHORTEST>,
    instance: InstanceId,
    hasher: &FlowHasher,
) -> bool {
    let ([a, b, c, source], [_, destination, ports, _]) = (group.words(0), group.words(12));
    let ip = Ip([a, b, c, source, destination, ports]);
    let is_well = ip.is_plain(group.room) & ip.ttl().exceeds(1) & (ip.is_lisp() ^ u32::MAX);
    if !is_well.all() {
        return false;
    }
    let ttl = ip.ttl() - 1;
    note(jobs, at, ip.len(), ttl | ip.traffic_class() << 8 | ttl << 16);
    jobs.flows[at..at + WIDTH].copy_from_slice(&ip.flow(hasher).to_array().map(Flow));
    ask(jobs, at, (instance.get() << 8).swap_bytes(), destination, source);
    true
}

/// With a `hasher`, the packets are to be relayed.
#[inline(always)]
fn from_tunnel(
    jobs: &mut Jobs<'_, Ipv4Addr>,
    at: usize,
    group: &Group<'_, { OVERHEAD + SHORTEST }>,
    own: Ipv4Addr,
    hasher: Option<&FlowHasher>,
) -> bool {
    let ([a, b, c, sender], [rloc, ports, udp, flags]) = (group.words(0), group.words(16));
    let outer = Ip([a, b, c, sender, rloc, ports]);
    let ([instance, a, b, c], [source, destination, ports, _]) = (group.words(32), group.words(48));
    let inner = Ip([a, b, c, source, destination, ports]);
    let (len, ttl) = (inner.len(), inner.ttl().min(outer.ttl()));
    let is_tunnel = outer.is_intact()
        & outer.len().equals(len + OVERHEAD as u32)
        & udp.be16(0).equals(len + lisp::OVERHEAD as u32)
        & outer.is_lisp()
        & outer.is_unfragmented()
        & rloc.equals(u32::from_ne_bytes(own.octets()))
        & is_ordinary(sender)
        & (flags & u32::from(lisp::KEY_BITS)).equals(0);
    let is_well = is_tunnel
        & inner.is_plain(group.room - OVERHEAD as u32)
        & inner.traffic_class().equals(outer.traffic_class())
        & ttl.exceeds(1);
    if !is_well.all() {
        return false;
    }
    let headers = flags.pair(instance).map(|bytes| lisp::Header::read(&bytes));
    jobs.headers[at..at + WIDTH].copy_from_slice(&headers);
    let marks = (ttl - 1) | inner.traffic_class() << 8;
    let instance = instance & 0xff_ffff & (flags & u32::from(lisp::INSTANCE_BIT)).exceeds(0);
    if let Some(hasher) = hasher {
        note(jobs, at, len, marks | (outer.ttl() - 1) << 16 | SenderClass::number(sender) << 24);
        jobs.flows[at..at + WIDTH].copy_from_slice(&inner.flow(hasher).to_array().map(Flow));
        ask(jobs, at, instance, destination, source);
    } else {
        note(jobs, at, len, marks);
        ask(jobs, at, instance, source, destination);
    }
    true
}

#[inline(always)]
fn note(jobs: &mut Jobs<'_, Ipv4Addr>, at: usize, len: Words, marks: Words) {
    jobs.lens[at..at + WIDTH].copy_from_slice(&len.to_array());
    jobs.marks[at..at + WIDTH]
        .copy_from_slice(&bytemuck::cast::<_, [Marks; WIDTH]>(marks.to_array()));
}

/// `instance` is as on the wire, in the first three bytes.
#[inline(always)]
fn ask(
    jobs: &mut Jobs<'_, Ipv4Addr>,
    at: usize,
    instance: impl Operand + Copy,
    remote: Words,
    local: Words,
) {
    for (queries, address) in [(&mut jobs.mappings.queries, remote), (&mut jobs.locals, local)] {
        let bytes = (address << 24 | instance).pair(address >> 8);
        queries[at..at + WIDTH].copy_from_slice(&bytes.map(Query::from_bytes));
    }
}

/// The five words of an IPv4 header, and the first of its payload.
#[derive(Clone, Copy)]
struct Ip([Words; 6]);

impl Ip {
    #[inline(always)]
    fn traffic_class(self) -> Words {
        self.0[0].byte(1)
    }

    #[inline(always)]
    fn len(self) -> Words {
        self.0[0].be16(2)
    }

    #[inline(always)]
    fn is_unfragmented(self) -> Words {
        (self.0[1] & 0x3fff_u32.swap_bytes()).equals(0)
    }

    #[inline(always)]
    fn ttl(self) -> Words {
        self.0[2].byte(0)
    }

    #[inline(always)]
    fn protocol(self) -> Words {
        self.0[2].byte(1)
    }

    #[inline(always)]
    fn is_lisp(self) -> Words {
        self.protocol().equals(u32::from(protocol::UDP))
            & (self.0[5] >> 16).equals(u32::from(lisp::DATA_PORT.swap_bytes()))
    }

    /// Whether it has no options, and the right checksum.
    #[inline(always)]
    fn is_intact(self) -> Words {
        let [a, b, c, d, e, _] = self.0;
        let high = (a >> 16) + (b >> 16) + (c >> 16) + (d >> 16) + (e >> 16);
        let sum = a + b + c + d + e - (high << 16) + high;
        a.byte(0).equals(0x45) & ((sum & 0xffff) + (sum >> 16)).equals(0xffff)
    }

    /// Whether it is intact, fits in `room`, and may leave its link.
    #[inline(always)]
    fn is_plain(self, room: Words) -> Words {
        let fits = self.len().exceeds(SHORTEST as u32 - 1) & (room + 1).exceeds(self.len());
        self.is_intact() & fits & is_ordinary(self.0[3]) & is_ordinary(self.0[4])
    }

    #[inline(always)]
    fn flow(self, hasher: &FlowHasher) -> Words {
        let (protocol, [a, b, c]) = (self.protocol(), WITH_PORTS.map(u32::from));
        let has_ports =
            (protocol.equals(a) | protocol.equals(b) | protocol.equals(c)) & self.is_unfragmented();
        hasher.combine(self.0[3], self.0[4], (self.0[5] ^ protocol) & has_ports)
    }
}

/// Whether its first byte shows an address to be routable.
#[inline(always)]
fn is_ordinary(address: Words) -> Words {
    let first = address.byte(0);
    let is_odd = first.equals(0)
        | (first & 0x7f).equals(127)
        | first.equals(169)
        | (first & 0xf0).equals(224);
    is_odd ^ u32::MAX
}
