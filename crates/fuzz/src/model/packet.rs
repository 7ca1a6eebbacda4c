//! IP packets as RFC 791 and RFC 8200 have them, read without `locus-wire`.

use std::net::IpAddr;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packet {
    pub(super) source: IpAddr,
    pub(super) destination: IpAddr,
    pub(super) ttl: u8,
    pub(super) class: u8,
    protocol: u8,
    /// Where it starts in its datagram, if it is a fragment.
    fragment: Option<usize>,
    pub(super) may_be_split: bool,
    payload_at: usize,
    is_authenticated: bool,
    /// All of it, with zeros for the TTL, the traffic class and the header's checksum.
    pub(super) bytes: Vec<u8>,
}

fn number(bytes: &[u8], at: usize) -> Option<usize> {
    Some(usize::from(*bytes.get(at)?) << 8 | usize::from(*bytes.get(at + 1)?))
}

impl Packet {
    /// Reads a sound packet, and leaves out what follows it.
    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        match bytes.first()? >> 4 {
            4 => Self::read_ipv4(bytes),
            6 => Self::read_ipv6(bytes),
            _ => None,
        }
    }

    fn read_ipv4(bytes: &[u8]) -> Option<Self> {
        let (payload_at, mut bytes) =
            (usize::from(bytes[0] & 15) * 4, bytes.get(..number(bytes, 2)?)?.to_vec());
        let sum: usize =
            (0..payload_at).step_by(2).map(|at| number(&bytes, at)).sum::<Option<_>>()?;
        (payload_at >= 20 && sum.is_multiple_of(0xffff)).then_some(())?;
        let (flags, address) =
            (number(&bytes, 6)?, |at| <[u8; 4]>::try_from(&bytes[at..at + 4]).unwrap().into());
        let (source, destination) = (address(12), address(16));
        let [class, ttl, ..] = [1, 8, 10, 11].map(|at| std::mem::take(&mut bytes[at]));
        let fragment = (flags & 0x3fff != 0).then_some((flags & 0x1fff) * 8);
        let (protocol, may_be_split) = (bytes[9], flags & 0x4000 == 0);
        Some(Self {
            source,
            destination,
            ttl,
            class,
            protocol,
            fragment,
            may_be_split,
            payload_at,
            is_authenticated: false,
            bytes,
        })
    }

    fn read_ipv6(bytes: &[u8]) -> Option<Self> {
        let mut bytes = bytes.get(..40 + number(bytes, 4)?)?.to_vec();
        let (mut protocol, mut payload_at, mut fragment, mut count) = (bytes[6], 40, None, 0);
        let mut is_authenticated = false;
        while matches!(protocol, 0 | 43 | 44 | 51 | 60) && fragment.is_none() {
            let header = bytes.get(payload_at..payload_at + 8)?;
            count += 1;
            is_authenticated |= protocol == 51;
            (count <= 8 && (protocol != 0 || count == 1)).then_some(())?;
            fragment = number(header, 2)
                .filter(|place| protocol == 44 && place & !6 != 0)
                .map(|place| place & !7);
            payload_at += match protocol {
                44 => 8,
                51 => usize::from(header[1]) * 4 + 8,
                _ => usize::from(header[1]) * 8 + 8,
            };
            protocol = header[0];
        }
        bytes.get(..payload_at)?;
        let address = |at| <[u8; 16]>::try_from(&bytes[at..at + 16]).unwrap().into();
        let (source, destination, class, ttl) =
            (address(8), address(24), (number(&bytes, 0)? >> 4) as u8, bytes[7]);
        (bytes[0], bytes[1], bytes[7]) = (0x60, bytes[1] & 15, 0);
        Some(Self {
            source,
            destination,
            ttl,
            class,
            protocol,
            fragment,
            may_be_split: false,
            payload_at,
            is_authenticated,
            bytes,
        })
    }

    /// Lowers each MSS of a SYN with sound options (RFC 9293) that nothing authenticates.
    pub(super) fn clamp_mss(&mut self, limit: usize) -> Option<()> {
        let is_tcp = self.protocol == 6 && self.fragment.unwrap_or(0) == 0;
        let segment = &mut self.bytes[self.payload_at..];
        (is_tcp && !self.is_authenticated && segment.get(13)? & 2 != 0).then_some(())?;
        let old = segment.get(..usize::from(segment[12] >> 4) * 4)?.to_vec();
        let (mut new, mut at) = (old.clone(), 20);
        while let Some(&kind @ 1..) = old.get(at) {
            let len =
                if kind == 1 { 1 } else { old.get(at + 1).copied().filter(|&len| len > 1)? };
            let option = new.get_mut(at..at + usize::from(len))?;
            (kind != 29 && (kind != 2 || len == 4)).then_some(())?;
            if kind == 2 {
                let mss = number(option, 2)?.min(limit) as u16;
                option[2..].copy_from_slice(&mss.to_be_bytes());
            }
            at += usize::from(len);
        }
        (new != old).then_some(())?;
        // The sum over the header stays what it was, be that right or wrong.
        let sum = |bytes: &[u8]| -> usize { bytes.chunks(2).filter_map(|it| number(it, 0)).sum() };
        new[16..18].fill(0);
        let checksum = (sum(&old) + 0xffff - sum(&new) % 0xffff) % 0xffff;
        new[16..18].copy_from_slice(&(checksum as u16).to_be_bytes());
        segment[..new.len()].copy_from_slice(&new);
        Some(())
    }

    /// The UDP datagram, if it goes to the port of LISP data and starts in this packet.
    fn datagram(&self) -> Option<&[u8]> {
        let payload = &self.bytes[self.payload_at..];
        let is_it = self.protocol == 17 && payload.len() >= 8 && number(payload, 2) == Some(4341);
        (is_it && self.fragment.unwrap_or(0) == 0).then_some(payload)
    }

    /// Whether it is all of such a datagram.
    pub(super) fn is_lisp(&self) -> bool {
        self.fragment.is_none() && self.datagram().is_some()
    }

    /// The LISP header and the inner packet, if all lengths agree.
    pub(super) fn open(&self) -> Option<([u8; 8], Self)> {
        let datagram =
            self.datagram().filter(|it| self.is_lisp() && number(it, 4) == Some(it.len()))?;
        let (header, rest) = datagram[8..].split_first_chunk()?;
        Some((*header, Self::read(rest).filter(|inner| inner.bytes.len() == rest.len())?))
    }

    /// Whether it seems to have two LISP headers already, sound or not.
    pub(super) fn has_two_headers(&self) -> bool {
        let inside = |packet: &Self| packet.datagram()?.get(16..).map(<[u8]>::to_vec);
        let Some(mut inner) = inside(self) else { return false };
        locus_sim::mend_checksum(&mut inner);
        Self::read(&inner).is_some_and(|inner| inside(&inner).is_some())
    }
}

/// Whether an address may be in a packet that crosses a router (RFC 1812 section 5.3.7, RFC 4291).
pub(super) fn is_routable(address: IpAddr) -> bool {
    let is_scoped = match address {
        IpAddr::V4(address) => address.is_link_local() || matches!(address.octets()[0], 0 | 255),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !(is_scoped || address.is_loopback() || address.is_multicast() || address.is_unspecified())
}
