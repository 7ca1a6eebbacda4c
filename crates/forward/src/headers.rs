//! Writing the headers of a packet that leaves. This is the only code that changes a frame.

use std::net::{Ipv4Addr, Ipv6Addr};

use locus_wire::ip::{AddressSum, NewHeader, protocol};
use locus_wire::{Family, MacAddr, ethernet, lisp, udp};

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
        self.reframe::<A, 0>(frame, link, mac, A::ETHER_TYPE).map(drop)
    }

    /// The same, with the packet in a tunnel (RFC 9300 section 5.3).
    #[inline(always)]
    pub(crate) fn in_tunnel<A: Family>(
        &self,
        frame: &mut impl Buffer,
        path: &TunnelPath,
        outer: &Outer,
        mac: Option<MacAddr>,
    ) -> Option<()> {
        const OVER_V4: usize = Ipv4Addr::HEADER_LEN + lisp::OVERHEAD;
        const OVER_V6: usize = Ipv6Addr::HEADER_LEN + lisp::OVERHEAD;
        let link = &path.next_hop.link;
        match &path.endpoints {
            Endpoints::V4(source, destination, sum) => {
                // A frame that waits for its next hop is copied, and the copy would lose the request.
                if link.offloads_checksum
                    && mac.is_some()
                    && frame.offload_ipv4_checksum(link.header_len())
                {
                    let out = self.reframe::<A, OVER_V4>(frame, link, mac, ethernet::IPV4)?;
                    self.emit(out, *source, *destination, outer, None);
                } else {
                    let out = self.reframe::<A, OVER_V4>(frame, link, mac, ethernet::IPV4)?;
                    self.emit(out, *source, *destination, outer, Some(*sum));
                }
            }
            Endpoints::V6(source, destination) => {
                let out = self.reframe::<A, OVER_V6>(frame, link, mac, ethernet::IPV6)?;
                self.emit(out, *source, *destination, outer, None);
            }
        }
        Some(())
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
        A::rewrite(&mut out[overhead..], self.ttl, self.traffic_class);
        match endpoints {
            Endpoints::V4(source, destination, sum) => {
                self.emit(out, source, destination, outer, Some(sum))
            }
            Endpoints::V6(source, destination) => self.emit(out, source, destination, outer, None),
        }
        Some(Self { at: 0, len: overhead + self.len, ttl: outer.ttl, ..*self })
    }

    #[inline(always)]
    fn emit<A: Family>(
        &self,
        out: &mut [u8],
        source: A,
        destination: A,
        outer: &Outer,
        sum: Option<AddressSum>,
    ) {
        let (ttl, traffic_class, flow_label) = (outer.ttl, self.traffic_class, outer.flow.label());
        let ip = NewHeader {
            source,
            destination,
            protocol: protocol::UDP,
            ttl,
            traffic_class,
            flow_label,
        };
        let len = lisp::OVERHEAD + self.len;
        let udp = udp::Header {
            source_port: outer.flow.source_port(),
            destination_port: lisp::DATA_PORT,
            len: len as u16,
        };
        udp.emit(&mut out[A::HEADER_LEN..]);
        outer.header.emit(&mut out[A::HEADER_LEN + udp::HEADER_LEN..]);
        A::emit(&ip, len, sum, out);
    }

    /// Makes the frame an Ethernet header, a gap of `GAP` bytes and the updated packet. Returns the gap.
    #[inline(always)]
    fn reframe<'f, A: Family, const GAP: usize>(
        &self,
        frame: &'f mut impl Buffer,
        link: &Link,
        mac: Option<MacAddr>,
        ether_type: u16,
    ) -> Option<&'f mut [u8; GAP]> {
        let ethernet = || link.header(mac.unwrap_or_default(), ether_type);
        // The two arms do the same, but each knows all its offsets.
        let rest = match link.vlan {
            None => self.prepend(frame, ethernet::HEADER_LEN, GAP, ethernet()),
            Some(_) => {
                self.prepend(frame, ethernet::HEADER_LEN + ethernet::TAG_LEN, GAP, ethernet())
            }
        }?;
        let (gap, packet) = rest.split_first_chunk_mut()?;
        A::rewrite(packet, self.ttl, self.traffic_class);
        reload();
        Some(gap)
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
