//! Probes on their way out, and what their answers say about locators and paths.

use std::time::Instant;

use locus_forward::DropReason;
use locus_wire::control::{MapReply, MapRequest, PathReport, Record};
use locus_wire::{EidPrefix, Rloc};

use super::Control;
use crate::holding::HOLD_TIME;
use crate::probing::{self, LocatorStatus, Prober};
use crate::requests::Reason;
use crate::tunnels::{Test, Tunnels};

/// What [`Paths`](crate::paths::Paths) wants to know of a next hop.
pub(super) fn next_hops<'a>(
    tunnels: &'a Tunnels,
    prober: &'a Option<Prober>,
) -> impl Fn(Rloc) -> (bool, Option<LocatorStatus>) + 'a {
    |rloc| (tunnels.is_usable(rloc), prober.as_ref().and_then(|prober| prober.status(rloc)))
}

impl Control {
    /// An answer to a probe says only what is alive. Mappings come from the mapping system.
    pub(super) fn receive_probe_reply(
        &mut self,
        now: Instant,
        reply: &MapReply,
    ) -> Result<(), DropReason> {
        let prober = self.prober.as_mut().ok_or(DropReason::UnsolicitedAnswer)?;
        let rloc = prober.outstanding(reply.nonce).ok_or(DropReason::UnsolicitedAnswer)?;
        // An RTR has authority over no mapping, and some say so with an empty record.
        let is_proper =
            |record: &Record| record.authoritative || record.mapping.locators.is_empty();
        if prober.requires_authority() && !reply.records.iter().all(is_proper) {
            return Err(DropReason::IrrelevantAnswer);
        }
        prober.answered(now, reply.nonce);
        self.paths.take_reports(rloc, &reply.paths, &next_hops(&self.tunnels, &self.prober));
        self.note_offer(now, rloc, reply.echoes_nonces);
        Ok(())
    }

    pub(super) fn carry_out_for_prober(&mut self, now: Instant, action: probing::Action) {
        match action {
            probing::Action::Probe { rloc, eid, nonce } => {
                // Only the probed family, so that the answer proves the way that data takes.
                let itr_rlocs = self.itr_rlocs(rloc.0).into_iter().take(1).collect();
                self.send_message(
                    rloc.0,
                    &MapRequest { is_probe: true, ..MapRequest::new(nonce, eid, itr_rlocs) }
                        .to_bytes(),
                );
            }
            probing::Action::SetAlive(rloc, is_alive) => {
                if self.log_limit.allow(now) {
                    tracing::info!(%rloc, "{}", if is_alive { "locator is no longer down" } else { "locator is down" });
                }
                self.tunnels.set_alive(rloc, Test::Probes, is_alive, &mut self.routing);
                self.paths.forget_reports(rloc, &next_hops(&self.tunnels, &self.prober));
            }
        }
    }

    /// What this router knows of the paths to `eid` that it is on, in at most `room` bytes. A probe
    /// keeps the mapping fresh or has it asked for, so that a path is known before it is needed.
    pub(super) fn report_paths(
        &mut self,
        now: Instant,
        (eid, prober): (EidPrefix, Rloc),
        room: usize,
    ) -> Vec<PathReport> {
        let roles = self.forwarder.roles;
        let is_own =
            self.database.record(eid).is_some() || self.database.is_own(Rloc(eid.prefix.addr()));
        if is_own || eid.is_group() || !(roles.rtr || roles.pitr || roles.petr) {
            return Vec::new();
        }
        // The RTRs of different classes of service must not keep each other's entries alive.
        if !self.caches.unicast.is_beside(eid, prober)
            && !self.caches.unicast.touch(now, eid)
            && self.forwarder.resolves
            && self.requests.has_room()
        {
            self.requests.want(now, eid, Reason::Miss(eid.first()), now, now + HOLD_TIME);
        }
        let (next_hops, mut reports) = (next_hops(&self.tunnels, &self.prober), Vec::new());
        let mut room = room.saturating_sub(PathReport::OVERHEAD);
        let paths =
            self.caches.unicast.compiled_for(eid).flat_map(|compiled| &compiled.needs.paths);
        for (onward, _) in paths.filter(|(onward, _)| onward.next > 0) {
            let report = self.paths.status(onward, &next_hops).as_ref().map(PathReport::from);
            if let Some(report) =
                report.filter(|report| report.size() <= room && !reports.contains(report))
            {
                room -= report.size();
                reports.push(report);
            }
        }
        reports
    }

    /// Once a probe interval, steers each mapping away from its slow paths.
    pub(super) fn compare_delays(&mut self, now: Instant) {
        let Some((due, interval)) = self.next_comparison.as_mut().filter(|(due, _)| now >= *due)
        else {
            return;
        };
        *due = now + *interval;
        let next_hops = next_hops(&self.tunnels, &self.prober);
        for compiled in self.caches.unicast.compiled() {
            compiled
                .set
                .peers()
                .filter(|peers| peers.len() > 1)
                .for_each(|peers| self.paths.mark_slow(peers, &next_hops));
        }
    }
}
