//! The previous-hop check (LISP-TE section 11).

use locus_tables::Key;
use locus_wire::{InstanceId, Rloc};

/// The outer sources that a mapping's packets may come from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[repr(C)]
pub struct Senders {
    /// A bit for each class of addresses that needs a closer look.
    listed_classes: u64,
    only: Option<Box<[Key]>>,
    never: Box<[Key]>,
}

impl Senders {
    /// Anyone in `only`, or anyone at all, who is not in `never`.
    pub fn new(only: Option<Vec<Rloc>>, never: Vec<Rloc>) -> Self {
        let keys = |rlocs: Vec<Rloc>| rlocs.into_iter().map(key_of).collect::<Box<[_]>>();
        let (only, never) = (only.map(keys), keys(never));
        let listed =
            never.iter().fold(0, |listed_classes, rloc| listed_classes | 1 << class_of(rloc));
        Self { listed_classes: only.as_ref().map_or(listed, |_| u64::MAX), only, never }
    }

    #[inline(always)]
    pub(crate) fn accept(&self, sender: &Key) -> bool {
        self.listed_classes == 0
            || self.listed_classes >> class_of(sender) & 1 == 0
            || self.look_for(sender)
    }

    #[inline(never)]
    fn look_for(&self, sender: &Key) -> bool {
        !self.never.contains(sender) && self.only.as_ref().is_none_or(|only| only.contains(sender))
    }
}

/// An RLOC, in the form in which a packet's outer source is kept.
pub(crate) fn key_of(rloc: Rloc) -> Key {
    Key::new(InstanceId::DEFAULT, rloc.0)
}

/// One of 64 classes, into which addresses fall at random. Routers differ in the first word of an IPv4
/// address, and mostly in the last of an IPv6 one.
#[inline(always)]
fn class_of(address: &Key) -> u32 {
    let [_, first, .., last] = address.words();
    (first ^ last).wrapping_mul(0x1e37_79b9) >> 26
}
