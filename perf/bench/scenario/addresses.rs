//! Which addresses stand for what.

use std::fmt::{self, Display, Formatter};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use locus_sim::address;
use serde::{Serialize, Serializer};

const RLOCS: u32 = 1000;
/// Odd, so that multiplying by it maps no two numbers to one.
const SCATTER: u32 = 0x9e37_79b1;

/// A prefix, or an interface's address with the length of its subnet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Prefix {
    pub(crate) address: IpAddr,
    pub(crate) len: u8,
}

impl Prefix {
    pub(super) fn parse(text: &str) -> Self {
        let (start, len) = text.split_once('/').expect("a prefix has a length");
        Self { address: address(start), len: len.parse().expect("its length is a number") }
    }

    pub(crate) fn family(self) -> Family {
        Family::of(self.address)
    }

    /// The address that has this number in its last byte.
    pub(super) fn host(self, number: u8) -> IpAddr {
        match self.address {
            IpAddr::V4(it) => Ipv4Addr::from_bits(it.to_bits() & !0xff | u32::from(number)).into(),
            IpAddr::V6(it) => Ipv6Addr::from_bits(it.to_bits() & !0xff | u128::from(number)).into(),
        }
    }

    pub(super) fn with_host(self, number: u8) -> Self {
        Self { address: self.host(number), ..self }
    }
}

impl Display for Prefix {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.len)
    }
}

impl Serialize for Prefix {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    V4,
    V6,
}

impl Family {
    pub(super) const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub(super) fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// Parses the one of these prefixes that is of this family.
    pub(super) fn pick(self, v4: &str, v6: &str) -> Prefix {
        Prefix::parse(if self == Self::V4 { v4 } else { v6 })
    }

    pub(crate) fn everything(self) -> Prefix {
        self.pick("0.0.0.0/0", "::/0")
    }

    /// The `n`th subnet of the router's own sites.
    pub(super) fn site(self, n: usize) -> Prefix {
        self.pick(&format!("10.1.{n}.0/24"), &format!("fd00:1:{n}::/64"))
    }

    /// The `n`th remote EID prefix. Those of IPv6 are from /32 to /64, most of them /48.
    pub(super) fn eid(self, n: u32) -> Prefix {
        let scattered = n.wrapping_mul(SCATTER);
        match self {
            Self::V4 => Prefix { address: network(n).into(), len: 24 },
            Self::V6 => {
                let len = [32, 40, 44, 48, 48, 48, 56, 64][n as usize % 8];
                ipv6_prefix(0x24 << 24 | (scattered % (1 << 26)), scattered, len)
            }
        }
    }

    /// The RLOC of that prefix.
    pub(super) fn rloc(self, n: u32) -> IpAddr {
        match self {
            Self::V4 => rloc(n).into(),
            Self::V6 => Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 1 + (n % RLOCS) as u16).into(),
        }
    }

    /// One of 16 RTRs.
    pub(super) fn rtr(self, n: u32) -> IpAddr {
        self.pick("198.19.0.0/24", "2001:db8:2::/64").host(1 + (n % 16) as u8)
    }

    /// The `n`th prefix that the underlay has a route to: /16 to /24, or /32 to /48.
    pub(super) fn routed(self, n: u32) -> Prefix {
        let (scattered, step) = (n.wrapping_mul(SCATTER), [0, 4, 6, 8, 8, 8][n as usize % 6]);
        match self {
            Self::V4 => {
                let start = Ipv4Addr::from_bits(128 << 24 | (scattered % (1 << 13)) << 16);
                Prefix { address: start.into(), len: 16 + step }
            }
            Self::V6 => ipv6_prefix(0x2a << 24 | (scattered % (1 << 20)), scattered, 32 + 2 * step),
        }
    }

    /// The `n`th prefix outside LISP that only a default route covers.
    pub(super) fn unlisted(self, n: u8) -> Prefix {
        self.pick(&format!("160.{n}.0.0/16"), &format!("2c00:{n}::/32"))
    }
}

/// The first `len` bits of two words.
fn ipv6_prefix(first: u32, second: u32, len: u8) -> Prefix {
    let bits = (u128::from(first) << 96 | u128::from(second) << 64) & u128::MAX << (128 - len);
    Prefix { address: Ipv6Addr::from_bits(bits).into(), len }
}

/// The start of one of many /24s that are scattered over 32.0.0.0/3.
pub(crate) fn network(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(32 << 24 | (n.wrapping_mul(SCATTER) % (1 << 21)) << 8)
}

/// The RLOC of that network.
pub(crate) fn rloc(n: u32) -> Ipv4Addr {
    Ipv4Addr::from_bits(Ipv4Addr::new(198, 18, 0, 1).to_bits() + n % RLOCS)
}
