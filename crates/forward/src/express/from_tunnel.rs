//! The loops for LISP data: the packets that the ETR or the RTR has no doubt about.

use locus_tables::{Address, Found};
use locus_wire::ip::{Plain, protocol};
use locus_wire::lisp::Versions;
use locus_wire::{ecn, lisp, udp};

use super::encapsulate::Waiting;
use super::recognise::Run;
use super::{Lane, Ready, reload};
use crate::headers::Leaving;
use crate::{Buffer, CacheEntry, Operation, Route, RouteEntry};

/// A data packet whose headers add up.
#[derive(Clone, Copy)]
struct Opened<'a, O, A> {
    outer: Plain<'a, O>,
    inner: Plain<'a, A>,
    /// Where the outer header starts in the frame.
    at: usize,
}

impl<'a, O: Address, A: Address> Opened<'a, O, A> {
    const OVERHEAD: usize = O::HEADER_LEN + lisp::OVERHEAD;

    #[inline(always)]
    fn new(frame: &'a impl Buffer, at: usize) -> Option<Self> {
        if frame.bytes().len() < at + Self::OVERHEAD + A::SHORTEST_PLAIN {
            return None;
        }
        let bytes = &frame.bytes()[at..];
        let inner = A::plain(bytes.get(Self::OVERHEAD..)?, false)?;
        let len = inner.bytes().len();
        reload();
        let outer =
            Plain::<O>::of_len(bytes, Self::OVERHEAD + len, frame.is_ipv4_checksum_verified())?;
        let udp = udp::Header::parse(outer.payload())?;
        if outer.protocol() != protocol::UDP || udp.destination_port != lisp::DATA_PORT {
            return None;
        }
        if outer.is_fragment() || usize::from(udp.len) != lisp::OVERHEAD + len {
            return None;
        }
        reload();
        let opened = Self { outer, inner, at };
        if opened.header().is_encrypted() || !outer.source().is_routable() || !inner.is_routable() {
            return None;
        }
        reload();
        Some(opened)
    }

    #[inline(always)]
    fn header(self) -> lisp::Header {
        lisp::Header::read(&self.outer.payload()[udp::HEADER_LEN..])
    }

    /// The inner packet with what it takes over from the outer header, if it may go on.
    #[inline(always)]
    fn leaving(self) -> Option<Leaving> {
        let Self { outer, inner, at } = self;
        let traffic_class = ecn::decapsulate(outer.traffic_class(), inner.traffic_class())?;
        let ttl = inner.ttl().min(outer.ttl());
        (ttl > 1).then(|| Leaving {
            at: at + Self::OVERHEAD,
            len: inner.bytes().len(),
            ttl: ttl - 1,
            traffic_class,
        })
    }
}

impl<'g, A: Address> Lane<'g, A> {
    #[inline(never)]
    pub(super) fn rtr<O: Address, const AT: usize>(
        &self,
        run: &Run,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
    ) {
        self.each(run, burst, ready, |frame, lookup| {
            let opened = Opened::<O, A>::new(frame, AT)?;
            let entry = lookup.entry()?;
            self.relayed(opened)?.encapsulate::<A>(frame, entry, self.guard)
        });
    }

    #[inline(always)]
    fn relayed<O: Address>(&self, opened: Opened<'_, O, A>) -> Option<Waiting<(lisp::Header, O)>> {
        let flow = self.hasher.hash_plain(opened.inner);
        let leaving = opened.leaving()?;
        Some(Waiting {
            flow,
            origin: (opened.header(), opened.outer.source()),
            leaving,
            outer_ttl: opened.outer.ttl() - 1,
        })
    }

    #[inline(never)]
    pub(super) fn etr<O: Address, const AT: usize>(
        &self,
        run: &Run,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
    ) {
        self.each(run, burst, ready, |frame, lookup| {
            let opened @ Opened { outer, inner, .. } = Opened::<O, A>::new(frame, AT)?;
            let (header, router) = (opened.header(), self.router);
            let found = self.sites.lookup(header.instance(), inner.destination());
            let has_news = || {
                router.trust.echoes
                    && router
                        .hear(header, outer.source(), outer.destination(), self.guard)
                        .is_some()
            };
            let Some(RouteEntry { route, eid: Some(own), .. }) = found.map(|found| found.value)
            else {
                let is_lisp = lisp::is_data(inner.protocol(), inner.payload());
                if !self.relays_plainly() || is_lisp || (header.versions().is_none() && has_news())
                {
                    return None;
                }
                let (source, destination) = (inner.source(), inner.destination());
                let found =
                    router.map_cache.lookup(header.instance(), source, destination, self.guard)?;
                return self.relayed(opened)?.encapsulate::<A>(frame, found.value, self.guard);
            };
            let is_well = match header.versions() {
                Some(Versions { destination, .. }) => {
                    destination == own.expected().0
                        && !destination.is_null()
                        && self.agrees(header, lookup.found())
                }
                None => !has_news() && (!router.trust.gleans || lookup.entry().is_some()),
            };
            let is_well = is_well
                && (!router.trust.checks_last_hop
                    || own.accepts(outer.source().into(), self.guard));
            let (true, Route::Via(neighbor)) = (is_well, route) else { return None };
            reload();
            let leaving =
                opened.leaving().filter(|leaving| leaving.len <= neighbor.link.mtu.into())?;
            leaving.on_link::<A>(frame, &neighbor.link, Some(neighbor.mac_for_use()?))?;
            Some(neighbor.departure(Operation::Decap))
        });
    }

    /// Whether a header with versions says nothing new about the mapping of its source.
    #[inline(always)]
    fn agrees(&self, header: lisp::Header, mapping: Found<'_, CacheEntry>) -> bool {
        let (entry, trust) = match mapping {
            Found::Entry(found) => (found.value, &self.router.trust),
            Found::Nothing => return !self.router.trust.gleans,
            Found::DependsOnSource => return false,
        };
        let source = header.versions().map(|versions| versions.source).unwrap_or_default();
        if source != entry.version {
            return source.is_null() || entry.version.is_null();
        }
        header.status_bits().is_none_or(|bits| bits.up == entry.status) || !trust.status_bits
    }
}
