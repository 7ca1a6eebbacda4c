//! What one router forwards, written from RFC 9300, 9302, 6040 and 6832 and the draft on traffic
//! engineering. It is slow, knows one configuration, and shares no code with the pipeline.

mod packet;

use std::net::IpAddr;

use locus_config::Role::{self, Etr, Itr, Petr, Pitr, Rtr};
use locus_sim::address;

use self::packet::{Packet, is_routable};

/// All but the roles. The constants below say the same.
pub(crate) const CONFIG: &str = "
interfaces:
  - {name: site, side: site, device: net_null0, mtu: 1280, tcp_mss: 1200, addresses: [10.1.0.1/24, 'fd00:1::1/64']}
  - {name: red, side: site, device: net_null0, mtu: 1280, vlan: 10, instance: 1, addresses: 10.1.0.1/24}
  - {name: core, side: core, device: net_null1, mtu: 1400, addresses: [192.0.2.1/24, '2001:db8::1/64']}
routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}, {prefix: '::/0', via: '2001:db8::fe'}]
neighbors:
  - {interface: site, address: 10.1.0.2, mac: &mac '02:00:00:00:00:fe'}
  - {interface: site, address: 'fd00:1::2', mac: *mac}
  - {interface: red, address: 10.1.0.2, mac: *mac}
  - {interface: core, address: 192.0.2.254, mac: *mac}
  - {interface: core, address: '2001:db8::fe', mac: *mac}
database:
  - {eid: 10.1.0.0/24, version: 69, locators: {rloc: 192.0.2.1}}
  - {eid: 'fd00:1::/64', locators: {rloc: 192.0.2.1}}
  - {eid: 10.1.0.0/24, instance: 1, locators: {rloc: 192.0.2.1}}
reachability: {probing: false, status_bits: false, echo_nonce: false}
map_cache:
  static:
    - {eid: 10.2.0.0/24, version: 7, locators: {rloc: 198.51.100.2}}
    - {eid: 10.3.0.0/24, locators: {path: [192.0.2.1, '2001:db8:2::2']}}
    - {eid: 10.4.0.0/24, action: drop}
    - {eid: 'fd00:2::/64', version: 4095, locators: {rloc: '2001:db8:2::2'}}
    - {eid: 10.2.0.0/24, instance: 1, locators: {rloc: 198.51.100.3}}
";
pub(crate) const MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub(crate) const RLOCS: [&str; 2] = ["192.0.2.1", "2001:db8::1"];

/// The interfaces in order, each with its instance, its MTU and the router's addresses.
const LINKS: [(Option<u32>, usize, &[&str]); 3] = [
    (Some(0), 1280, &["10.1.0.1", "fd00:1::1"]),
    (Some(1), 1280, &["10.1.0.1"]),
    (None, 1400, &RLOCS),
];
const CORE: usize = 2;
/// The link that has a `tcp_mss`, and that number.
const CLAMPING: (usize, usize) = (0, 1200);

