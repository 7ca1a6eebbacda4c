//! EID-to-RLOC mappings and their parts.

use std::cmp::Ordering;
use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};

use crate::MapVersion;

/// Names one of many overlapping EID address spaces (RFC 9300 section 8).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct InstanceId(u32);

impl InstanceId {
    /// The instance of packets that name none.
    pub const DEFAULT: Self = Self(0);
    /// The highest number that a data header can carry.
    pub const MAX: u32 = 0xff_ffff;

    /// The instance with this number, if it fits in 24 bits.
    pub fn new(number: u32) -> Option<Self> {
        (number <= Self::MAX).then_some(Self(number))
    }

    /// The instance with the low 24 bits of this number.
    #[inline(always)]
    pub fn from_low_bits(bits: u32) -> Self {
        Self(bits & Self::MAX)
    }

    /// The number.
    #[inline(always)]
    pub fn get(self) -> u32 {
        self.0
    }
}

impl fmt::Display for InstanceId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A block of endpoint identifiers in one instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct EidPrefix {
    /// The address space.
    pub instance: InstanceId,
    /// The block, with no host bits set.
    pub prefix: IpNet,
}

impl EidPrefix {
    /// The block `prefix` of `instance`. Host bits are cleared.
    pub fn new(instance: InstanceId, prefix: IpNet) -> Self {
        Self { instance, prefix: prefix.trunc() }
    }

    /// The block of just one address.
    pub fn host(instance: InstanceId, address: IpAddr) -> Self {
        Self { instance, prefix: address.into() }
    }

    /// The block of this length that it lies in.
    #[must_use]
    pub fn widened(self, len: u8) -> Self {
        Self::new(self.instance, IpNet::new_assert(self.prefix.addr(), len))
    }

    /// Its first address, as a block of one.
    #[must_use]
    pub fn first(self) -> Self {
        Self::host(self.instance, self.prefix.network())
    }

    /// Whether it holds nothing but multicast groups.
    pub fn is_group(self) -> bool {
        self.prefix.network().is_multicast() && self.prefix.broadcast().is_multicast()
    }

    /// Whether `other` is this block or a part of it.
    pub fn covers(self, other: Self) -> bool {
        self.instance == other.instance && self.prefix.contains(&other.prefix)
    }
}

/// By instance, family, address and length, so a prefix comes just before those inside it.
impl Ord for EidPrefix {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match (self.prefix, other.prefix) {
            // Searches spend their time here, and one number compares without a branch.
            (IpNet::V4(a), IpNet::V4(b)) => {
                let key = |instance: InstanceId, net: Ipv4Net| {
                    u64::from(instance.0) << 40
                        | u64::from(net.addr().to_bits()) << 8
                        | u64::from(net.prefix_len())
                };
                key(self.instance, a).cmp(&key(other.instance, b))
            }
            (a, b) => (self.instance, a).cmp(&(other.instance, b)),
        }
    }
}

impl PartialOrd for EidPrefix {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for EidPrefix {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.instance != InstanceId::DEFAULT {
            write!(out, "[{}]", self.instance)?;
        }
        self.prefix.fmt(out)
    }
}

/// A routing locator: the underlay address of a tunnel router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rloc(pub IpAddr);

impl fmt::Display for Rloc {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// One step of an [`Elp`] (RFC 8060 section 4.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hop {
    /// The router to visit.
    pub rloc: Rloc,
    /// L: the address is to be looked up in the mapping system.
    pub lookup: bool,
    /// P: the hop answers RLOC probes.
    pub probe: bool,
    /// S: the hop may not be skipped.
    pub strict: bool,
}

impl From<Rloc> for Hop {
    fn from(rloc: Rloc) -> Self {
        Self { rloc, lookup: false, probe: true, strict: true }
    }
}

/// An Explicit Locator Path: the RTRs that a packet visits, and then its ETR.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Elp(Box<[Hop]>);

