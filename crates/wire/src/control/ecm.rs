//! The Encapsulated Control Message (RFC 9301 section 5.8).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::reader::Reader;
use super::{Error, MapRequest, PORT, Result, kind};
use crate::{Family, ip, lisp, udp};

const SECURITY: u32 = 0x08 << 24;

/// A Map-Request on its way through the mapping system. Nothing else is taken inside, so messages
/// cannot nest.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ecm {
    /// The inner UDP source port, which is where the answer goes.
    pub reply_port: u16,
    /// The request.
    pub request: MapRequest,
}

impl Ecm {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        if reader.u32()? & SECURITY != 0 {
            return Err(Error::Invalid("LISP-SEC is not supported"));
        }
        let opened = if ip::version(reader.0) == Some(4) {
            open::<Ipv4Addr>(reader.0)
        } else {
            open::<Ipv6Addr>(reader.0)
        };
        let (header, inner) =
            opened.ok_or(Error::Invalid("the inner IP or UDP header is wrong"))?;
        if [header.source_port, header.destination_port].contains(&lisp::DATA_PORT) {
            return Err(Error::Invalid("the inner UDP header has the data port"));
        }
        if inner.first().is_some_and(|first| first >> 4 != kind::REQUEST) {
            return Err(Error::Invalid("it holds something other than a Map-Request"));
        }
        Ok(Self { reply_port: header.source_port, request: MapRequest::parse(inner)? })
    }

    /// The message as it goes on the wire. The inner header is to the first EID that is asked for,
    /// and from the source EID or an ITR-RLOC, whichever has its family.
    pub fn to_bytes(&self) -> Vec<u8> {
        let eid = self
            .request
            .queries
            .first()
            .map_or(Ipv4Addr::UNSPECIFIED.into(), |query| query.eid.prefix.addr());
        let packet = match eid {
            IpAddr::V4(eid) => self.packet(eid, Ipv4Addr::UNSPECIFIED),
            IpAddr::V6(eid) => self.packet(eid, Ipv6Addr::UNSPECIFIED),
        };
        [&[kind::ECM << 4, 0, 0, 0], &packet[..]].concat()
    }

    fn packet<A: Family>(&self, eid: A, nobody: A) -> Vec<u8> {
        let MapRequest { source_eid, itr_rlocs, .. } = &self.request;
        let mut sources = source_eid
            .iter()
            .map(|host| host.prefix.addr())
            .chain(itr_rlocs.iter().map(|rloc| rloc.0));
        udp::packet(
            (sources.find_map(A::of).unwrap_or(nobody), self.reply_port),
            (eid, PORT),
            &self.request.to_bytes(),
        )
    }
}

fn open<A: Family>(packet: &[u8]) -> Option<(udp::Header, &[u8])> {
    udp::open(&A::parse(packet).ok()?, packet)
}
