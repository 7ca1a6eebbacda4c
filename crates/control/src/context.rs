//! What every part needs in order to act.

use std::time::Instant;

use locus_forward::DropReason;
use locus_timing::RateLimit;
use strum::EnumCount;

use crate::ip::IpStack;
use crate::nonces::Nonces;

/// Lent to a part for the length of one call.
pub(crate) struct Context {
    pub(crate) ip: IpStack,
    pub(crate) nonces: Nonces,
    pub(crate) log: Log,
}

/// Limits the log lines that the network can cause.
pub(crate) struct Log {
    limit: RateLimit,
    /// By reason, so that a flood of one kind hides no other.
    drop_limits: [RateLimit; DropReason::COUNT],
}

impl Default for Log {
    fn default() -> Self {
        Self { limit: RateLimit::per_second(1, 20), drop_limits: [RateLimit::per_second(1, 1); _] }
    }
}

impl Log {
    pub(crate) fn allows(&mut self, now: Instant) -> bool {
        self.limit.allow(now)
    }

    /// The same for a line about a dropped data packet.
    pub(crate) fn allows_drop(&mut self, now: Instant, reason: DropReason) -> bool {
        self.drop_limits[reason as usize].allow(now)
    }
}
