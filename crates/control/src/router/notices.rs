//! Reactions to what the workers have noticed in LISP headers.

use std::time::Instant;

use locus_forward::notice::{Notice, Stale};
use locus_wire::{EidPrefix, Rloc};

use super::Control;
use crate::cache::GLEANED_TTL;
use crate::requests::Reason;
use crate::solicitation::Smr;
use crate::tunnels::Test;
use crate::{echoes, staleness};

impl Control {
    pub(super) fn react(&mut self, now: Instant, notice: Notice) {
        match notice {
            Notice::Stale(stale) => self.note_stale(now, stale),
            Notice::Outdated(eid, held) => self.caches.unicast.report_outdated(now, eid, held),
            Notice::Status(eid, version, bits) => {
                let tunnel_to = &mut |rloc| self.tunnels.to(rloc, &mut self.routing);
                self.caches.unicast.report_status(now, eid, version, bits, tunnel_to);
            }
            Notice::Unmapped { source, destination, sender } => {
                self.glean(now, source, destination, sender)
            }
            Notice::EchoRequest(rloc, nonce) => {
                if let Some(own) = self.tunnels.source(rloc, &self.routing) {
                    self.echoes.asked(now, rloc, own, nonce);
                }
            }
            Notice::Echo(rloc) => self.echoes.echoed(now, rloc),
            Notice::NoEcho(rloc) => self.echoes.heard(now, rloc, &mut self.nonces),
            Notice::Dropped { reason, sender, held: (eid, held), versions } => {
                if self.drop_log_limits[reason as usize].allow(now) {
                    tracing::warn!(
                        reason = <&str>::from(reason),
                        %sender,
                        source_version = %versions.source,
                        destination_version = %versions.destination,
                        "dropped a packet; {eid} is at version {held}"
                    );
                }
            }
        }
    }

    fn note_stale(&mut self, now: Instant, stale: Stale) {
        // The notice may be from before another change.
        if self.database.mapping(stale.eid).is_none_or(|own| own.version == stale.current) {
            self.staleness.observe(now, stale);
        }
    }

    pub(super) fn carry_out_for_staleness(&mut self, now: Instant) {
        for action in std::mem::take(&mut self.staleness.actions) {
            match action {
                staleness::Action::Solicit(Stale { sender, eid, host, .. }) => {
                    self.solicit_request(Smr { peer: sender, theirs: eid, changed: host });
                }
                staleness::Action::SetUnheeding((eid, itr), is_unheeding) => {
                    if is_unheeding && self.log_limit.allow(now) {
                        tracing::warn!(%itr, %eid, "a router keeps to an old version, and heeds no SMR");
                    }
                    self.database.set_unheeding(eid, itr, is_unheeding);
                }
            }
        }
    }

    /// Replies can flow at once, while the mapping system is asked whether they go the right way.
    fn glean(&mut self, now: Instant, host: EidPrefix, own_host: EidPrefix, sender: Rloc) {
        let tunnel_to = &mut |rloc| self.tunnels.to(rloc, &mut self.routing);
        if self.requests.has_room() && self.caches.unicast.glean(now, host, sender, tunnel_to) {
            self.requests.want(now, host, Reason::Miss(own_host), now, now + GLEANED_TTL);
            self.release(now, host);
        }
    }

    /// Takes the E bit of a Map-Reply, for an RLOC of its sender.
    pub(super) fn note_offer(&mut self, now: Instant, rloc: Rloc, echoes: bool) {
        if let Some(own) =
            self.tunnels.source(rloc, &self.routing).filter(|_| self.forwarder.trust.echoes)
        {
            self.echoes.offered(now, rloc, own, echoes);
        }
    }

    pub(super) fn carry_out_for_echoes(&mut self, now: Instant, action: echoes::Action) {
        match action {
            echoes::Action::Carry(rloc, nonce) => {
                self.tunnels.set_nonce(rloc, nonce, &mut self.routing)
            }
            echoes::Action::SetAlive(rloc, is_alive) => {
                if !is_alive && self.log_limit.allow(now) {
                    tracing::info!(%rloc, "locator is down: it sends, but echoes no nonce");
                }
                self.tunnels.set_alive(rloc, Test::Echoes, is_alive, &mut self.routing);
            }
        }
    }
}
