//! What happens to a frame that does not simply leave.

use locus_tables::Places;

use crate::{BURST, DropReason};

/// It says only what is to be done, in two bytes, and leaves the details to the last stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Exception {
    Drop(DropReason),
    /// A drop that the sender hears about.
    Reject(DropReason),
    /// The Map-Cache has nothing for this address.
    Miss(Wanted),
    /// A learned mapping has no locator that works, and so is to be asked for again.
    NoLocator,
    /// The packet is for one of the router's addresses.
    Local,
    /// It is for a host that is not known yet, on a link that its way names.
    UnknownHost,
    /// It is for a group, and so is to be copied.
    Replicate,
    /// It is IGMP or MLD.
    Membership,
    /// It may not leave its link. The frame was sent to the router alone, or to a group.
    OnLink {
        is_unicast: bool,
    },
    /// The same for ARP.
    Arp {
        is_unicast: bool,
    },
    /// The frame is of another protocol.
    NotIp,
}

impl Exception {
    /// Whether the packet is dropped because this router has no way to its destination. Another may.
    #[inline(always)]
    pub(super) fn is_dead_end(self) -> bool {
        use DropReason::{ForeignDestination, NegativeMapping, NoLocator, NoRoute};
        match self {
            Self::Drop(reason) | Self::Reject(reason) => {
                matches!(reason, ForeignDestination | NegativeMapping | NoLocator | NoRoute)
            }
            other => other == Self::NoLocator,
        }
    }
}

/// The address whose mapping a packet waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Destination,
    Source,
    /// The far end of the inner of two tunnels.
    Etr,
}

impl From<DropReason> for Exception {
    #[inline(always)]
    fn from(reason: DropReason) -> Self {
        Self::Drop(reason)
    }
}

/// The exceptions of a burst.
pub(super) struct Exceptions {
    places: Places,
    each: [Exception; BURST],
}

impl Default for Exceptions {
    fn default() -> Self {
        Self { places: Places::NONE, each: [Exception::NotIp; BURST] }
    }
}

impl Exceptions {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.places = Places::NONE;
    }

    /// Notes how a step has ended for a place.
    #[inline(always)]
    pub(super) fn note(&mut self, place: usize, outcome: Result<(), Exception>) {
        if let Err(exception) = outcome {
            self.add(place, exception);
        }
    }

    /// As a cold function, this marks every branch that leads to it as rare.
    #[cold]
    #[inline(never)]
    fn add(&mut self, place: usize, exception: Exception) {
        self.each[place] = exception;
        self.places |= Places::only(place);
    }

    #[inline(always)]
    pub(super) fn places(&self) -> Places {
        self.places
    }

    #[inline(always)]
    pub(super) fn get(&self, place: usize) -> Option<Exception> {
        self.places.contains(place).then(|| self.each[place])
    }
}
