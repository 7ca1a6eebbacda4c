//! IGMP (RFC 2236 and 3376) and MLD (RFC 2710 and 3810), which are the same but for their layout.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use crate::checksum::Sum;
use crate::ip::{self, Family, Header, NewHeader, protocol};
use crate::{be16, put};

/// The time between general queries.
pub const QUERY_INTERVAL: Duration = Duration::from_secs(125);
/// How often anything is said, in case it is lost.
pub const ROBUSTNESS: u8 = 2;

const MODE_IS_INCLUDE: u8 = 1;
const MODE_IS_EXCLUDE: u8 = 2;
const CHANGE_TO_INCLUDE: u8 = 3;
const CHANGE_TO_EXCLUDE: u8 = 4;
const ALLOW_NEW_SOURCES: u8 = 5;
const BLOCK_OLD_SOURCES: u8 = 6;

/// The type numbers and well-known groups of one family.
struct Variant {
    query: u8,
    old_report: u8,
    old_leave: u8,
    report: u8,
    /// Where the group is in all but a new report.
    group_at: usize,
    all_hosts: IpAddr,
    all_routers: IpAddr,
    all_new_routers: IpAddr,
}

const IGMP: Variant = Variant {
    query: 0x11,
    old_report: 0x16,
    old_leave: 0x17,
    report: 0x22,
    group_at: 4,
    all_hosts: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 1)),
    all_routers: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 2)),
    all_new_routers: IpAddr::V4(Ipv4Addr::new(224, 0, 0, 22)),
};
const IGMP_V1_REPORT: u8 = 0x12;

const ALL_MLDV2_ROUTERS: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x16);
const MLD: Variant = Variant {
    query: 130,
    old_report: 131,
    old_leave: 132,
    report: 143,
    group_at: 8,
    all_hosts: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1)),
    all_routers: IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 2)),
    all_new_routers: IpAddr::V6(ALL_MLDV2_ROUTERS),
};

/// A message that has been received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// A router asks who listens.
    Query(Query),
    /// A host says what it listens to.
    Report(Vec<Interest>),
}

/// A router's question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    /// The one group that it is about, if not all.
    pub group: Option<IpAddr>,
    /// How long an answer may take.
    pub max_response_time: Duration,
    /// Whether its sender knows only IGMPv2 or MLDv1.
    pub is_old: bool,
}

impl Query {
    fn read(message: &[u8], group: IpAddr, is_old: bool) -> Self {
        let (code, fraction_bits, unit) = match group {
            IpAddr::V4(_) => (u32::from(message[1]), 4, Duration::from_millis(100)),
            IpAddr::V6(_) => (be16(message, 4).into(), 12, Duration::from_millis(1)),
        };
        // With its first bit set, the code is a floating-point number (RFC 3810 section 5.1.3).
        let (exponent, one) = (code >> fraction_bits, 1 << fraction_bits);
        let units =
            if is_old || exponent < 8 { code } else { (one | (code % one)) << (exponent - 5) };
        let group = Some(group).filter(|group| !group.is_unspecified());
        Self { group, max_response_time: unit * units, is_old }
    }
}

/// One statement of a report. Sources that a host excludes are still sent to it (RFC 5790).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interest {
    /// The host wants a group, from one source or from all.
    Wants(IpAddr, Option<IpAddr>),
    /// It wants less of the group than it did.
    Less(IpAddr),
}

/// Whether a payload of this protocol claims to be one of these messages.
pub fn is_message<A: Family>(protocol: u8, payload: &[u8]) -> bool {
    match A::VERSION {
        4 => protocol == protocol::IGMP,
        _ => protocol == A::ICMP && matches!(payload, [130..=132 | 143, ..]),
    }
}

/// Whether it claims to be an MLD query, which concerns every IPv6 node.
pub fn is_mld_query(protocol: u8, payload: &[u8]) -> bool {
    protocol == protocol::ICMPV6 && payload.first() == Some(&MLD.query)
}

fn sum<A: Family>(source: A, destination: A, message: &[u8]) -> Sum {
    match A::VERSION {
        4 => Sum::default().bytes(message),
        _ => ip::transport_sum(source, destination, A::ICMP, message),
    }
}

