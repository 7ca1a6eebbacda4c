//! The previous-hop check (LISP-TE section 11).

use std::net::IpAddr;

use locus_wire::Rloc;

/// The outer sources that a mapping's packets may come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Senders {
    /// A bit for each class of addresses that needs a closer look.
    suspects: u64,
    only: Option<Box<[Rloc]>>,
    never: Box<[Rloc]>,
}

impl Senders {
    /// Anyone in `only`, or anyone at all, who is not in `never`.
    pub fn new(only: Option<Vec<Rloc>>, never: Vec<Rloc>) -> Self {
        let listed = never.iter().fold(0, |suspects, rloc| suspects | 1 << class(rloc.0));
        Self {
            suspects: only.as_ref().map_or(listed, |_| u64::MAX),
            only: only.map(Into::into),
            never: never.into(),
        }
    }

    #[inline(always)]
    pub(crate) fn accept(&self, sender: IpAddr) -> bool {
        self.suspects >> class(sender) & 1 == 0 || self.look_for(Rloc(sender))
    }

    #[inline(never)]
    fn look_for(&self, sender: Rloc) -> bool {
        !self.never.contains(&sender)
            && self.only.as_ref().is_none_or(|only| only.contains(&sender))
    }
}

#[inline(always)]
fn class(address: IpAddr) -> u32 {
    // Routers often have the same last byte.
    let low = match address {
        IpAddr::V4(address) => u32::from_ne_bytes(address.octets()),
        IpAddr::V6(address) => address.to_bits() as u32 ^ (address.to_bits() >> 64) as u32,
    };
    low.wrapping_mul(0x1e37_79b9) >> 26
}
