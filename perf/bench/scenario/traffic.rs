//! The kinds of traffic. Each adds one part to a scenario: so many packets of one kind, in random order.

use std::net::IpAddr;

use locus_sim::Ip;
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::addresses::{Family, Prefix};
use super::expected::{Expected, I_BIT, Tunnel};
use super::mapping::{Locator, Mapping, OWN_VERSION};
use super::router::{Route, Site};
use super::{Packet, Scenario};

/// The flag of a LISP header that has Map-Versions.
const V_BIT: u8 = 0x10;
/// What is left of a TTL of 64.
const TTL_AFTER: u8 = 63;

impl Scenario {
    /// From the hosts of a site into tunnels.
    pub(super) fn encapsulate(&mut self, count: usize, site: &Site, mappings: &[Mapping]) {
        self.add_part(count, mappings, |it, mapping| it.outbound(site, mapping));
    }

    /// The same, with a tunnel to the ETR inside the one to the first RTR.
    pub(super) fn encapsulate_twice(&mut self, count: usize, site: &Site, mappings: &[Mapping]) {
        self.add_part(count, mappings, |it, mapping| {
            let (inner, mut expected) = it.outbound(site, mapping);
            expected
                .tunnels
                .push(Tunnel { rlocs: vec![mapping.etr()], instance: mapping.instance });
            (inner, expected)
        });
    }

    /// From hosts outside LISP into tunnels, as at a PITR.
    pub(super) fn encapsulate_from_core(&mut self, count: usize, mappings: &[Mapping]) {
        self.add_part(count, mappings, |it, mapping| {
            let (source, destination) = (it.outsider(mapping.eid.family()), it.host(mapping.eid));
            let packet = it.datagram(source, destination);
            let expected = it.in_tunnel(&packet, mapping);
            ((None, packet), expected)
        });
    }

    /// From the sites of these mappings, through tunnels, to the hosts of a site.
    pub(super) fn decapsulate(&mut self, count: usize, site: &Site, senders: &[Mapping]) {
        self.add_part(count, senders, |it, sender| it.inbound(site, sender));
    }

    /// The same, inside a second tunnel from an RTR.
    pub(super) fn decapsulate_twice(&mut self, count: usize, site: &Site, senders: &[Mapping]) {
        self.add_part(count, senders, |it, sender| {
            let ((vlan, middle), expected) = it.inbound(site, sender);
            let rtr = Family::of(middle.source).rtr(it.random.random());
            ((vlan, it.tunnel(&middle, [0; 8], rtr)), expected)
        });
    }

    /// From the sites of these mappings, through tunnels, to hosts outside LISP, as at a PETR.
    pub(super) fn decapsulate_to_core(&mut self, count: usize, senders: &[Mapping], to: &[Route]) {
        self.add_part(count, senders, |it, sender| {
            let source = it.host(sender.eid);
            let (inner, expected) = it.routed(source, to);
            // Such a destination has no mapping, and so an ITR sends no versions.
            ((None, it.tunnel(&inner, [0; 8], sender.etr())), expected)
        });
    }

    /// From the sites of `senders`, along the paths of `mappings`, which lead through this router.
    pub(super) fn reencapsulate(
        &mut self,
        count: usize,
        senders: &[Mapping],
        mappings: &[Mapping],
    ) {
        self.add_part(count, mappings, |it, mapping| {
            let sender = it.one_of(senders);
            let (source, destination) = (it.host(sender.eid), it.host(mapping.eid));
            let inner = it.datagram(source, destination);
            let outer = it.tunnel(&inner, header(sender, mapping.version), sender.etr());
            ((None, outer), it.in_tunnel(&inner, mapping))
        });
    }

    /// From core to core without a tunnel.
    pub(super) fn route(&mut self, count: usize, routes: &[Route]) {
        self.add_part(count, &[routes[0].prefix.family()], |it, &family| {
            let source = it.outsider(family);
            let (packet, expected) = it.routed(source, routes);
            ((None, packet), expected)
        });
    }

    /// Makes the packets for as many different `choices` as it can.
    fn add_part<T>(
        &mut self,
        count: usize,
        choices: &[T],
        make: impl Fn(&mut Self, &T) -> (Arrival, Expected),
    ) {
        let chosen = Vec::from_iter(choices.choose_multiple(&mut self.random, count));
        let mut part = Vec::from_iter(chosen.into_iter().cycle().take(count).map(|choice| {
            let ((vlan, ip), expected) = make(self, choice);
            Packet { vlan, ip, expected: Some(expected) }
        }));
        part.shuffle(&mut self.random);
        self.packets.extend(part);
    }