impl Message {
    /// Reads the message in a packet, if it is intact and from the link.
    pub fn parse<A: Family>(header: &Header<A>, packet: &[u8]) -> Option<Self> {
        let (variant, bytes) = (if A::VERSION == 4 { IGMP } else { MLD }, header.payload(packet));
        if header.ttl != 1
            || header.is_fragment
            || !sum(header.source, header.destination, bytes).is_valid()
        {
            return None;
        }
        let (&kind, old_len) = (bytes.first()?, variant.group_at + size_of::<A>());
        if kind == variant.report {
            return read_records::<A>(bytes).map(Self::Report);
        }
        let group = A::read(bytes.get(variant.group_at..old_len)?).into();
        match kind {
            _ if kind == variant.query => {
                Some(Self::Query(Query::read(bytes, group, bytes.len() == old_len)))
            }
            _ if kind == variant.old_leave => Some(Self::Report(vec![Interest::Less(group)])),
            _ if kind == variant.old_report || kind == IGMP_V1_REPORT => {
                Some(Self::Report(vec![Interest::Wants(group, None)]))
            }
            _ => None,
        }
    }
}

fn read_records<A: Family>(report: &[u8]) -> Option<Vec<Interest>> {
    let (mut rest, mut interests) = (report.get(8..)?, Vec::new());
    for _ in 0..be16(report, 6) {
        let &[kind, extra_words, high, low] = rest.first_chunk()?;
        let end = 4 + (1 + usize::from(u16::from_be_bytes([high, low]))) * size_of::<A>();
        let mut addresses =
            rest.get(4..end)?.chunks(size_of::<A>()).map(|bytes| A::read(bytes).into());
        let group = addresses.next()?;
        if matches!(kind, CHANGE_TO_INCLUDE | BLOCK_OLD_SOURCES) {
            interests.push(Interest::Less(group));
        }
        match kind {
            MODE_IS_EXCLUDE | CHANGE_TO_EXCLUDE => interests.push(Interest::Wants(group, None)),
            MODE_IS_INCLUDE | CHANGE_TO_INCLUDE | ALLOW_NEW_SOURCES => {
                interests.extend(addresses.map(|source| Interest::Wants(group, Some(source))));
            }
            _ => {}
        }
        rest = rest.get(end + 4 * usize::from(extra_words)..)?;
    }
    Some(interests)
}

/// A message that the router sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outgoing {
    /// Asks about one group or all, and allows hosts up to 12 seconds.
    Query(Option<IpAddr>, Duration),
    /// Joins a group, or leaves it.
    #[allow(missing_docs)]
    Report { group: IpAddr, is_member: bool, is_old: bool },
}

impl Outgoing {
    /// The group that it goes to and the whole packet, with the Router Alert option. `source` must
    /// have the family of any group in it.
    pub fn packet(self, source: IpAddr) -> (IpAddr, Vec<u8>) {
        let variant = if source.is_ipv4() { IGMP } else { MLD };
        let octets = |address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let about = |kind, group: Option<IpAddr>| {
            let mut message = vec![0; variant.group_at];
            message[0] = kind;
            message.extend(group.map_or_else(|| vec![0; octets(source).len()], octets));
            message
        };
        let (destination, message) = match self {
            Self::Query(group, max_response_time) => {
                let mut message = about(variant.query, group);
                match source {
                    IpAddr::V4(_) => message[1] = (max_response_time.as_millis() / 100) as u8,
                    IpAddr::V6(_) => {
                        put(&mut message, 4, (max_response_time.as_millis() as u16).to_be_bytes())
                    }
                }
                message.extend([ROBUSTNESS, QUERY_INTERVAL.as_secs() as u8, 0, 0]);
                (group.unwrap_or(variant.all_hosts), message)
            }
            Self::Report { group, is_member: true, is_old: true } => {
                (group, about(variant.old_report, Some(group)))
            }
            Self::Report { group, is_old: true, .. } => {
                (variant.all_routers, about(variant.old_leave, Some(group)))
            }
            Self::Report { group, is_member, .. } => {
                let change = if is_member { CHANGE_TO_EXCLUDE } else { CHANGE_TO_INCLUDE };
                let start = [variant.report, 0, 0, 0, 0, 0, 0, 1, change, 0, 0, 0];
                (variant.all_new_routers, [&start[..], &octets(group)].concat())
            }
        };
        let packet = match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(destination)) => {
                over_ipv4(source, destination, message)
            }
            (IpAddr::V6(source), IpAddr::V6(destination)) => {
                over_ipv6(source, destination, message)
            }
            _ => Vec::new(),
        };
        (destination, packet)
    }
}

