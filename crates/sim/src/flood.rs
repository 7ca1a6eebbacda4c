//! Floods at an xTR that has the RLOC 192.0.2.1, and version 69 of 10.1.0.0/16, where it is 10.1.0.1.

use std::net::{IpAddr, Ipv4Addr};

use locus_wire::control::{Algorithm, Key, MapRegister, MapRequest, PORT, Record};
use locus_wire::{EidPrefix, InstanceId, Mapping, NegativeAction, Rloc};
use strum::VariantArray;

use crate::neighbor::Message;
use crate::{Frame, Ip, Mac, address};

const RLOC: &str = "192.0.2.1";

/// Those from the underlay have forged sources in 100.64.0.0/10.
#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub enum Flood {
    /// A host of the site sends to addresses all over 32.0.0.0/3.
    Misses,
    /// Data with an older version.
    Versions,
    /// SMRs about 10.2.0.0/16.
    Smrs,
    /// Map-Requests.
    Requests,
    /// RLOC probes.
    Probes,
    /// Every address of the site asks for the router's.
    Arp,
    /// Data for every address of the site, so that the router asks for theirs.
    Scan,
}

impl Flood {
    /// Whether it comes from the site.
    pub fn is_from_site(self) -> bool {
        matches!(self, Self::Misses | Self::Arp)
    }

    /// Its frame of this number, to a router that has this link-layer address.
    pub fn frame(self, number: u32, to: Mac) -> Frame {
        let scattered = number.wrapping_mul(0x9e37_79b1);
        let forged = forged(number);
        // The first 256 are left to the real hosts.
        let host = IpAddr::from(Ipv4Addr::from_bits(0x0a01_0100 + number % 0xfe00));
        let request = MapRequest::new(number.into(), eid("10.1.0.2/32"), vec![Rloc(forged)]);
        let message =
            |it: MapRequest| Ip::datagram(forged, address(RLOC), (PORT, PORT), &it.to_bytes());
        let data = |destination, version| {
            let inner = Ip { destination, ..Ip::udp("10.9.0.2", "10.1.0.2") };
            Ip {
                source: forged,
                ..inner.tunnel_with([0x10, 0, 0, version, 0, 0, 0, 0], RLOC, RLOC)
            }
        };
        let packet = match self {
            Self::Misses => Ip {
                destination: Ipv4Addr::from_bits(0x2000_0000 | scattered >> 3).into(),
                ..Ip::udp("10.1.0.2", "10.2.0.2")
            },
            Self::Versions => data(address("10.1.0.2"), 68),
            Self::Smrs => message(MapRequest {
                is_smr: true,
                source_eid: Some(eid("10.2.0.2/32")),
                ..request
            }),
            Self::Requests => message(request),
            Self::Probes => message(MapRequest { is_probe: true, ..request }),
            Self::Arp => return Message::question(host, address("10.1.0.1")).frame(),
            Self::Scan => data(host, 69),
        };
        Frame::new([2; 6], to, &packet)
    }

    /// Its first frames, with `vlan` on those from the site.
    pub fn frames(self, count: u32, to: Mac, vlan: u16) -> impl Iterator<Item = Vec<u8>> {
        let vlan = self.is_from_site().then_some(vlan);
        (0..count).map(move |number| Frame { vlan, ..self.frame(number, to) }.to_bytes())
    }

    /// A forged source, and a Map-Register from it that withdraws 10.2.0.0/24 under a guessed key.
    pub fn registration(number: u32) -> (IpAddr, Vec<u8>) {
        let mapping =
            Mapping::negative(eid("10.2.0.0/24"), NegativeAction::Drop, Default::default());
        let records = vec![Record { mapping, authoritative: true }];
        let secret = number.to_be_bytes()[..].into();
        let key = Key { id: 0, algorithm: Algorithm::HmacSha256, is_truncated: false, secret };
        (
            forged(number),
            MapRegister { want_notify: true, records, ..Default::default() }.sign(&key),
        )
    }
}

/// Four million numbers in a row give different addresses.
fn forged(number: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x6440_0000 | number.wrapping_mul(0x9e37_79b1) & 0x3f_ffff).into()
}

fn eid(prefix: &str) -> EidPrefix {
    EidPrefix::new(InstanceId::DEFAULT, prefix.parse().unwrap())
}