    fn outbound(&mut self, site: &Site, mapping: &Mapping) -> (Arrival, Expected) {
        let (source, destination) =
            (self.local(site, mapping.eid.family()), self.host(mapping.eid));
        let packet = self.datagram(source, destination);
        let expected = self.in_tunnel(&packet, mapping);
        ((site.interface.vlan, packet), expected)
    }

    fn inbound(&mut self, site: &Site, sender: &Mapping) -> (Arrival, Expected) {
        let (source, destination) = (self.host(sender.eid), self.local(site, sender.eid.family()));
        let inner = self.datagram(source, destination);
        let outer = self.tunnel(&inner, header(sender, OWN_VERSION), sender.etr());
        ((None, outer), Expected { vlan: site.interface.vlan, ..plain(&inner, destination) })
    }

    /// A packet for one of the routes, or one time in eight for the default route.
    fn routed(&mut self, source: IpAddr, routes: &[Route]) -> (Ip, Expected) {
        let (family, route) = (Family::of(source), self.one_of(routes));
        let (destination, gateway) = match self.random.random_ratio(1, 8) {
            true => (self.outsider(family), self.router.gateway(family, 0)),
            false => (self.host(route.prefix), route.via),
        };
        let packet = self.datagram(source, destination);
        let expected = plain(&packet, gateway);
        (packet, expected)
    }

    /// The packet on its way to the first hop, or the hop after this router, of any of the locators.
    fn in_tunnel(&self, packet: &Ip, mapping: &Mapping) -> Expected {
        let is_remote = |hop: &IpAddr| self.router.rlocs().all(|own| own != *hop);
        let next = |locator: &Locator| locator.hops().iter().copied().find(is_remote);
        let rlocs = Vec::from_iter(mapping.locators.iter().filter_map(next));
        let gateway = self.router.gateway(Family::of(rlocs[0]), 0);
        let tunnels = vec![Tunnel { rlocs, instance: mapping.instance }];
        Expected { tunnels, ..plain(packet, gateway) }
    }

    fn datagram(&mut self, source: IpAddr, destination: IpAddr) -> Ip {
        let ports = (self.random.random_range(1024..=u16::MAX), 9);
        let least = if destination.is_ipv4() { 0 } else { 48 };
        Ip::datagram(source, destination, ports, &[]).sized(least.max(*self.one_of(self.sizes)))
    }

    /// The packet in a tunnel from that RLOC to this router.
    fn tunnel(&mut self, inner: &Ip, header: [u8; 8], from: IpAddr) -> Ip {
        let to = self.router.input_rloc(Family::of(from));
        let outer = inner.tunnel_with(header, &from.to_string(), &to.to_string());
        outer.flow(self.random.random_range(0xc000..=u16::MAX))
    }

    fn host(&mut self, prefix: Prefix) -> IpAddr {
        prefix.host(self.random.random_range(1..255))
    }

    fn local(&mut self, site: &Site, family: Family) -> IpAddr {
        site.interface.subnet(family).host(*self.one_of(&site.hosts))
    }

    fn outsider(&mut self, family: Family) -> IpAddr {
        let prefix = family.unlisted(self.random.random());
        self.host(prefix)
    }

    fn one_of<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        choices.choose(&mut self.random).expect("there is a choice")
    }
}

/// A packet, with the VLAN that it comes on.
type Arrival = (Option<u16>, Ip);

/// The packet as it leaves for a neighbour, without a tag or a tunnel.
fn plain(packet: &Ip, next_hop: IpAddr) -> Expected {
    Expected { vlan: None, next_hop, tunnels: Vec::new(), inner: packet.with_ttl(TTL_AFTER) }
}

/// The LISP header that the ITR of a mapping sends.
fn header(sender: &Mapping, destination_version: u16) -> [u8; 8] {
    let flags = if sender.instance == 0 { V_BIT } else { V_BIT | I_BIT };
    let versions = u64::from(sender.version) << 12 | u64::from(destination_version);
    (u64::from(flags) << 56 | versions << 32 | u64::from(sender.instance) << 8).to_be_bytes()
}