/// An instance, an address of a /24 or /64, its version, and its routers in order.
type Mapping = (u32, &'static str, u16, &'static [&'static str]);

const DATABASE: [Mapping; 3] =
    [(0, "10.1.0.0", 69, &[]), (0, "fd00:1::", 0, &[]), (1, "10.1.0.0", 0, &[])];
const MAP_CACHE: [Mapping; 5] = [
    (0, "10.2.0.0", 7, &["198.51.100.2"]),
    (0, "10.3.0.0", 0, &["192.0.2.1", "2001:db8:2::2"]),
    (0, "10.4.0.0", 0, &[]),
    (0, "fd00:2::", 4095, &["2001:db8:2::2"]),
    (1, "10.2.0.0", 0, &["198.51.100.3"]),
];

/// A packet that leaves.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sent {
    pub(crate) link: usize,
    tunnel: Option<Tunnel>,
    packet: Packet,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Tunnel {
    ends: [IpAddr; 2],
    ttl: u8,
    class: u8,
    header: [u8; 8],
}

impl Sent {
    /// Reads what a router has sent, from the IP header on.
    pub(crate) fn read(link: usize, bytes: &[u8], is_tunnelled: bool) -> Self {
        let outer = Packet::read(bytes).unwrap();
        let padding = &bytes[outer.bytes.len()..];
        assert!(padding.is_empty() || bytes.len() <= 46 && padding.iter().all(|&byte| byte == 0));
        if !is_tunnelled {
            return Self { link, tunnel: None, packet: outer };
        }
        assert!(!outer.may_be_split);
        let ((header, packet), Packet { source, destination, ttl, class, .. }) =
            (outer.open().unwrap(), outer);
        Self {
            link,
            tunnel: Some(Tunnel { ends: [source, destination], ttl, class, header }),
            packet,
        }
    }

    pub(crate) fn is_tunnelled(&self) -> bool {
        self.tunnel.is_some()
    }

    /// Whether it can leave in one piece.
    pub(crate) fn fits(&self) -> bool {
        let overhead =
            self.tunnel.as_ref().map_or(0, |it| if it.ends[0].is_ipv4() { 36 } else { 56 });
        self.packet.bytes.len() + overhead <= LINKS[self.link].1
    }
}

fn is_in(subnet: &str, host: IpAddr) -> bool {
    match (address(subnet), host) {
        (IpAddr::V4(a), IpAddr::V4(b)) => a.octets()[..3] == b.octets()[..3],
        (IpAddr::V6(a), IpAddr::V6(b)) => a.octets()[..8] == b.octets()[..8],
        _ => false,
    }
}

fn find(mappings: &[Mapping], instance: u32, host: IpAddr) -> Option<Mapping> {
    mappings.iter().copied().find(|it| it.0 == instance && is_in(it.1, host))
}

fn is_among(addresses: &[&str], host: IpAddr) -> bool {
    addresses.iter().any(|it| address(it) == host)
}

/// RFC 9302 section 6. Null is neither older nor newer.
fn is_newer(a: u16, b: u16) -> bool {
    a != 0 && b != 0 && ((a > b && a - b <= 2048) || (a < b && b - a > 2048))
}

/// RFC 6040 figure 4, and the outer DSCP.
fn class_inside(outer: u8, inner: u8) -> Option<u8> {
    let ecn = match (inner & 3, outer & 3) {
        (0, 3) => return None,
        (1..=3, 3) => 3,
        (2, 1) => 1,
        (inner, _) => inner,
    };
    Some(outer & !3 | ecn)
}

/// A router with these roles. Each step gives `None` for a packet that is dropped or is the router's.
pub(crate) struct Model<'a>(pub(crate) &'a [Role]);

impl Model<'_> {
    fn is(&self, role: Role) -> bool {
        self.0.contains(&role)
    }

    /// What leaves for a frame on port 0 or 1, before any fragmentation.
    pub(crate) fn receive(&self, port: u8, frame: &[u8]) -> Option<Sent> {
        let (vlan, rest) = match frame.strip_prefix(&MAC)?.get(6..)? {
            [0x81, 0, high, low, rest @ ..] => (u16::from_be_bytes([high & 15, *low]), rest),
            rest => (0, rest),
        };
        let link = [(0, 0), (0, 10), (1, 0)].iter().position(|&it| it == (port, vlan))?;
        let packet = match rest {
            [0x08, 0x00, packet @ ..] => Packet::read(packet).filter(|it| it.source.is_ipv4())?,
            [0x86, 0xdd, packet @ ..] => Packet::read(packet).filter(|it| it.source.is_ipv6())?,
            _ => return None,
        };
        let sent = match LINKS[link] {
            (None, _, own) if is_among(own, packet.destination) => {
                self.decapsulate(&packet, packet.source, 1)
            }
            (instance, ..) => self.enter(instance, forwarded(packet)?),
        };
        let mut sent = sent.filter(|sent| sent.fits() || sent.packet.may_be_split)?;
        if [link, sent.link].contains(&CLAMPING.0) {
            sent.packet.clamp_mss(CLAMPING.1);
        }
        Some(sent)
    }

    /// A packet that is in no tunnel, from a site of an instance or from the underlay.
    fn enter(&self, site: Option<u32>, packet: Packet) -> Option<Sent> {
        let instance = site.unwrap_or(0);
        let own =
            site.and_then(|_| find(&DATABASE, instance, packet.source)).filter(|_| self.is(Itr));
        match find(&MAP_CACHE, instance, packet.destination) {
            Some(mapping) if (own.is_some() || self.is(Pitr)) && !packet.has_two_headers() => {
                encapsulate(mapping, own.map_or(0, |own| own.2), packet.ttl, packet)
            }
            Some(_) if self.is(Pitr) => None,
            // `native.inbound` is off.
            _ if site.is_none() && find(&DATABASE, 0, packet.destination).is_some() => None,
            _ => route(site, packet),
        }
    }

    /// `sender` is the source of the outermost header.
    fn decapsulate(&self, outer: &Packet, sender: IpAddr, depth: u8) -> Option<Sent> {
        let (header, mut packet) = outer.open().filter(|_| is_routable(outer.source))?;
        let [flags, a, b, c, x, y, z, _] = header;
        (flags & 3 == 0).then_some(())?;
        let instance = if flags & 0x08 != 0 { u32::from_be_bytes([0, x, y, z]) } else { 0 };
        let versions = (flags & 0x90 == 0x10)
            .then(|| [u16::from_be_bytes([a, b]) >> 4, u16::from_be_bytes([b & 15, c])]);
        (packet.ttl, packet.class) =
            (packet.ttl.min(outer.ttl), class_inside(outer.class, packet.class)?);
        let is_for_us = instance == 0 && packet.is_lisp() && is_among(&RLOCS, packet.destination);
        if is_for_us && (self.is(Etr) || self.is(Petr)) {
            return self.decapsulate(&packet, sender, depth + 1).filter(|_| depth == 1);
        }

        let (packet, behind) =
            (forwarded(packet.clone())?, find(&MAP_CACHE, instance, packet.source));
        let is_source_current =
            versions.zip(behind).is_none_or(|([source, _], held)| !is_newer(held.2, source));
        if let Some((.., current, _)) =
            find(&DATABASE, instance, packet.destination).filter(|_| self.is(Etr))
        {
            let is_known = |used| current != 0 && (used == current || is_newer(current, used));
            let is_sound = is_source_current && versions.is_none_or(|[_, used]| is_known(used));
            return route(Some(instance), packet).filter(|_| is_sound);
        }

        let ahead = find(&MAP_CACHE, instance, packet.destination);
        let is_on_path = ahead.is_some_and(|(.., routers)| routers.contains(&RLOCS[0]));
        match ahead {
            Some((.., routers)) if is_on_path && is_among(&routers[1..], outer.source) => None,
            Some(mapping) if self.is(Rtr) || (is_on_path && (self.is(Pitr) || self.is(Petr))) => {
                encapsulate(mapping, 0, outer.ttl - 1, packet)
            }
            _ if self.is(Petr) && is_source_current && is_among(behind?.3, sender) => {
                let is_for_site = instance != 0 || find(&DATABASE, 0, packet.destination).is_some();
                route(is_for_site.then_some(instance), packet)
            }
            _ => None,
        }
    }
}

