//! Writing the headers of a packet that leaves. This is the only code that changes a frame.

use locus_wire::{Envelope, Family, MacAddr, Stamp, ethernet, lisp};

use crate::express::reload;
use crate::flow::Flow;
use crate::{Buffer, Endpoints, Link, TunnelPath};

/// A packet in a frame, and the fields that it leaves with.
#[derive(Clone, Copy)]
pub(crate) struct Leaving {
    pub(crate) at: usize,
    /// Without any padding.
    pub(crate) len: usize,
    pub(crate) ttl: u8,
    pub(crate) traffic_class: u8,
}

/// What the outer headers take from the packet, besides its traffic class.
#[derive(Clone, Copy)]
pub(crate) struct Outer {
    pub(crate) ttl: u8,
    pub(crate) flow: Flow,
    pub(crate) header: lisp::Header,
}

impl Leaving {
    /// Turns `frame` into one that carries just the packet, to `mac` or to an address that is filled
    /// in later. Returns `None`, with the frame unchanged, if it lacks the headroom.
    #[inline(always)]
    pub(crate) fn on_link<A: Family>(
        &self,
        frame: &mut impl Buffer,
        link: &Link,
        mac: Option<MacAddr>,
    ) -> Option<()> {
        let packet = self.reframe(frame, link, mac, A::ETHER_TYPE, 0)?;
        A::rewrite(packet, self.ttl, self.traffic_class);
        Some(())
    }

    /// The same, with the packet in a tunnel (RFC 9300 section 5.3). `outer` is asked for last, so that it
    /// takes no registers until then.
    #[inline(always)]
    pub(crate) fn in_tunnel<A: Family>(
        &self,
        frame: &mut impl Buffer,
        path: &TunnelPath,
        outer: impl FnOnce() -> Outer,
        mac: Option<MacAddr>,
    ) -> Option<()> {
        let link = &path.next_hop.link;
        match &path.endpoints {
            // A frame that waits for its next hop is copied, and the copy would lose the request.
            Endpoints::V4(envelope)
                if link.offloads_checksum
                    && mac.is_some()
                    && frame.offload_ipv4_checksum(link.header_len()) =>
            {
                self.send::<A, _>(frame, (link, mac), envelope, outer, false)
            }
            Endpoints::V4(envelope) => self.send::<A, _>(frame, (link, mac), envelope, outer, true),
            Endpoints::V6(envelope) => {
                self.send::<A, _>(frame, (link, mac), envelope, outer, false)
            }
        }
    }

    /// Turns `frame` into just the packet in a tunnel, and returns what is then to leave.
    pub(crate) fn nested<A: Family>(
        &self,
        frame: &mut impl Buffer,
        endpoints: Endpoints,
        outer: &Outer,
    ) -> Option<Self> {
        let overhead = endpoints.overhead();
        let out = frame.reframe(self.at..self.at + self.len, overhead)?;
        match &endpoints {
            Endpoints::V4(envelope) => self.wrap::<A, _>(out, envelope, || *outer, true),
            Endpoints::V6(envelope) => self.wrap::<A, _>(out, envelope, || *outer, false),
        }
        Some(Self { at: 0, len: overhead + self.len, ttl: outer.ttl, ..*self })
    }

    #[inline(always)]
    fn send<A: Family, O: Family>(
        &self,
        frame: &mut impl Buffer,
        (link, mac): (&Link, Option<MacAddr>),
        envelope: &Envelope<O>,
        outer: impl FnOnce() -> Outer,
        has_checksum: bool,
    ) -> Option<()> {
        let out = self.reframe(frame, link, mac, O::ETHER_TYPE, Envelope::<O>::LEN)?;
        self.wrap::<A, O>(out, envelope, outer, has_checksum);
        Some(())
    }

    /// `out` is a gap for the envelope, and then the packet.
    #[inline(always)]
    fn wrap<A: Family, O: Family>(
        &self,
        out: &mut [u8],
        envelope: &Envelope<O>,
        outer: impl FnOnce() -> Outer,
        has_checksum: bool,
    ) {
        let (gap, packet) = out.split_at_mut(Envelope::<O>::LEN);
        A::rewrite(packet, self.ttl, self.traffic_class);
        reload();
        let outer = outer();
        let stamp = Stamp {
            inner_len: self.len,
            ttl: outer.ttl,
            traffic_class: self.traffic_class,
            flow_label: outer.flow.label(),
            source_port: outer.flow.source_port(),
            has_checksum,
        };
        envelope.emit(&stamp, outer.header, gap);
    }

    /// Makes the frame an Ethernet header, a gap and the packet. Returns the last two.
    #[inline(always)]
    fn reframe<'f>(
        &self,
        frame: &'f mut impl Buffer,
        link: &Link,
        mac: Option<MacAddr>,
        ether_type: u16,
        gap: usize,
    ) -> Option<&'f mut [u8]> {
        let ethernet = || link.header(mac.unwrap_or_default(), ether_type);
        // The two arms do the same, but each knows all its offsets.
        match link.vlan {
            None => self.prepend(frame, ethernet::HEADER_LEN, gap, ethernet()),
            Some(_) => {
                self.prepend(frame, ethernet::HEADER_LEN + ethernet::TAG_LEN, gap, ethernet())
            }
        }
    }

    #[inline(always)]
    fn prepend<'f>(
        &self,
        frame: &'f mut impl Buffer,
        size: usize,
        gap: usize,
        ethernet: ethernet::Header,
    ) -> Option<&'f mut [u8]> {
        let (front, rest) =
            frame.reframe(self.at..self.at + self.len, size + gap)?.split_at_mut(size);
        ethernet.emit(front);
        Some(rest)
    }
}
