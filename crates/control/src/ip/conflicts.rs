//! Finding another station that has one of the router's addresses: Address Conflict Detection (RFC 5227)
//! and Duplicate Address Detection (RFC 4862 section 5.4).
//!
//! The router neither gives the address up, which would let any host take a site's gateway away, nor
//! defends it, which would undo a handover by VRRP.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use locus_forward::{DropReason, Interface, InterfaceId};
use locus_timing::{Deadlines, KeyedRateLimit, RateLimit};
use locus_wire::MacAddr;

use super::IpStack;

const PROBES: u8 = 3;
/// Between two probes, and at most before the first.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// After a conflict the probes start again, so that the count rises for as long as it lasts.
const RECHECK: Duration = Duration::from_secs(30);
/// Between two lines of the log about one address.
const LOG_INTERVAL: Duration = Duration::from_mins(1);

pub(super) struct Conflicts {
    /// Each with how many probes are left to send.
    probes: Deadlines<(InterfaceId, u8)>,
    counts: BTreeMap<InterfaceId, u64>,
    log_limit: KeyedRateLimit,
}

impl Default for Conflicts {
    fn default() -> Self {
        let log_limit = KeyedRateLimit::new(RateLimit::every(LOG_INTERVAL, 1));
        Self { probes: Deadlines::default(), counts: BTreeMap::new(), log_limit }
    }
}

impl Conflicts {
    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.probes.next()
    }
}

/// Whether an address of an interface is in one of its subnets. One that is not, such as an anycast RLOC,
/// is reached by routes, and routers on one link may well share it.
fn is_exclusive(interface: &Interface, own: IpAddr) -> bool {
    let is_subnet = |it: &&IpNet| it.prefix_len() < it.max_prefix_len();
    interface.addresses.iter().filter(is_subnet).any(|subnet| subnet.contains(&own))
}

impl IpStack {
    pub(crate) fn address_conflicts(&self) -> &BTreeMap<InterfaceId, u64> {
        &self.conflicts.counts
    }

    /// Starts asking whether anyone else has the addresses of an interface.
    pub(super) fn check_addresses(&mut self, now: Instant, id: InterfaceId) {
        let first = now + self.pipeline.random_delay(PROBE_INTERVAL);
        self.conflicts.probes.advance((id, PROBES), first);
    }

    pub(super) fn send_due_probes(&mut self, now: Instant) {
        while let Some((id, left)) = self.conflicts.probes.pop_due(now) {
            if !self.routing.is_up(id) {
                continue;
            }
            let interface = &self.interfaces()[id];
            let own = interface.addresses.iter().map(IpNet::addr);
            let (link, own) =
                (interface.link, Vec::from_iter(own.filter(|&it| is_exclusive(interface, it))));
            own.into_iter().for_each(|own| self.probe(&link, own));
            if left > 1 {
                self.conflicts.probes.set((id, left - 1), now + PROBE_INTERVAL);
            }
        }
    }

    /// Whether a message with this sender is one of the router's own, which the link has sent back.
    pub(super) fn is_own_mac(&self, mac: MacAddr) -> bool {
        self.interfaces().all().iter().any(|it| it.link.mac == mac)
    }

    /// Takes a message in which the station at `mac` uses an address of `interface` as its own. Returns
    /// what that counts as.
    pub(super) fn receive_claim(
        &mut self,
        now: Instant,
        interface: &Interface,
        address: IpAddr,
        mac: MacAddr,
    ) -> DropReason {
        if !is_exclusive(interface, address) || self.is_own_mac(mac) {
            return DropReason::OtherStation;
        }
        let (Conflicts { probes, counts, log_limit }, id) =
            (&mut self.conflicts, interface.link.interface);
        *counts.entry(id).or_default() += 1;
        probes.advance((id, PROBES), now + RECHECK);
        if log_limit.allow(now, (id, address)) {
            tracing::warn!(interface = &*interface.name, %address, %mac, "another station has our address");
        }
        DropReason::BadNeighborMessage
    }
}