/// Why a list of hops is no [`Elp`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ElpError {
    /// There are no hops, or too many.
    #[error("a path has 1 to {most} hops, not {0}", most = Elp::MAX_HOPS)]
    Length(usize),
    /// Packets would loop (LISP-TE section 5.4).
    #[error("the path names {0} twice, so packets would loop")]
    Loop(Rloc),
}

impl Elp {
    /// The most hops in one path.
    pub const MAX_HOPS: usize = 64;

    /// The path through `hops`, unless it loops.
    pub fn new(hops: Vec<Hop>) -> Result<Self, ElpError> {
        if !(1..=Self::MAX_HOPS).contains(&hops.len()) {
            return Err(ElpError::Length(hops.len()));
        }
        for (index, hop) in hops.iter().enumerate() {
            if hops[..index].iter().any(|earlier| earlier.rloc == hop.rloc) {
                return Err(ElpError::Loop(hop.rloc));
            }
        }
        Ok(Self(hops.into()))
    }

    /// The hops, in order. There is at least one.
    pub fn hops(&self) -> &[Hop] {
        &self.0
    }
}

/// Where a locator leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// Straight to an ETR.
    Rloc(Rloc),
    /// Along a path.
    Path(Elp),
    /// To each of several places, for multicast (RFC 8060 section 4.9).
    Replication(Vec<Replica>),
}

/// One entry of a replication list.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Replica {
    /// Its place in the tree, with 0 nearest to the ITR.
    pub level: u8,
    /// An RLOC or a path.
    pub target: Target,
}

impl Target {
    /// The routers that a unicast packet visits, in order.
    pub fn hops(&self) -> impl DoubleEndedIterator<Item = Hop> {
        let (only, hops) = match self {
            Self::Rloc(rloc) => (Some(Hop::from(*rloc)), &[][..]),
            Self::Path(path) => (None, path.hops()),
            Self::Replication(_) => (None, &[][..]),
        };
        only.into_iter().chain(hops.iter().copied())
    }

    /// The router at the end of a unicast packet's way.
    pub fn etr(&self) -> Option<Rloc> {
        self.hops().next_back().map(|hop| hop.rloc)
    }

    /// The entries of a replication list, or else the target itself.
    pub fn branches(&self) -> impl Iterator<Item = &Self> {
        let replicas = if let Self::Replication(replicas) = self { Some(replicas) } else { None };
        let listed = replicas.into_iter().flatten().map(|replica| &replica.target);
        listed.chain(replicas.is_none().then_some(self))
    }

    /// Whether a unicast packet visits `rloc`.
    pub fn visits(&self, rloc: Rloc) -> bool {
        self.hops().any(|hop| hop.rloc == rloc)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (parts, separator): (Vec<_>, _) = match self {
            Self::Replication(replicas) => {
                (replicas.iter().map(|replica| replica.target.to_string()).collect(), " & ")
            }
            _ => (self.hops().map(|hop| hop.rloc.to_string()).collect(), " > "),
        };
        out.write_str(&parts.join(separator))
    }
}

/// One way to reach an EID-prefix.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Locator {
    /// Where it leads.
    pub target: Target,
    /// The lowest wins.
    pub priority: u8,
    /// Its share of the flows among locators of equal priority.
    pub weight: u8,
    /// The R bit.
    pub reachable: bool,
    /// The priority for joining multicast trees.
    pub multicast_priority: u8,
    /// The weight for that.
    pub multicast_weight: u8,
    /// The L bit, which holds for one message: the locator is its sender's own.
    pub is_local: bool,
    /// The p bit, which holds for one message: the locator is the one that was probed.
    pub is_probed: bool,
}

impl From<Target> for Locator {
    /// A reachable unicast locator with priority 1 and weight 100.
    fn from(target: Target) -> Self {
        let (multicast_priority, multicast_weight) = (Self::NEVER, 0);
        Self {
            target,
            priority: 1,
            weight: 100,
            reachable: true,
            multicast_priority,
            multicast_weight,
            is_local: false,
            is_probed: false,
        }
    }
}

