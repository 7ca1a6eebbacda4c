//! The first loop for LISP data: the packets that the ETR or the RTR has no doubt about.

use locus_tables::Address;
use locus_wire::ip::{Plain, protocol};
use locus_wire::lisp::SourceVersion;
use locus_wire::{ecn, lisp, udp};

use super::recognise::{Run, plain, reload};
use super::{Lane, Ready, Waiting};
use crate::headers::Leaving;
use crate::{Buffer, Operation, Route};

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
            let found = self.sites.lookup(header.instance(), packet.destination());
            let Some(entry) = found.map(|found| found.value).filter(|entry| entry.eid.is_some())
            else {
                return is_rtr_too.then(|| self.relay(index, opened));
            };
            let Route::Via(neighbor) = &entry.route else { return None };
            if leaving.len > neighbor.link.mtu {
                return None;
            }
            leaving.on_link::<A>(frame, &neighbor.link, Some(neighbor.mac_for_use()?))?;
            ready.set(index, neighbor.departure(Operation::Decap));
            Some(())
        })
    }

    #[inline(always)]
    fn relay(&mut self, index: usize, opened: Opened<'_, A>) {
        let Opened { packet, header, leaving, outer_ttl } = opened;
        let waiting = Waiting {
            flow: self.hasher.hash_plain(packet),
            leaving,
            source_version: SourceVersion::default(),
            outer_ttl,
            operation: Operation::Reencap,
            index: index as u8,
        };
        self.waiting.push(header.instance(), packet.destination(), waiting);
    }
}