/// The packet one hop further.
fn forwarded(mut packet: Packet) -> Option<Packet> {
    packet.ttl = packet.ttl.checked_sub(1).filter(|&ttl| ttl > 0)?;
    (is_routable(packet.source) && is_routable(packet.destination)).then_some(packet)
}

/// A site has only its subnets, and the underlay a default route.
fn route(site: Option<u32>, packet: Packet) -> Option<Sent> {
    let (link, host) = (LINKS.iter().position(|it| it.0 == site)?, packet.destination);
    let is_on_link = LINKS[link].2.iter().any(|own| is_in(own, host));
    let is_broadcast = is_on_link && matches!(host, IpAddr::V4(host) if host.octets()[3] == 255);
    let is_sent = (is_on_link || link == CORE) && !is_broadcast && !is_among(LINKS[link].2, host);
    is_sent.then_some(Sent { link, tunnel: None, packet })
}

/// RFC 9300 section 5.3 and RFC 9302 section 4.
fn encapsulate(
    (instance, _, version, routers): Mapping,
    own_version: u16,
    ttl: u8,
    packet: Packet,
) -> Option<Sent> {
    let next = address(routers.iter().find(|it| !RLOCS.contains(it))?);
    let versions = if version == 0 {
        0
    } else {
        0x10 << 24 | u32::from(own_version) << 12 | u32::from(version)
    };
    let flags = if instance == 0 { 0 } else { 0x08 << 24 };
    let header = (u64::from(flags | versions) << 32 | u64::from(instance) << 8).to_be_bytes();
    let ends = [address(RLOCS[usize::from(next.is_ipv6())]), next];
    Some(Sent {
        link: CORE,
        tunnel: Some(Tunnel { ends, ttl, class: packet.class, header }),
        packet,
    })
}
