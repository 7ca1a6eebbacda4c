//! IP packets of either family, as plain values.

use std::net::{IpAddr, SocketAddr};

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpFragOffset, Ipv4Header, Ipv6FlowLabel, Ipv6Header, UdpHeader};

const TCP: u8 = 6;
const UDP: u8 = 17;
const IPV6_FRAGMENT: u8 = 44;

/// Parses an address.
pub fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

/// An IP packet, taken apart.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Ip {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    pub traffic_class: u8,
    /// Always zero in IPv4.
    pub flow_label: u32,
    /// Always set in IPv6.
    pub dont_fragment: bool,
    /// Identification, offset in bytes, and whether more follows.
    pub fragment: Option<(u16, u16, bool)>,
    /// IPv4 options. IPv6 extension headers are part of the payload.
    pub options: Vec<u8>,
    pub protocol: u8,
    pub payload: Vec<u8>,
}

/// The contents of a LISP data packet.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Tunnelled {
    pub udp: UdpHeader,
    pub header: [u8; 8],
    pub inner: Ip,
}

/// An ICMP message of either family.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Icmp {
    /// Type and code.
    pub kind: (u8, u8),
    /// The word after the checksum.
    pub value: u32,
    /// The rest.
    pub body: Vec<u8>,
}

impl Ip {
    /// A packet with a TTL of 64 that may not be fragmented.
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, payload: Vec<u8>) -> Self {
        let (ttl, traffic_class, flow_label, dont_fragment) = (64, 0, 0, true);
        Self {
            source,
            destination,
            ttl,
            traffic_class,
            flow_label,
            dont_fragment,
            fragment: None,
            options: Vec::new(),
            protocol,
            payload,
        }
    }

    /// A UDP datagram without a checksum.
    pub fn datagram(source: IpAddr, destination: IpAddr, ports: (u16, u16), data: &[u8]) -> Self {
        let udp = UdpHeader::without_ipv4_checksum(ports.0, ports.1, data.len()).unwrap();
        Self::new(source, destination, UDP, [&udp.to_bytes(), data].concat())
    }

    /// A short UDP datagram.
    pub fn udp(source: &str, destination: &str) -> Self {
        Self::datagram(address(source), address(destination), (1000, 2000), b"hello")
    }

    /// A TCP segment with these flags and options, and a right checksum.
    pub fn tcp(source: &str, destination: &str, flags: u8, options: &[u8]) -> Self {
        let words = 5 + options.len() as u8 / 4;
        let header = [3, 232, 7, 208, 0, 0, 0, 1, 0, 0, 0, 0, words << 4, flags, 9, 9, 0, 0, 0, 0];
        Self::new(address(source), address(destination), TCP, [&header, options].concat())
            .with_tcp_checksum()
    }

    /// A SYN that announces this MSS.
    pub fn syn(source: &str, destination: &str, mss: u16) -> Self {
        Self::tcp(source, destination, 2, &[[2, 4], mss.to_be_bytes()].concat())
    }

    /// The same segment with a right TCP checksum.
    #[must_use]
    pub fn with_tcp_checksum(mut self) -> Self {
        self.payload[16..18].fill(0);
        let checksum = self.transport_checksum();
        self.payload[16..18].copy_from_slice(&checksum);
        self
    }

    /// The same datagram from another port, and so of another flow.
    #[must_use]
    pub fn flow(mut self, source_port: u16) -> Self {
        self.payload[..2].copy_from_slice(&source_port.to_be_bytes());
        self
    }

    /// A datagram of the same flow whose whole packet is `len` bytes long.
    #[must_use]
    pub fn sized(mut self, len: usize) -> Self {
        let udp_len = len - (self.to_bytes().len() - self.payload.len());
        self.payload.truncate(8);
        self.payload[4..6].copy_from_slice(&(udp_len as u16).to_be_bytes());
        self.payload.extend((8..udp_len).map(|at| (at % 251) as u8));
        self
    }

    /// The same packet with another TTL.
    #[must_use]
    pub fn with_ttl(&self, ttl: u8) -> Self {
        Self { ttl, ..self.clone() }
    }

    /// The same packet with a right UDP checksum.
    #[must_use]
    pub fn with_udp_checksum(mut self) -> Self {
        self.payload[6..8].fill(0);
        let checksum = self.transport_checksum();
        self.payload[6..8].copy_from_slice(if checksum == [0; 2] { &[0xff; 2] } else { &checksum });
        self
    }

    /// An ICMP message.
    pub fn icmp_packet(
        source: IpAddr,
        destination: IpAddr,
        Icmp { kind, value, body }: Icmp,
    ) -> Self {
        let message = [&[kind.0, kind.1, 0, 0], &value.to_be_bytes(), &body[..]].concat();
        let mut packet =
            Self::new(source, destination, if source.is_ipv4() { 1 } else { 58 }, message);
        let checksum = packet.transport_checksum();
        packet.payload[2..4].copy_from_slice(&checksum);
        packet
    }

    /// An echo request with `len` bytes of data.
    pub fn ping(source: &str, destination: &str, len: usize) -> Self {
        let kind = (if address(source).is_ipv4() { 8 } else { 128 }, 0);
        Self::icmp_packet(
            address(source),
            address(destination),
            Icmp { kind, value: 0x0001_0002, body: vec![7; len] },
        )
    }

    /// The ICMP message in it, whose checksum must be right.
    pub fn icmp(&self) -> Icmp {
        assert_eq!(self.protocol, if self.source.is_ipv4() { 1 } else { 58 }, "not ICMP: {self:?}");
        assert_eq!(self.transport_checksum(), [0; 2], "bad ICMP checksum");
        let (header, body) = self.payload.split_first_chunk::<8>().unwrap();
        let [kind, code, _, _, value @ ..] = *header;
        Icmp { kind: (kind, code), value: u32::from_be_bytes(value), body: body.into() }
    }

    fn transport_checksum(&self) -> [u8; 2] {
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let len = (self.payload.len() as u16).to_be_bytes();
        let pseudo =
            [&octets(self.source)[..], &octets(self.destination), &[0, self.protocol], &len]
                .concat();
        let pseudo = if self.protocol == 1 { &[][..] } else { &pseudo };
        Sum16BitWords::new()
            .add_slice(pseudo)
            .add_slice(&self.payload)
            .ones_complement()
            .to_ne_bytes()
    }

    /// This packet behind a LISP header, as an ITR would send it.
    #[must_use]
    pub fn tunnel_with(&self, header: [u8; 8], source: &str, destination: &str) -> Self {
        let data = [&header[..], &self.to_bytes()].concat();
        let outer = Self::datagram(address(source), address(destination), (50_000, 4341), &data);
        Self { ttl: self.ttl, traffic_class: self.traffic_class, ..outer }
    }

    /// The same, with a LISP header of zeros.
    #[must_use]
    pub fn tunnel(&self, source: &str, destination: &str) -> Self {
        self.tunnel_with([0; 8], source, destination)
    }

    /// The source, destination and data of a whole UDP datagram.
    pub fn udp_parts(&self) -> Option<(SocketAddr, SocketAddr, &[u8])> {
        let is_whole = self.protocol == UDP && self.fragment.is_none();
        let (udp, data) = UdpHeader::from_slice(&self.payload).ok().filter(|_| is_whole)?;
        Some((
            (self.source, udp.source_port).into(),
            (self.destination, udp.destination_port).into(),
            data,
        ))
    }

    /// What this LISP data packet carries. All its lengths must agree.
    pub fn tunnelled(&self) -> Tunnelled {
        let (udp, data) = UdpHeader::from_slice(&self.payload).unwrap();
        assert_eq!(
            (self.protocol, udp.destination_port, usize::from(udp.length)),
            (UDP, 4341, self.payload.len())
        );
        let (header, bytes) = data.split_first_chunk().unwrap();
        let inner = Self::parse(bytes);
        assert_eq!(inner.to_bytes().len(), bytes.len());
        Tunnelled { udp, header: *header, inner }
    }

    /// Fragments that carry `each` bytes of the payload.
    pub fn split(&self, id: u16, each: usize) -> Vec<Self> {
        let piece = |(index, data): (usize, &[u8])| Self {
            dont_fragment: self.source.is_ipv6(),
            fragment: Some((id, (index * each) as u16, (index + 1) * each < self.payload.len())),
            payload: data.into(),
            ..self.clone()
        };
        self.payload.chunks(each).enumerate().map(piece).collect()
    }

    /// The packet that these fragments, in order, add up to.
    pub fn join(fragments: &[Self]) -> Self {
        let mut whole = Self { fragment: None, payload: Vec::new(), ..fragments[0].clone() };
        for (index, piece) in fragments.iter().enumerate() {
            let id = fragments[0].fragment.unwrap().0;
            assert_eq!(
                piece.fragment,
                Some((id, whole.payload.len() as u16, index + 1 < fragments.len()))
            );
            whole.payload.extend(&piece.payload);
        }
        whole
    }

    /// The packet as it goes on the wire.
    pub fn to_bytes(&self) -> Vec<u8> {
        let (id, offset, more) = self.fragment.unwrap_or_default();
        let headers = match (self.source, self.destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                let mut header = Ipv4Header::new(
                    0,
                    self.ttl,
                    self.protocol.into(),
                    source.octets(),
                    destination.octets(),
                )
                .unwrap();
                header.options = self.options[..].try_into().unwrap();
                header.set_payload_len(self.payload.len()).unwrap();
                (header.dscp, header.ecn) = (
                    (self.traffic_class >> 2).try_into().unwrap(),
                    (self.traffic_class & 3).try_into().unwrap(),
                );
                (header.identification, header.dont_fragment, header.more_fragments) =
                    (id, self.dont_fragment, more);
                header.fragment_offset = IpFragOffset::try_new(offset / 8).unwrap();
                header.header_checksum = header.calc_header_checksum();
                header.to_bytes().to_vec()
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                let place = [
                    [self.protocol, 0],
                    (offset | u16::from(more)).to_be_bytes(),
                    [0, 0],
                    id.to_be_bytes(),
                ];
                let extension = self.fragment.map(|_| place.concat()).unwrap_or_default();
                let header = Ipv6Header {
                    traffic_class: self.traffic_class,
                    flow_label: Ipv6FlowLabel::try_new(self.flow_label).unwrap(),
                    payload_length: (extension.len() + self.payload.len()) as u16,
                    next_header: self.fragment.map_or(self.protocol, |_| IPV6_FRAGMENT).into(),
                    hop_limit: self.ttl,
                    source: source.octets(),
                    destination: destination.octets(),
                };
                [&header.to_bytes()[..], &extension].concat()
            }
            _ => panic!("a packet has one family"),
        };
        [&headers[..], &self.payload].concat()
    }

    /// Takes a packet apart. An IPv4 header's checksum must be right.
    pub fn parse(bytes: &[u8]) -> Self {
        if bytes[0] >> 4 == 4 {
            let (header, rest) = Ipv4Header::from_slice(bytes).unwrap();
            let sum =
                etherparse::checksum::Sum16BitWords::new().add_slice(&bytes[..header.header_len()]);
            assert_eq!(sum.ones_complement(), 0, "bad IPv4 checksum");
            let payload = rest[..header.payload_len().unwrap().into()].to_vec();
            let place =
                (header.identification, header.fragment_offset.value() * 8, header.more_fragments);
            return Self {
                ttl: header.time_to_live,
                traffic_class: bytes[1],
                dont_fragment: header.dont_fragment,
                fragment: header.is_fragmenting_payload().then_some(place),
                options: header.options.to_vec(),
                ..Self::new(
                    header.source.into(),
                    header.destination.into(),
                    header.protocol.0,
                    payload,
                )
            };
        }
        let (header, rest) = Ipv6Header::from_slice(bytes).unwrap();
        let (protocol, fragment, payload) =
            match (header.next_header.0, &rest[..header.payload_length.into()]) {
                (IPV6_FRAGMENT, [protocol, _, a, b, _, _, c, d, payload @ ..]) => (
                    *protocol,
                    Some((
                        u16::from_be_bytes([*c, *d]),
                        u16::from_be_bytes([*a, b & !7]),
                        b & 1 == 1,
                    )),
                    payload,
                ),
                (protocol, payload) => (protocol, None, payload),
            };
        Self {
            ttl: header.hop_limit,
            traffic_class: header.traffic_class,
            flow_label: header.flow_label.value(),
            fragment,
            ..Self::new(header.source.into(), header.destination.into(), protocol, payload.into())
        }
    }
}
