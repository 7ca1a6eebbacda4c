//! The last stages at an ITR or RTR: from a mapping to a tunnel, and then into it.

use std::hint::cold_path;

use locus_tables::{Address, Found, Guard, prefetch};
use locus_wire::lisp::{self, Source};

use super::jobs::Jobs;
use super::recognise::Run;
use super::{Ready, reload};
use crate::flow::Flow;
use crate::headers::Outer;
use crate::senders::SenderClass;
use crate::{Buffer, CacheEntry, Forwarder, Handling, Operation, TunnelPath};

/// A tunnel, and the header that one packet gets in it.
type Way<'g> = (&'g TunnelPath, lisp::Header);

impl<'g, A: Address> Jobs<'g, A> {
    /// Finds the paths of packets from a site.
    #[inline(always)]
    pub(super) fn start(
        &mut self,
        router: &'g Forwarder,
        guard: &'g Guard,
        run: Run,
        burst: &[impl Buffer],
    ) {
        let (sites, database) = (router.sites.view(guard), router.database.view(guard));
        self.find_ways(
            router,
            run,
            burst,
            #[inline(always)]
            move |jobs, index| {
                if sites
                    .find(&jobs.mappings.queries[index])
                    .is_some_and(|route| route.value.claim.is_some())
                {
                    return None;
                }
                let source = database.find_likely(&jobs.locals[index])?.value.source();
                let entry = match jobs.mappings.found(index) {
                    Found::Entry(found) => found.value,
                    other => {
                        cold_path();
                        jobs.missed |= u64::from(matches!(other, Found::Nothing)) << index;
                        return None;
                    }
                };
                let Handling::Tunnelled { locators, header } = entry.use_for_packet() else {
                    return None;
                };
                let path = locators.select(false, &jobs.flows[index], guard)?;
                Some((path, path.complete(*header, source)))
            },
        );
    }

    /// Finds the paths of packets from a tunnel over family `O`.
    #[inline(always)]
    pub(super) fn relay<O: Address>(
        &mut self,
        router: &'g Forwarder,
        guard: &'g Guard,
        run: Run,
        burst: &[impl Buffer],
    ) {
        self.find_ways(
            router,
            run,
            burst,
            #[inline(always)]
            move |jobs, index| {
                let sender = (jobs.marks[index].sender, || O::source_of(run.outer(&burst[index])));
                next_way(
                    jobs.mappings.entry(index)?,
                    jobs.headers[index],
                    sender,
                    &jobs.flows[index],
                    guard,
                )
            },
        );
    }

    #[inline(always)]
    fn find_ways<B>(
        &mut self,
        router: &Forwarder,
        run: Run,
        burst: &[B],
        find: impl Fn(&mut Self, usize) -> Option<Way<'g>>,
    ) {
        router.instructions.run(
            self,
            #[inline(always)]
            move |jobs| {
                for index in run.places(burst) {
                    match find(jobs, index) {
                        Some((path, header)) => {
                            prefetch(path);
                            (jobs.paths[index], jobs.headers[index]) = (Some(path), header);
                        }
                        None => cold_path(),
                    }
                }
            },
        );
    }

    /// Puts the packets that have a path into it.
    #[inline(always)]
    pub(super) fn encapsulate<const RELAYS: bool>(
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
                    match jobs.paths[index].map(|path| path.for_flow(jobs.flows[index])) {
                        Some(path)
                            if jobs.enter(index, run.at(), &mut burst[index], path).is_some() =>
                        {
                            reload();
                            let operation =
                                if RELAYS { Operation::Reencap } else { Operation::Encap };
                            ready.departures[index] = *path.next_hop.departure(operation);
                        }
                        _ => cold_path(),
                    }
                }
            },
        );
    }

    /// Rewrites the frame, if the packet fits and the next hop is known.
    #[inline(always)]
    fn enter(
        &self,
        index: usize,
        at: usize,
        frame: &mut impl Buffer,
        path: &TunnelPath,
    ) -> Option<()> {
        let leaving = self.leaving(index, at);
        if leaving.len > path.inner_mtu.into() {
            return None;
        }
        let outer = || Outer {
            ttl: self.marks[index].outer_ttl,
            flow: self.flows[index],
            header: self.headers[index],
        };
        leaving.in_tunnel::<A>(frame, path, outer, Some(path.next_hop.mac_for_use()?))
    }
}

/// The way of a packet that has come with the header `old`. Its sender's address is rarely needed.
#[inline(always)]
pub(super) fn next_way<'g, O: Address>(
    entry: &'g CacheEntry,
    old: lisp::Header,
    (class, sender): (SenderClass, impl Fn() -> O),
    flow: &Flow,
    guard: &'g Guard,
) -> Option<Way<'g>> {
    let Handling::Tunnelled { locators, header } = entry.use_for_packet() else { return None };
    if locators.senders.suspect(class) {
        cold_path();
        if !locators.senders.accept(sender().into()) {
            return None;
        }
    }
    if !old.is_in_step_with(*header) {
        cold_path();
        if old.versions().is_some() && header.versions().is_some() {
            return None;
        }
    }
    let path = locators.select(true, flow, guard)?;
    Some((path, path.complete(*header, Source::default())))
}
