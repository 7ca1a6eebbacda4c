//! What one stage hands to the next.

use bytemuck::{Pod, Zeroable};
use locus_tables::{Address, Guard, Lookups, Query};
use locus_wire::lisp;

use crate::flow::Flow;
use crate::headers::Leaving;
use crate::senders::SenderClass;
use crate::{Adjacency, BURST, CacheEntry, Forwarder, TunnelPath};

/// A packet that has passed its checks.
#[derive(Clone, Copy)]
pub(super) struct Job<A: Address> {
    /// The address to look up in the Map-Cache: the source at an ETR, and otherwise the destination.
    pub(super) remote: Query<A>,
    /// The other one.
    pub(super) local: Query<A>,
    pub(super) len: u32,
    pub(super) marks: Marks,
    pub(super) flow: Flow,
    /// The header that it came with, if any.
    pub(super) header: lisp::Header,
}

/// The fields that a packet leaves with, and the class of the router that it came from.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Marks {
    pub(super) ttl: u8,
    pub(super) traffic_class: u8,
    pub(super) outer_ttl: u8,
    pub(super) sender: SenderClass,
}

/// A burst's jobs of one family, by the places of their frames. Each field has an array of its own, so
/// that vector instructions can fill it.
pub(super) struct Jobs<'g, A: Address> {
    pub(super) mappings: Lookups<'g, A, CacheEntry>,
    pub(super) locals: [Query<A>; BURST],
    pub(super) lens: [u32; BURST],
    pub(super) marks: [Marks; BURST],
    pub(super) flows: [Flow; BURST],
    /// For a packet that has a path, the header that it gets there.
    pub(super) headers: [lisp::Header; BURST],
    pub(super) paths: [Option<&'g TunnelPath>; BURST],
    /// For a packet that is to be delivered.
    pub(super) neighbors: [Option<&'g Adjacency>; BURST],
    /// A bit for each packet from a site that lacks only a mapping.
    pub(super) missed: u64,
}

impl<'g, A: Address> Jobs<'g, A> {
    #[inline(always)]
    pub(super) fn new(router: &'g Forwarder, guard: &'g Guard) -> Self {
        Self {
            mappings: router.map_cache.batch(guard),
            locals: [Query::default(); BURST],
            lens: [0; BURST],
            marks: [Marks::default(); BURST],
            flows: [Flow::default(); BURST],
            headers: [lisp::Header::default(); BURST],
            paths: [None; BURST],
            neighbors: [None; BURST],
            missed: 0,
        }
    }

    #[inline(always)]
    pub(super) fn set(&mut self, index: usize, job: Job<A>) {
        self.mappings.queries[index] = job.remote;
        self.locals[index] = job.local;
        self.lens[index] = job.len;
        self.marks[index] = job.marks;
        self.flows[index] = job.flow;
        self.headers[index] = job.header;
    }

    /// A packet that starts at `at` in its frame.
    #[inline(always)]
    pub(super) fn leaving(&self, index: usize, at: usize) -> Leaving {
        let Marks { ttl, traffic_class, .. } = self.marks[index];
        Leaving { at, len: self.lens[index] as usize, ttl, traffic_class }
    }
}
