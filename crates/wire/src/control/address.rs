//! Addresses: an AFI and its bytes, or an LCAF that holds further addresses (RFC 8060).

use std::net::IpAddr;

use ipnet::IpNet;

use super::reader::Reader;
use super::{Error, Result};
use crate::{EidPrefix, Elp, Hop, InstanceId, MappingKey, Replica, Rloc, Target, put};

const NONE: u16 = 0;
const IPV4: u16 = 1;
const IPV6: u16 = 2;
const NAME: u16 = 17;
const LCAF: u16 = 16387;

/// The other families that have one length, with that: IEEE 802, the 48-bit and 64-bit MAC, the OUI,
/// MAC/24, MAC/40, IPv6/64, the RBridge port ID and the TRILL nickname.
const FIXED_LENGTHS: [(u16, usize); 9] = [
    (6, 6),
    (16389, 6),
    (16390, 8),
    (16391, 3),
    (16392, 3),
    (16393, 5),
    (16394, 8),
    (16395, 2),
    (16396, 2),
];

const AFI_LIST: u8 = 1;
const INSTANCE_ID: u8 = 2;
const MULTICAST_INFO: u8 = 9;
const EXPLICIT_PATH: u8 = 10;
const SECURITY_KEY: u8 = 11;
const SOURCE_DESTINATION: u8 = 12;
const REPLICATION_LIST: u8 = 13;

const HOP_LOOKUP: u16 = 4;
const HOP_PROBE: u16 = 2;
const HOP_STRICT: u16 = 1;

/// The deepest in use is a path in a replication list in an AFI list.
const MAX_DEPTH: usize = 4;

/// An address as it is on the wire, before its place gives it a meaning.
pub(super) enum Address {
    None,
    Ip(IpAddr),
    List(Vec<Address>),
    InInstance(InstanceId, Box<Address>),
    /// A source and a destination or group.
    Pair(IpNet, IpNet),
    Path(Vec<(u16, Address)>),
    Replication(Vec<(u8, Address)>),
    /// Well formed, but of no use to an IP router.
    Other,
}

impl Address {
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self> {
        Self::read_at(reader, 0)
    }

    fn read_at(reader: &mut Reader<'_>, depth: usize) -> Result<Self> {
        Ok(match reader.u16()? {
            NONE => Self::None,
            IPV4 => Self::Ip(reader.array::<4>()?.into()),
            IPV6 => Self::Ip(reader.array::<16>()?.into()),
            NAME => {
                let len = reader.0.iter().position(|&byte| byte == 0).ok_or(Error::Truncated)?;
                reader.bytes(len + 1).map(|_| Self::Other)?
            }
            LCAF if depth == MAX_DEPTH => return Err(Error::TooDeep),
            LCAF => {
                let ([_, _, kind, _], len) = (reader.array()?, reader.u16()?);
                match Self::read_lcaf(kind, Reader(reader.bytes(len.into())?), depth + 1) {
                    // The LCAF's length says where the next field begins.
                    Err(Error::UnknownAfi(_)) => Self::Other,
                    read => read?,
                }
            }
            other => {
                let known = FIXED_LENGTHS.iter().find(|&&(afi, _)| afi == other);
                reader.bytes(known.ok_or(Error::UnknownAfi(other))?.1).map(|_| Self::Other)?
            }
        })
    }

