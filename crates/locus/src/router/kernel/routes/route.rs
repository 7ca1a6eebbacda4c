//! A route as the kernel has it.

use std::net::IpAddr;

use nix::libc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Family {
    Ipv4,
    Ipv6,
}

impl Family {
    pub(super) const BOTH: [Self; 2] = [Self::Ipv4, Self::Ipv6];

    pub(super) fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::Ipv4 } else { Self::Ipv6 }
    }

    pub(super) fn from_number(number: u8) -> Option<Self> {
        Self::BOTH.into_iter().find(|family| family.number() == number)
    }

    pub(super) fn number(self) -> u8 {
        (if self == Self::Ipv4 { libc::AF_INET } else { libc::AF_INET6 }) as u8
    }
}

/// All of a route but its prefix, which many routes therefore share.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Route {
    pub(super) metric: u32,
    pub(super) kind: Kind,
    /// The nexthop object that it refers to. It then has no `hops` of its own.
    pub(super) nexthop: Option<u32>,
    pub(super) hops: Vec<Hop>,
    /// Whatever else tells two IPv4 routes apart, such as their protocols, preferred sources and MTUs.
    pub(super) details: Vec<u8>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    Unicast,
    /// `blackhole`, `unreachable` or `prohibit`.
    Discard,
    #[default]
    Other,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Hop {
    /// The kernel's index of the interface.
    pub(super) link: u32,
    pub(super) gateway: Option<IpAddr>,
    /// Such as MPLS labels, which the router cannot add.
    pub(super) encapsulation: Vec<u8>,
    pub(super) weight: u32,
    pub(super) is_dead: bool,
}

impl Route {
    /// Whether they are one route to the kernel, though perhaps at different times.
    pub(super) fn is_same(&self, other: &Self, family: Family) -> bool {
        if (self.metric, self.nexthop, &self.details)
            != (other.metric, other.nexthop, &other.details)
        {
            return false;
        }
        let mut pairs = self.hops.iter().zip(&other.hops);
        match family {
            _ if self.nexthop.is_some() => true,
            Family::Ipv4 => {
                self.hops.len() == other.hops.len()
                    && pairs.all(|(a, b)| a.is_same(b) && a.weight == b.weight)
            }
            // Its next hops come and go one by one.
            Family::Ipv6 => self.hops.iter().any(|hop| other.has(hop)),
        }
    }

    pub(super) fn has(&self, hop: &Hop) -> bool {
        self.hops.iter().any(|it| it.is_same(hop))
    }

    /// Whether IPv6 would join it with others of its metric into one multipath route.
    pub(super) fn has_gateway(&self) -> bool {
        self.hops.iter().any(|hop| hop.gateway.is_some())
    }
}

impl Hop {
    fn is_same(&self, other: &Self) -> bool {
        (self.link, self.gateway, &self.encapsulation)
            == (other.link, other.gateway, &other.encapsulation)
    }
}
