//! Cuts a burst into runs of frames that begin alike, so that the interface and the families are
//! settled once for each run, and every offset is a constant in the loop that takes it.

use std::hint::cold_path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

use locus_tables::Address;
use locus_wire::ip::Plain;
use locus_wire::{ethernet, lisp};

use super::{Express, Lane, Ready};
use crate::{Buffer, InterfaceId, Interfaces, OwnRloc, PortId, Scope};

const UNTAGGED: usize = ethernet::HEADER_LEN;
const TAGGED: usize = ethernet::HEADER_LEN + ethernet::TAG_LEN;

/// The frames from `start` on, for as long as they have the same header. It is `AT` bytes long.
#[derive(Clone, Copy)]
pub(super) struct Run<const AT: usize> {
    pub(super) start: usize,
    header: ethernet::Header,
}

impl<const AT: usize> Run<AT> {
    /// Does `step` for each frame that has at least `len` bytes after the header, and whose packet
    /// `belongs` to the run. Returns how many there were.
    #[inline(always)]
    pub(super) fn each<A: Address, B: Buffer>(
        self,
        burst: &mut [B],
        len: usize,
        belongs: impl Fn(&[u8]) -> bool,
        mut step: impl FnMut(usize, &mut B) -> Option<()>,
    ) -> usize {
        let header = ethernet::Header { ether_type: A::ETHER_TYPE, ..self.header };
        let mut index = self.start;
        while let Some(frame) = burst.get_mut(index)
            && frame.bytes().len() >= AT + len
            && header.leads::<AT>(frame.bytes())
            && belongs(&frame.bytes()[AT..])
        {
            if !frame.is_whole() || step(index, frame).is_none() {
                cold_path();
            }
            index += 1;
        }
        index - self.start
    }
}

impl<'g> Express<'g> {
    /// Handles the run of frames at `start`. Returns the interface that counts them, and their number.
    #[inline(always)]
    pub(super) fn recognise(
        &mut self,
        interfaces: &Interfaces,
        port: PortId,
        burst: &mut [impl Buffer],
        start: usize,
        ready: &mut Ready,
    ) -> (InterfaceId, usize) {
        let parsed = ethernet::Header::parse(burst[start].bytes())
            .and_then(|(header, at)| Some((header, at, interfaces.find(port, header.vlan)?)));
        let Some((header, at, interface)) = parsed else {
            return (interfaces.main(port).link.interface, 1);
        };
        let header = ethernet::Header { destination: interface.link.mac, ..header };
        let len = match at {
            UNTAGGED => self.run(Run::<UNTAGGED> { start, header }, interface.scope, burst, ready),
            _ => self.run(Run::<TAGGED> { start, header }, interface.scope, burst, ready),
        };
        (interface.link.interface, len.max(1))
    }

    #[inline(always)]
    fn run<const AT: usize>(
        &mut self,
        run: Run<AT>,
        scope: Scope,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
    ) -> usize {
        match (scope, run.header.ether_type) {
            (Scope::Site(instance), ethernet::IPV4) if self.roles.itr => {
                self.v4.itr(run, burst, instance)
            }
            (Scope::Site(instance), ethernet::IPV6) if self.roles.itr => {
                self.v6.itr(run, burst, instance)
            }
            (Scope::Underlay, ethernet::IPV4) => {
                self.tunnelled(run, burst, ready, |express| &express.v4)
            }
            (Scope::Underlay, ethernet::IPV6) => {
                self.tunnelled(run, burst, ready, |express| &express.v6)
            }
            _ => 0,
        }
    }

    /// A run from the underlay is for one of the router's RLOCs, and has one family inside.
    #[inline(always)]
    fn tunnelled<O: Address, const AT: usize>(
        &mut self,
        run: Run<AT>,
        burst: &mut [impl Buffer],
        ready: &mut Ready,
        lane: impl Fn(&Self) -> &Lane<'g, O>,
    ) -> usize {
        let packet = &burst[run.start].bytes()[AT..];
        let Some(&first) = packet.get(O::HEADER_LEN + lisp::OVERHEAD) else { return 0 };
        let own = O::destination_of(packet);
        let found = lane(self).rlocs.lookup(Scope::Underlay.instance(), own);
        let Some(OwnRloc::Active) = found.map(|found| found.value) else { return 0 };
        match (first >> 4, self.roles.etr, self.roles.rtr) {
            (4, true, rtr) => self.v4.etr(run, burst, own, rtr, ready),
            (6, true, rtr) => self.v6.etr(run, burst, own, rtr, ready),
            (4, false, true) => self.v4.rtr(run, burst, own),
            (6, false, true) => self.v6.rtr(run, burst, own),
            _ => 0,
        }
    }
}

/// Makes the compiler read a packet's fields again after this, which costs less than the registers
/// that it would spill to keep them. It compiles to nothing.
#[inline(always)]
pub(super) fn reload() {
    compiler_fence(SeqCst);
}

/// The packet, if it is plain and may be forwarded.
#[inline(always)]
pub(super) fn plain<A: Address>(packet: &[u8], is_verified: bool) -> Option<Plain<'_, A>> {
    let packet = A::plain(packet, is_verified)?;
    reload();
    if !packet.source().is_routable() || !packet.destination().is_routable() {
        return None;
    }
    Some(packet)
}