    fn read_lcaf(kind: u8, mut body: Reader<'_>, depth: usize) -> Result<Self> {
        let inner = |reader: &mut Reader<'_>| Self::read_at(reader, depth);
        // A data header has room for only 24 bits of an Instance ID.
        let in_instance = |id, address: Self| {
            InstanceId::new(id).map_or(Self::Other, |id| Self::InInstance(id, address.into()))
        };
        let pair = |reader: &mut Reader<'_>| {
            let [_, _, source_len, destination_len] = reader.array()?;
            Ok(match (inner(reader)?, inner(reader)?) {
                (Self::None, Self::Ip(to)) => {
                    Self::Pair(prefix(to, 0)?, prefix(to, destination_len)?)
                }
                (Self::Ip(from), Self::Ip(to)) if from.is_ipv4() == to.is_ipv4() => {
                    Self::Pair(prefix(from, source_len)?, prefix(to, destination_len)?)
                }
                _ => Self::Other,
            })
        };
        Ok(match kind {
            AFI_LIST => Self::List(body.all_known(inner)?),
            INSTANCE_ID => in_instance(body.u32()?, inner(&mut body)?),
            MULTICAST_INFO => in_instance(body.u32()?, pair(&mut body)?),
            SOURCE_DESTINATION => pair(&mut body)?,
            EXPLICIT_PATH => Self::Path(body.all(|hop| Ok((hop.u16()?, inner(hop)?)))?),
            // RFC 8060 section 4.7: the keys, and then the locator that they belong to.
            SECURITY_KEY => {
                let [count, ..] = body.array::<4>()?;
                for _ in 0..count {
                    let len = body.u16()?;
                    body.bytes(len.into())?;
                }
                if body.0.is_empty() { Self::Other } else { inner(&mut body)? }
            }
            REPLICATION_LIST => Self::Replication(body.all_known(|entry| {
                let replica = (entry.array::<4>()?[3], inner(entry)?);
                // lispers.net may put a name after an entry. No entry starts like that.
                if entry.0.starts_with(&NAME.to_be_bytes()) {
                    inner(entry)?;
                }
                Ok(replica)
            })?),
            _ => Self::Other,
        })
    }

    /// The address as an EID-prefix of `len` bits, and any source that goes with it, unless it is of
    /// another kind than IP. A pair brings its own lengths.
    pub(super) fn eid(self, len: u8) -> Result<Option<MappingKey>> {
        let plain = |prefix| EidPrefix::new(InstanceId::DEFAULT, prefix);
        Ok(match self {
            Self::Ip(address) => Some((plain(prefix(address, len)?), None)),
            Self::InInstance(instance, inner) => {
                inner.eid(len)?.map(|(eid, source)| (EidPrefix { instance, ..eid }, source))
            }
            Self::Pair(source, destination) => Some((plain(destination), Some(source))),
            Self::List(list) => {
                let read = list.into_iter().filter_map(|item| item.eid(len).transpose());
                read.min_by_key(Result::is_err).transpose()?
            }
            _ => None,
        })
    }

    /// The address as one host of an instance, if it is that.
    pub(super) fn host(self) -> Option<EidPrefix> {
        match self {
            Self::Ip(address) => Some(EidPrefix::host(InstanceId::DEFAULT, address)),
            Self::InInstance(instance, inner) => {
                inner.host().map(|host| EidPrefix { instance, ..host })
            }
            Self::List(list) => list.into_iter().find_map(Self::host),
            _ => None,
        }
    }

    pub(super) fn rloc(self) -> Option<Rloc> {
        self.host().map(|host| Rloc(host.prefix.addr()))
    }

    /// The address as a locator, unless it is of no use as one. That includes a path that loops.
    pub(super) fn target(self) -> Option<Target> {
        match self {
            Self::Path(hops) => {
                let hop = |(flags, address): (u16, Self)| {
                    let [lookup, probe, strict] =
                        [HOP_LOOKUP, HOP_PROBE, HOP_STRICT].map(|flag| flags & flag != 0);
                    Some(Hop { rloc: address.rloc()?, lookup, probe, strict })
                };
                Elp::new(hops.into_iter().map(hop).collect::<Option<_>>()?).ok().map(Target::Path)
            }
            Self::Replication(entries) => {
                let replica = |(level, address): (u8, Self)| {
                    let target = address.target().filter(|it| it.etr().is_some())?;
                    Some(Replica { level, target })
                };
                Some(Target::Replication(entries.into_iter().filter_map(replica).collect()))
            }
            // A plain address beside an LCAF is there for those who do not know the LCAF.
            Self::List(list) => list
                .into_iter()
                .filter_map(Self::target)
                .min_by_key(|target| matches!(target, Target::Rloc(_))),
            other => other.rloc().map(Target::Rloc),
        }
    }
}

