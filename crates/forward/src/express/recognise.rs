//! The first stage: runs of frames that begin alike, so that the interface and the families are settled
//! once for each run. A frame that fails a check ends its run.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use locus_tables::Address;
use locus_wire::{Envelope, Family, ethernet};

use super::Express;
use super::check::{self, Expecting, Opened};
use super::jobs::{Job, Jobs};
use crate::{BURST, Buffer, Forwarder, InterfaceId, OwnRloc, PortId, Scope};

const UNTAGGED: usize = ethernet::HEADER_LEN;
const TAGGED: usize = ethernet::HEADER_LEN + ethernet::TAG_LEN;

/// Whole frames to this station, each of which has a job.
#[derive(Clone, Copy)]
pub(super) struct Run {
    start: usize,
    end: usize,
    /// The sum of their lengths.
    pub(super) bytes: usize,
    /// Where their first IP header starts.
    first_at: u8,
    /// Where their last one does.
    last_at: u8,
    pub(super) kind: Kind,
    /// The family of the last.
    pub(super) is_ipv6: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Kind {
    Site,
    OverIpv4,
    OverIpv6,
}

impl Run {
    /// Their places in `burst`. The bounds spare a loop all checks of its index.
    #[inline(always)]
    pub(super) fn places<B>(&self, burst: &[B]) -> Range<usize> {
        self.start..self.end.min(burst.len()).min(BURST)
    }

    #[inline(always)]
    pub(super) fn at(&self) -> usize {
        self.last_at.into()
    }

    /// One of its frames, from the first IP header on.
    #[inline(always)]
    pub(super) fn outer<'f>(&self, frame: &'f impl Buffer) -> &'f [u8] {
        &frame.bytes()[self.first_at.into()..]
    }
}

/// The frames from `start` on, of which the first has `header`. That is `AT` bytes long.
pub(super) struct Rest<'a, B, const AT: usize> {
    pub(super) burst: &'a [B],
    pub(super) start: usize,
    pub(super) header: ethernet::Header,
}

impl<'g> Express<'g> {
    /// The interface that counts the frame at `start`, and the run that it begins, if it does.
    #[inline(always)]
    pub(super) fn recognise<B: Buffer>(
        &mut self,
        port: PortId,
        burst: &[B],
        start: usize,
    ) -> (InterfaceId, Option<Run>) {
        let interfaces = &self.router.interfaces;
        let parsed = ethernet::Header::parse(burst[start].bytes())
            .and_then(|(header, at)| Some((header, at, interfaces.find(port, header.vlan)?)));
        let Some((header, at, interface)) = parsed else {
            return (interfaces.main(port).link.interface, None);
        };
        let header = ethernet::Header { destination: interface.link.mac, ..header };
        let run = match at {
            UNTAGGED => self.run(Rest::<B, UNTAGGED> { burst, start, header }, interface.scope),
            _ => self.run(Rest::<B, TAGGED> { burst, start, header }, interface.scope),
        };
        (interface.link.interface, run.filter(|run| run.start < run.end))
    }

    #[inline(always)]
    fn run<const AT: usize>(
        &mut self,
        rest: Rest<'_, impl Buffer, AT>,
        scope: Scope,
    ) -> Option<Run> {
        let router = self.router;
        match (scope, rest.header.ether_type) {
            (Scope::Site(_), _) if !router.starts_plainly() => None,
            (Scope::Site(instance), ethernet::IPV4) => {
                Some(rest.take_ipv4(router, self.v4(), Expecting::Site(instance)))
            }
            (Scope::Site(instance), ethernet::IPV6) => {
                Some(rest.take::<Ipv6Addr, _>(router, self.v6(), Expecting::Site(instance)))
            }
            (Scope::Underlay, ethernet::IPV4) => Some(match self.tunnel(&rest)? {
                (expecting, false) => rest.take_ipv4(router, self.v4(), expecting),
                (expecting, true) => rest.take(router, self.v6(), expecting),
            }),
            (Scope::Underlay, ethernet::IPV6) => {
                Some(match self.tunnel::<Ipv6Addr, AT>(&rest)? {
                    (expecting, false) => rest.take(router, self.v4(), expecting),
                    (expecting, true) => rest.take(router, self.v6(), expecting),
                })
            }
            _ => None,
        }
    }

