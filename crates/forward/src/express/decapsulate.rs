//! The last stages at an ETR: check the versions, and deliver.

use std::hint::cold_path;

use locus_tables::{Address, Found, Guard};
use locus_wire::lisp;

use super::Ready;
use super::check::Opened;
use super::encapsulate::next_way;
use super::jobs::{Job, Jobs};
use super::recognise::Run;
use crate::{Adjacency, Buffer, CacheEntry, Forwarder, Operation, Route, RouteEntry};

impl<'g, A: Address> Jobs<'g, A> {
    /// Finds the neighbours in the site for packets from a tunnel over family `O`.
    #[inline(always)]
    pub(super) fn admit<O: Address>(
        &mut self,
        router: &'g Forwarder,
        guard: &'g Guard,
        run: Run,
        burst: &[impl Buffer],
    ) {
        let (sites, trust) = (router.sites.view(guard), router.trust);
        router.instructions.run(
            self,
            #[inline(always)]
            move |jobs| {
                for index in run.places(burst) {
                    let found = sites.find_likely(&jobs.locals[index]).map(|found| found.value);
                    let Some(RouteEntry { route: Route::Via(neighbor), eid: Some(own), .. }) =
                        found
                    else {
                        cold_path();
                        if router.relays_plainly() && found.is_none_or(|route| route.eid.is_none())
                        {
                            jobs.pass_on::<O>(router, guard, index, run.outer(&burst[index]));
                        }
                        continue;
                    };
                    let (header, outer) = (jobs.headers[index], || run.outer(&burst[index]));
                    let is_well = match header.versions() {
                        Some(_) => {
                            own.is_current(header)
                                && router.agrees(header, jobs.mappings.found(index))
                        }
                        None => {
                            !router.has_news::<O>(header, outer(), guard)
                                && (!trust.gleans || jobs.mappings.entry(index).is_some())
                        }
                    };
                    if is_well
                        && (!trust.checks_last_hop
                            || own.accepts(O::source_of(outer()).into(), guard))
                    {
                        jobs.neighbors[index] = Some(neighbor);
                    }
                }
            },
        );
    }

    /// Finds the path of a packet that is not for the site, at an ETR that is an RTR too.
    #[inline(never)]
    fn pass_on<O: Address>(
        &mut self,
        router: &'g Forwarder,
        guard: &'g Guard,
        index: usize,
        bytes: &[u8],
    ) -> Option<()> {
        let opened @ Opened { outer, inner } =
            Opened::<O, A>::new(bytes, O::destination_of(bytes))?;
        let Job { header, marks, flow, .. } = opened.to_relay(&router.hasher)?;
        if lisp::is_data(inner.protocol(), inner.payload())
            || (header.versions().is_none() && router.has_news::<O>(header, bytes, guard))
        {
            return None;
        }
        let found = router.map_cache.lookup(
            header.instance(),
            inner.source(),
            inner.destination(),
            guard,
        )?;
        let (path, header) =
            next_way(found.value, header, (marks.sender, || outer.source()), &flow, guard)?;
        (self.paths[index], self.headers[index]) = (Some(path), header);
        (self.marks[index], self.flows[index]) = (marks, flow);
        Some(())
    }

    /// Takes the packets that have a neighbour out of their tunnel.
    #[inline(always)]
    pub(super) fn decapsulate(
        &self,
        router: &Forwarder,
        run: Run,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
    ) {
        router.instructions.run(
            self,
            #[inline(always)]
            move |jobs| {
                for index in run.places(burst) {
                    match jobs.neighbors[index] {
                        Some(neighbor)
                            if jobs
                                .deliver(index, run.at(), &mut burst[index], neighbor)
                                .is_some() =>
                        {
                            ready.departures[index] = *neighbor.departure(Operation::Decap);
                        }
                        _ => cold_path(),
                    }
                }
            },
        );
    }

    /// Rewrites the frame, if the packet fits and the neighbour is known.
    #[inline(always)]
    fn deliver(
        &self,
        index: usize,
        at: usize,
        frame: &mut impl Buffer,
        neighbor: &Adjacency,
    ) -> Option<()> {
        let leaving = self.leaving(index, at);
        if leaving.len > neighbor.link.mtu.into() {
            return None;
        }
        leaving.on_link::<A>(frame, &neighbor.link, Some(neighbor.mac_for_use()?))
    }
}

impl Forwarder {
    /// Whether a packet without versions says something about the path to its sender.
    #[inline(always)]
    fn has_news<O: Address>(&self, header: lisp::Header, outer: &[u8], guard: &Guard) -> bool {
        self.trust.echoes
            && self.hear(header, O::source_of(outer), O::destination_of(outer), guard).is_some()
    }

    /// Whether a header with versions says nothing new about the mapping of its source.
    #[inline(always)]
    fn agrees(&self, header: lisp::Header, mapping: Found<'_, CacheEntry>) -> bool {
        let (entry, trust) = match mapping {
            Found::Entry(found) => (found.value, &self.trust),
            Found::Nothing => return !self.trust.gleans,
            Found::DependsOnSource => return false,
        };
        let source = header.source_version();
        if source != entry.version {
            return source.is_null() || entry.version.is_null();
        }
        header.status_bits().is_none_or(|bits| bits.up == entry.status) || !trust.status_bits
    }
}