impl Locator {
    /// The priority of a locator that must not carry unicast traffic.
    pub const NEVER: u8 = 255;
    /// The priority of one that is to carry it only if no other can.
    pub const LAST_RESORT: u8 = 254;

    /// Whether traffic may be sent to it (RFC 9300 section 9). The priority is for unicast, and so says
    /// nothing about a replication list.
    pub fn is_usable(&self) -> bool {
        let is_list = matches!(self.target, Target::Replication(_));
        self.reachable && (self.priority != Self::NEVER || is_list)
    }

    /// How many addresses a list has, counting a locator without any as one. Its memory follows that.
    pub fn hop_count(list: &[Self]) -> usize {
        let hops = |it: &Self| it.target.branches().flat_map(Target::hops).count().max(1);
        list.iter().map(hops).sum()
    }

    /// The R bits of the first 32 of a list, as Locator-Status-Bits.
    pub fn status_bits(list: &[Self]) -> u32 {
        list.iter().zip(0..u32::BITS).map(|(locator, at)| u32::from(locator.reachable) << at).sum()
    }
}

/// What to do with packets that match a mapping without locators (RFC 9301 section 5.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum NegativeAction {
    /// Do not encapsulate them.
    #[default]
    NoAction = 0,
    /// Forward them without encapsulation.
    Native = 1,
    /// Ask for their destination's mapping.
    SendRequest = 2,
    /// Drop them, and tell the sender.
    Drop = 3,
    /// Drop them: policy refused the request.
    PolicyDenied = 4,
    /// Drop them: the request failed authentication.
    AuthFailure = 5,
}

impl fmt::Display for NegativeAction {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::NoAction => "no-action",
            Self::Native => "native",
            Self::SendRequest => "send-request",
            Self::Drop => "drop",
            Self::PolicyDenied => "policy-denied",
            Self::AuthFailure => "auth-failure",
        })
    }
}

/// The destinations of a mapping, and its sources if it is not for all.
pub type MappingKey = (EidPrefix, Option<IpNet>);

/// Says how an EID-prefix is reached.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Mapping {
    /// The destinations that it covers.
    pub eid: EidPrefix,
    /// The sources that it applies to, if not to all (LISP-TE section 5.3).
    pub source: Option<IpNet>,
    /// Its Map-Version.
    pub version: MapVersion,
    /// How long others may cache it.
    pub ttl: Duration,
    /// Empty in a negative mapping.
    pub locators: Vec<Locator>,
    /// Counts only in a negative mapping.
    pub action: NegativeAction,
}

impl Mapping {
    /// A mapping without locators.
    pub fn negative(eid: EidPrefix, action: NegativeAction, ttl: Duration) -> Self {
        Self { eid, source: None, version: MapVersion::NULL, ttl, locators: Vec::new(), action }
    }

    /// What tells it from every other mapping.
    pub fn key(&self) -> MappingKey {
        (self.eid, self.source)
    }

    /// The mapping without the bits that hold for one message only.
    #[must_use]
    pub fn unmarked(mut self) -> Self {
        for locator in &mut self.locators {
            (locator.is_local, locator.is_probed) = (false, false);
        }
        self
    }

    /// Puts the locators in the order of RFC 9301 section 5.5: IPv4, IPv6, paths, replication lists.
    pub fn sort_locators(&mut self) {
        self.locators.sort_by_cached_key(|locator| {
            let kind = match locator.target {
                Target::Rloc(_) => 0,
                Target::Path(_) => 1,
                Target::Replication(_) => 2,
            };
            (kind, locator.target.hops().map(|hop| hop.rloc).collect::<Vec<_>>())
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_refused_if_it_is_empty_or_names_an_rloc_twice() {
        let rloc = |host| Rloc([192, 0, 2, host].into());
        let path = |hosts: &[u8]| Elp::new(hosts.iter().map(|&host| rloc(host).into()).collect());
        assert!(path(&[1, 2, 3]).is_ok());
        assert_eq!(path(&[1, 2, 1]), Err(ElpError::Loop(rloc(1))));
        assert_eq!(path(&[]), Err(ElpError::Length(0)));
    }
}