fn prefix(address: IpAddr, len: u8) -> Result<IpNet> {
    IpNet::new(address, len)
        .map(|prefix| prefix.trunc())
        .map_err(|_| Error::Invalid("a mask is longer than its address"))
}

pub(super) fn emit_ip(address: Option<IpAddr>, out: &mut Vec<u8>) {
    match address {
        None => out.extend(NONE.to_be_bytes()),
        Some(IpAddr::V4(address)) => {
            out.extend(IPV4.to_be_bytes().into_iter().chain(address.octets()))
        }
        Some(IpAddr::V6(address)) => {
            out.extend(IPV6.to_be_bytes().into_iter().chain(address.octets()))
        }
    }
}

/// The mask length for the record that holds an EID. Deployed routers write 0 for a pair.
pub(super) fn mask_len(eid: EidPrefix, source: Option<IpNet>) -> u8 {
    if source.is_some() && !eid.is_group() { 0 } else { eid.prefix.prefix_len() }
}

/// Instance 0 goes bare, since Open Overlay Router keeps a wrapped 0 in another table.
pub(super) fn emit_eid(eid: EidPrefix, source: Option<IpNet>, out: &mut Vec<u8>) {
    let pair = |out: &mut Vec<u8>| {
        let source = source.unwrap_or(IpNet::new_assert(eid.prefix.addr(), 0).trunc());
        out.extend([0, 0, source.prefix_len(), eid.prefix.prefix_len()]);
        emit_ip(Some(source.addr()), out);
        emit_ip(Some(eid.prefix.addr()), out);
    };
    let bare = |out: &mut Vec<u8>| match source {
        Some(_) => emit_lcaf(SOURCE_DESTINATION, out, pair),
        None => emit_ip(Some(eid.prefix.addr()), out),
    };
    let in_instance = |kind, rest: &dyn Fn(&mut Vec<u8>), out: &mut Vec<u8>| {
        emit_lcaf(kind, out, |out| {
            out.extend(eid.instance.get().to_be_bytes());
            rest(out);
        });
    };
    match eid.instance {
        _ if eid.is_group() => in_instance(MULTICAST_INFO, &pair, out),
        InstanceId::DEFAULT => bare(out),
        _ => in_instance(INSTANCE_ID, &bare, out),
    }
}

pub(super) fn emit_target(target: &Target, out: &mut Vec<u8>) {
    match target {
        Target::Rloc(rloc) => emit_ip(Some(rloc.0), out),
        Target::Path(path) => emit_lcaf(EXPLICIT_PATH, out, |out| {
            for hop in path.hops() {
                let flags =
                    [(HOP_LOOKUP, hop.lookup), (HOP_PROBE, hop.probe), (HOP_STRICT, hop.strict)];
                out.extend(
                    flags
                        .iter()
                        .map(|&(flag, is_set)| flag * u16::from(is_set))
                        .sum::<u16>()
                        .to_be_bytes(),
                );
                emit_ip(Some(hop.rloc.0), out);
            }
        }),
        Target::Replication(replicas) => emit_lcaf(REPLICATION_LIST, out, |out| {
            for replica in replicas {
                out.extend([0, 0, 0, replica.level]);
                emit_target(&replica.target, out);
            }
        }),
    }
}

fn emit_lcaf(kind: u8, out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    // Open Overlay Router compares an Instance ID's mask length, and sends 32.
    let mask_len = if kind == INSTANCE_ID { 32 } else { 0 };
    out.extend(LCAF.to_be_bytes().into_iter().chain([0, 0, kind, mask_len, 0, 0]));
    let start = out.len();
    body(out);
    let len = (out.len() - start) as u16;
    put(out, start - 2, len.to_be_bytes());
}
