//! The first loop for LISP data: the packets that the ETR or the RTR has no doubt about.

use locus_tables::Address;
use locus_wire::ip::{Plain, protocol};
use locus_wire::lisp::Versions;
use locus_wire::{ecn, lisp, udp};

use super::recognise::{Run, plain, reload};
use super::{Arriving, Lane, Ready, Waiting};
use crate::headers::Leaving;
use crate::{Buffer, Route, RouteEntry};

/// An inner packet, and what it takes over from the outer headers.
#[derive(Clone, Copy)]
struct Opened<'a, A> {
    packet: Plain<'a, A>,
    header: lisp::Header,
    leaving: Leaving,
    outer_ttl: u8,
}

impl<const AT: usize> Run<AT> {
    /// The same as [`each`](Self::each), for as long as the frames go to `own` with family `A` inside.
    #[inline(always)]
    fn each_to<O: Address, A: Address, B: Buffer>(
        self,
        burst: &mut [B],
        own: O,
        step: impl FnMut(usize, &mut B) -> Option<()>,
    ) -> usize {
        let inner_at = O::HEADER_LEN + lisp::OVERHEAD;
        let belongs =
            |packet: &[u8]| O::destination_of(packet) == own && A::looks_plain(packet[inner_at]);
        self.each::<O, _>(burst, inner_at + A::HEADER_LEN + udp::HEADER_LEN, belongs, step)
    }
}

#[inline(always)]
fn open<O: Address, A: Address>(frame: &impl Buffer, at: usize) -> Option<Opened<'_, A>> {
    let (bytes, overhead) = (&frame.bytes()[at..], O::HEADER_LEN + lisp::OVERHEAD);
    let outer = O::plain(bytes, frame.is_ipv4_checksum_verified())?;
    let udp = udp::Header::parse(&bytes[O::HEADER_LEN..])?;
    if outer.protocol() != protocol::UDP || udp.destination_port != lisp::DATA_PORT {
        return None;
    }
    if outer.is_fragment() || usize::from(udp.len) != outer.payload().len() {
        return None;
    }
    let lisp = || lisp::Header::parse(&bytes[O::HEADER_LEN + udp::HEADER_LEN..]);
    let (header, inner) = lisp()?;
    if header.is_encrypted() || !outer.source().is_routable() {
        return None;
    }
    let packet = plain::<A>(inner, false)?;
    let (len, ttl) = (packet.bytes().len(), packet.ttl().min(outer.ttl()));
    if ttl <= 1 || overhead + len != outer.bytes().len() {
        return None;
    }
    let traffic_class = ecn::decapsulate(outer.traffic_class(), packet.traffic_class())?;
    let leaving =
        Leaving { at: (at + overhead) as u16, len: len as u16, ttl: ttl - 1, traffic_class };
    reload();
    Some(Opened { packet, header: lisp()?.0, leaving, outer_ttl: outer.ttl() - 1 })
}

impl<A: Address> Lane<'_, A> {
    #[inline(never)]
    pub(super) fn rtr<O: Address, const AT: usize>(
        &mut self,
        run: Run<AT>,
        burst: &mut [impl Buffer],
        own: O,
    ) -> usize {
        run.each_to::<O, A, _>(burst, own, |index, frame| {
            open::<O, A>(frame, AT).map(|opened| self.relay(index, opened))
        })
    }

    #[inline(never)]
    pub(super) fn etr<O: Address, const AT: usize>(
        &mut self,
        run: Run<AT>,
        burst: &mut [impl Buffer],
        own: O,
        is_rtr_too: bool,
        ready: &mut Ready,
    ) -> usize {
        run.each_to::<O, A, _>(burst, own, |index, frame| {
            let opened @ Opened { packet, header, leaving, .. } = open::<O, A>(frame, AT)?;
            let (trust, versions) = (&self.router.trust, header.versions());
            if versions.is_none() && trust.echoes {
                let sender = O::source_of(&frame.bytes()[AT..]);
                if self.router.hear(header, sender, own, self.guard).is_some() {
                    return None;
                }
            }
            let found = self.sites.lookup(header.instance(), packet.destination());
            let Some(RouteEntry { route, eid: Some(entry), .. }) = found.map(|found| found.value)
            else {
                return is_rtr_too.then(|| self.relay(index, opened));
            };
            let Route::Via(neighbor) = route else { return None };
            if leaving.len > neighbor.link.mtu {
                return None;
            }
            let arriving = Arriving { neighbor, header, leaving, index: index as u8 };
            match versions {
                Some(Versions { destination, .. }) => {
                    if destination != entry.expected().0 || destination.is_null() {
                        return None;
                    }
                }
                None if trust.gleans => {}
                None => return arriving.deliver::<A>(frame, ready),
            }
            self.arriving.push(header.instance(), packet.source(), arriving);
            Some(())
        })
    }

    #[inline(always)]
    fn relay(&mut self, index: usize, opened: Opened<'_, A>) {
        let Opened { packet, header, leaving, outer_ttl } = opened;
        let flow = self.hasher.hash_plain(packet);
        let waiting = Waiting { flow, origin: header, leaving, outer_ttl, index: index as u8 };
        self.in_transit.push(header.instance(), packet.destination(), waiting);
    }
}