    /// A run from the underlay is for one RLOC, and has one family inside. Says whether that is IPv6.
    #[inline(always)]
    fn tunnel<O: Address, const AT: usize>(
        &self,
        rest: &Rest<'_, impl Buffer, AT>,
    ) -> Option<(Expecting<O>, bool)> {
        let (router, packet) = (self.router, &rest.burst[rest.start].bytes()[AT..]);
        let is_ipv6 = Ipv6Addr::looks_plain(*packet.get(Envelope::<O>::LEN)?);
        let own = O::destination_of(packet);
        match router.rlocs.lookup(Scope::Underlay.instance(), own, self.guard)?.value {
            OwnRloc::Active if router.roles.etr => Some((Expecting::Delivery(own), is_ipv6)),
            OwnRloc::Active if router.relays_plainly() => Some((Expecting::Relay(own), is_ipv6)),
            _ => None,
        }
    }
}

impl<B: Buffer, const AT: usize> Rest<'_, B, AT> {
    /// Takes eight at a time for as long as it can, and then one at a time.
    #[inline(always)]
    fn take_ipv4(
        self,
        router: &Forwarder,
        jobs: &mut Jobs<'_, Ipv4Addr>,
        expecting: Expecting<Ipv4Addr>,
    ) -> Run {
        #[cfg(target_arch = "x86_64")]
        if let Some(avx2) = router.instructions.avx2 {
            let (end, bytes) = self.check_wide(avx2, jobs, expecting, router.hasher);
            let run = Self { start: end, ..self }.take(router, jobs, expecting);
            return Run { start: self.start, bytes: bytes + run.bytes, ..run };
        }
        self.take(router, jobs, expecting)
    }

    /// The first header is of family `O`, and the last of family `A`.
    #[inline(always)]
    fn take<O: Address, A: Address>(
        self,
        router: &Forwarder,
        jobs: &mut Jobs<'_, A>,
        expecting: Expecting<O>,
    ) -> Run {
        let (start, hasher) = (self.start, router.hasher);
        let (end, bytes) = match expecting {
            _ if start == self.burst.len() => (start, 0),
            Expecting::Site(instance) => self.each::<O, A>(
                router,
                jobs,
                #[inline(always)]
                move |bytes| check::from_site(bytes, instance, &hasher),
            ),
            Expecting::Delivery(own) => self.each::<O, A>(
                router,
                jobs,
                #[inline(always)]
                move |bytes| Opened::new(bytes, own)?.to_deliver(),
            ),
            Expecting::Relay(own) => self.each::<O, A>(
                router,
                jobs,
                #[inline(always)]
                move |bytes| Opened::new(bytes, own)?.to_relay(&hasher),
            ),
        };
        let (kind, overhead) = match expecting {
            Expecting::Site(_) => (Kind::Site, 0),
            _ if O::VERSION == 4 => (Kind::OverIpv4, Envelope::<O>::LEN),
            _ => (Kind::OverIpv6, Envelope::<O>::LEN),
        };
        let (first_at, last_at) = (AT as u8, (AT + overhead) as u8);
        Run { start, end, bytes, first_at, last_at, kind, is_ipv6: A::VERSION == 6 }
    }

    /// Notes jobs for as long as `check` finds them. Returns where it stops, and the bytes up to there.
    #[inline(always)]
    fn each<O: Address, A: Address>(
        self,
        router: &Forwarder,
        jobs: &mut Jobs<'_, A>,
        check: impl Fn(&[u8]) -> Option<Job<A>>,
    ) -> (usize, usize) {
        router.instructions.run(
            jobs,
            #[inline(always)]
            move |jobs| {
                let header = ethernet::Header { ether_type: O::ETHER_TYPE, ..self.header };
                let (mut index, mut total) = (self.start, 0);
                while index < self.burst.len().min(BURST)
                    && let frame = &self.burst[index]
                    && let bytes = frame.bytes()
                    && bytes.len() >= AT + A::SHORTEST_PLAIN
                    && header.leads::<AT>(bytes)
                    && frame.is_whole()
                    && let Some(job) = check(&bytes[AT..])
                {
                    jobs.set(index, job);
                    (index, total) = (index + 1, total + bytes.len());
                }
                (index, total)
            },
        )
    }
}