/// The MLDv2 reports that name these groups, as few as the least MTU allows, each with the group that it
/// goes to. They say that the sender has just joined, unless this `is_answer` to a query.
pub fn mld_reports(
    source: Ipv6Addr,
    groups: &[Ipv6Addr],
    is_answer: bool,
) -> impl Iterator<Item = (IpAddr, Vec<u8>)> {
    const RECORDS_EACH: usize = 61;
    let kind = if is_answer { MODE_IS_EXCLUDE } else { CHANGE_TO_EXCLUDE };
    groups.chunks(RECORDS_EACH).map(move |groups| {
        let mut message = vec![MLD.report, 0, 0, 0, 0, 0, 0, groups.len() as u8];
        for group in groups {
            message.extend([kind, 0, 0, 0].into_iter().chain(group.octets()));
        }
        (MLD.all_new_routers, over_ipv6(source, ALL_MLDV2_ROUTERS, message))
    })
}

fn on_link<A: Family>(
    source: A,
    destination: A,
    protocol: u8,
    alert: &[u8],
    mut message: Vec<u8>,
) -> Vec<u8> {
    let checksum = sum(source, destination, &message).finish();
    put(&mut message, 2, checksum.to_be_bytes());
    NewHeader { ttl: 1, ..NewHeader::new(source, destination, protocol) }
        .packet(&[alert, &message].concat())
}

fn over_ipv4(source: Ipv4Addr, destination: Ipv4Addr, message: Vec<u8>) -> Vec<u8> {
    const WITH_ONE_OPTION: u8 = 0x46;
    let mut packet = on_link(source, destination, protocol::IGMP, &[0x94, 4, 0, 0], message);
    packet[0] = WITH_ONE_OPTION;
    put(&mut packet, 10, [0; 2]);
    let checksum = Sum::default().bytes(&packet[..24]).finish();
    put(&mut packet, 10, checksum.to_be_bytes());
    packet
}

fn over_ipv6(source: Ipv6Addr, destination: Ipv6Addr, message: Vec<u8>) -> Vec<u8> {
    const HOP_BY_HOP: u8 = 0;
    on_link(source, destination, HOP_BY_HOP, &[protocol::ICMPV6, 0, 5, 2, 0, 0, 1, 0], message)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(packet: &[u8]) -> Option<Message> {
        match Ipv4Addr::parse(packet) {
            Ok(header) => Message::parse(&header, packet).filter(|_| Ipv4Addr::is_intact(packet)),
            Err(_) => Message::parse(&Ipv6Addr::parse(packet).unwrap(), packet),
        }
    }

    #[test]
    fn what_is_sent_is_read_back_in_both_families_and_versions() {
        for [source, group] in [["10.0.0.1", "239.1.1.1"], ["fe80::1", "ff3e::1"]] {
            let [source, group] = [source, group].map(|text| text.parse().unwrap());
            for (is_member, is_old) in [(true, true), (true, false), (false, true), (false, false)]
            {
                let expected =
                    if is_member { Interest::Wants(group, None) } else { Interest::Less(group) };
                let (_, packet) = Outgoing::Report { group, is_member, is_old }.packet(source);
                assert_eq!(parse(&packet), Some(Message::Report(vec![expected])));
            }
            let max_response_time = Duration::from_secs(10);
            for group in [None, Some(group)] {
                let (_, packet) = Outgoing::Query(group, max_response_time).packet(source);
                let query = Query { group, max_response_time, is_old: false };
                assert_eq!(parse(&packet), Some(Message::Query(query)));
            }
        }
    }

    #[test]
    fn a_long_response_time_is_a_floating_point_number_in_the_new_versions() {
        let millis = |group: &str, is_old| {
            let query = Query::read(&[0, 0x91, 0, 0, 0x90, 1], group.parse().unwrap(), is_old);
            query.max_response_time.as_millis()
        };
        assert_eq!([millis("::", true), millis("::", false)], [0x9001, 0x1001 << 4]);
        assert_eq!([millis("0.0.0.0", true), millis("0.0.0.0", false)], [14_500, 27_200]);
    }

    #[test]
    fn a_report_names_sources_and_may_not_overrun() {
        let report = [0x22, 0, 0, 0, 0, 0, 0, 1, 3, 0, 0, 1, 232, 1, 1, 1, 10, 0, 0, 9];
        let (group, source) = ([232, 1, 1, 1].into(), [10, 0, 0, 9].into());
        let interests = vec![Interest::Less(group), Interest::Wants(group, Some(source))];
        assert_eq!(read_records::<Ipv4Addr>(&report), Some(interests));
        assert!((0..report.len()).all(|len| read_records::<Ipv4Addr>(&report[..len]).is_none()));
    }
}
