//! Between steps 2 and 3: what a LISP header says about mappings (RFC 9302 section 7).

use locus_tables::{Address, Match};
use locus_wire::lisp::{StatusBits, Versions};
use locus_wire::{Age, EidPrefix, InstanceId, MapVersion};

use super::packet::{Packet, Via};
use super::{Exception, Pass};
use crate::notice::{Notice, Stale};
use crate::{Buffer, CacheEntry, DatabaseEntry, DropReason, Mismatch};

/// The versions of a packet, and where it came from.
#[derive(Clone, Copy)]
struct Claim {
    via: Via,
    versions: Versions,
}

impl<B: Buffer> Pass<'_, B> {
    fn claim(&self, via: Via) -> Option<Claim> {
        let versions = via.header.versions().filter(|_| self.router.trust.versions)?;
        Some(Claim { via, versions })
    }

    fn refuse(
        &mut self,
        reason: DropReason,
        claim: Claim,
        held: (EidPrefix, MapVersion),
    ) -> Exception {
        let Claim { via: Via { sender, .. }, versions } = claim;
        self.output.notify(Notice::Dropped { reason, sender, held, versions });
        reason.into()
    }

    /// Section 7.1. The ETR is the authority, so only an older version can be an honest mistake.
    pub(super) fn check_destination<A: Address>(
        &mut self,
        packet: &Packet<A>,
        via: Via,
        entry: &DatabaseEntry,
    ) -> Result<(), Exception> {
        let Some(claim) = self.claim(via) else { return Ok(()) };
        let (used, (current, accepts_older)) = (claim.versions.destination, entry.expected());
        let reason = match used.compared_to(current) {
            Some(Age::Same) => return Ok(()),
            None if current.is_null() => DropReason::VersionUnexpected,
            None => DropReason::VersionNull,
            Some(Age::Newer) => DropReason::VersionNewer,
            Some(Age::Older) if !accepts_older => DropReason::VersionExpired,
            Some(Age::Older) => {
                let (sender, eid, host) = (via.sender, entry.eid, packet.destination());
                self.output.notify(Notice::Stale(Stale { sender, eid, host, used, current }));
                let itr = EidPrefix::host(InstanceId::DEFAULT, sender.0);
                let kind = match entry.unheeding.get(itr, self.guard) {
                    None => Mismatch::OlderDestination,
                    Some(()) => Mismatch::Unheeded,
                };
                if kind == Mismatch::OlderDestination || !self.router.trust.drops_unheeded {
                    self.counters.mismatch(kind);
                    return Ok(());
                }
                DropReason::VersionUnheeded
            }
        };
        Err(self.refuse(reason, claim, (entry.eid, current)))
    }

    /// Section 7.2. `mapping` is the one that a reply to the packet would follow.
    pub(super) fn check_source<A: Address>(
        &mut self,
        packet: &Packet<A>,
        via: Via,
        mapping: &Match<'_, CacheEntry>,
    ) -> Result<(), Exception> {
        let Some(claim) = self.claim(via) else { return Ok(()) };
        let (trust, entry) = (self.router.trust, mapping.value);
        let eid = packet.source().widened(mapping.len);
        match claim.versions.source.compared_to(entry.version) {
            None => {}
            // Under any other version, the bits might be about another list of locators.
            Some(Age::Same) => {
                let news = |bits: &StatusBits| trust.status_bits && entry.status != bits.up;
                if let Some(bits) = via.header.status_bits().filter(news) {
                    self.output.notify(Notice::Status(eid, entry.version, bits));
                }
            }
            Some(Age::Newer) => {
                self.counters.mismatch(Mismatch::NewerSource);
                self.output.notify(Notice::Outdated(eid, entry.version));
            }
            Some(Age::Older) if trust.drops_older_source => {
                let held = (eid, entry.version);
                return Err(self.refuse(DropReason::SourceVersionOlder, claim, held));
            }
            Some(Age::Older) => self.counters.mismatch(Mismatch::OlderSource),
        }
        Ok(())
    }

    /// An RTR is no authority and drops nothing, but sees to it that whoever is behind catches up.
    pub(super) fn compare_in_transit<A: Address>(
        &mut self,
        packet: &Packet<A>,
        via: Via,
        mapping: &Match<'_, CacheEntry>,
    ) {
        let Some(claim) = self.claim(via) else { return };
        let (used, current) = (claim.versions.destination, mapping.value.version);
        let (sender, host) = (via.sender, packet.destination());
        let eid = host.widened(mapping.len);
        let (kind, notice) = match used.compared_to(current) {
            None | Some(Age::Same) => return,
            Some(Age::Older) => (
                Mismatch::OlderInTransit,
                Notice::Stale(Stale { sender, eid, host, used, current }),
            ),
            Some(Age::Newer) => (Mismatch::NewerInTransit, Notice::Outdated(eid, current)),
        };
        self.counters.mismatch(kind);
        self.output.notify(notice);
    }
}
