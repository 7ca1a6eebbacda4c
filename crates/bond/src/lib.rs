//! Which members of a bond carry traffic, and which of them takes a frame.
//!
//! It does no I/O and reads no clock. DPDK's bonding driver is not used for this, because it takes 90
//! seconds to notice a silent switch, has a link that is up before the switch has agreed, and tells nobody
//! when the active member changes.

mod lacp;
mod members;
mod pdu;

use std::time::Instant;

use locus_wire::MacAddr;

use self::lacp::Lacp;
pub use self::members::Members;
pub use self::pdu::{FRAME_LEN, Frame, GROUP, Malformed, is_slow_protocol};

/// A bond. Its members are known by their positions, and start with their links down.
pub struct Bond {
    links_up: Members,
    mode: Mode,
}

enum Mode {
    /// With the member that is in use.
    ActiveBackup(Option<usize>),
    Lacp(Lacp),
}

impl Bond {
    /// Uses one member for as long as its link is up, and then the first whose link is.
    pub fn active_backup() -> Self {
        Self { links_up: Members::NONE, mode: Mode::ActiveBackup(None) }
    }

    /// Uses the members that the switch agrees to. The first of their addresses names the system. `key`
    /// tells the bond from the system's others.
    pub fn lacp(key: u16, members: &[MacAddr]) -> Self {
        Self { links_up: Members::NONE, mode: Mode::Lacp(Lacp::new(key, members)) }
    }

    /// Takes the members whose links are up.
    pub fn handle_links(&mut self, now: Instant, links_up: Members) {
        let changed = std::mem::replace(&mut self.links_up, links_up).differences(links_up);
        match &mut self.mode {
            Mode::ActiveBackup(active) => {
                *active = active.filter(|&it| links_up.contains(it)).or(links_up.iter().next())
            }
            Mode::Lacp(lacp) => {
                changed.iter().for_each(|it| lacp.handle_link(now, it, links_up.contains(it)))
            }
        }
    }

    /// Takes a frame of a [slow protocol](is_slow_protocol).
    pub fn handle_frame(
        &mut self,
        now: Instant,
        member: usize,
        frame: &[u8],
    ) -> Result<(), Malformed> {
        match &mut self.mode {
            Mode::ActiveBackup(_) => Ok(()),
            Mode::Lacp(lacp) => lacp.handle_frame(now, member, frame),
        }
    }

    /// Does what has become due, and returns the next frame to send, with its member. It is to be called
    /// until it returns `None`, several times a second.
    pub fn poll(&mut self, now: Instant) -> Option<(usize, Frame)> {
        match &mut self.mode {
            Mode::ActiveBackup(_) => None,
            Mode::Lacp(lacp) => lacp.poll(now),
        }
    }

    /// The members whose frames are taken.
    pub fn collecting(&self) -> Members {
        match &self.mode {
            Mode::ActiveBackup(active) => active.iter().copied().collect(),
            Mode::Lacp(lacp) => lacp.collecting(),
        }
    }

    /// The members that frames are sent on.
    pub fn distributing(&self) -> Members {
        match &self.mode {
            Mode::ActiveBackup(_) => self.collecting(),
            Mode::Lacp(lacp) => lacp.distributing(),
        }
    }

    /// The system at the other end of a member's cable, if LACP has heard from one.
    pub fn partner(&self, member: usize) -> Option<MacAddr> {
        match &self.mode {
            Mode::ActiveBackup(_) => None,
            Mode::Lacp(lacp) => lacp.partner(member),
        }
    }
}
