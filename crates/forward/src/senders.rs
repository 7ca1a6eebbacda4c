//! The previous-hop check (LISP-TE section 11).

use std::net::IpAddr;

use bytemuck::{Pod, Zeroable};
use locus_wire::Rloc;

use crate::word::Word;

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
        let listed =
            never.iter().fold(0, |suspects, rloc| suspects | 1 << SenderClass::of(rloc.0).0);
        Self {
            suspects: only.as_ref().map_or(listed, |_| u64::MAX),
            only: only.map(Into::into),
            never: never.into(),
        }
    }

    #[inline(always)]
    pub(crate) fn accept(&self, sender: IpAddr) -> bool {
        !self.suspect(SenderClass::of(sender)) || self.look_for(Rloc(sender))
    }

    /// Whether some sender of this class may be refused.
    #[inline(always)]
    pub(crate) fn suspect(&self, class: SenderClass) -> bool {
        self.suspects >> (class.0 % 64) & 1 == 1
    }

    #[inline(never)]
    fn look_for(&self, sender: Rloc) -> bool {
        !self.never.contains(&sender)
            && self.only.as_ref().is_none_or(|only| only.contains(&sender))
    }
}

/// One of 64 classes, into which addresses fall at random.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(transparent)]
pub(crate) struct SenderClass(u8);

impl SenderClass {
    #[inline(always)]
    pub(crate) fn of(address: IpAddr) -> Self {
        let low = match address {
            IpAddr::V4(address) => u32::from_ne_bytes(address.octets()),
            IpAddr::V6(address) => address.to_bits() as u32 ^ (address.to_bits() >> 64) as u32,
        };
        Self(Self::number(low) as u8)
    }

    /// That of an IPv4 address as it lies in memory. All bytes count, since routers often share some.
    #[inline(always)]
    pub(crate) fn number<W: Word>(address: W) -> W {
        address.times(0x1e37_79b9) >> 26
    }
}
