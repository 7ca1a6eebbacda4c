//! What a LISP header says about mappings (RFC 9302 section 7).
//!
//! Each rule is over in a few instructions if the versions agree, and calls cold code if they do not.

use std::hint::cold_path;

use locus_tables::Match;
use locus_wire::lisp::{Header, StatusBits, Versions};
use locus_wire::{Age, EidPrefix, MapVersion};

use super::{Chooser, Outcome};
use crate::notice::{Notice, Stale};
use crate::pipeline::exception::Exception;
use crate::{CacheEntry, DatabaseEntry, DropReason, Mismatch};

impl Chooser<'_, '_> {
    /// The versions of a packet, if they are to be heeded.
    #[inline(always)]
    fn versions(&self, place: usize) -> Option<Versions> {
        self.packets.vias[place].header.versions().filter(|_| self.router.trust.versions)
    }

    /// Section 7.1.
    #[inline(always)]
    pub(super) fn check_destination(
        &mut self,
        place: usize,
        header: Header,
        entry: &DatabaseEntry,
    ) -> Outcome {
        if entry.is_current(header) {
            return Ok(());
        }
        cold_path();
        let Some(versions) = self.versions(place) else { return Ok(()) };
        self.destination_differs(place, versions, entry)
    }

    /// The ETR is the authority, so only an older version can be an honest mistake.
    #[cold]
    fn destination_differs(
        &mut self,
        place: usize,
        versions: Versions,
        entry: &DatabaseEntry,
    ) -> Outcome {
        let (current, accepts_older) = entry.expected();
        let reason = match versions.destination.compared_to(current) {
            Some(Age::Same) => return Ok(()),
            None if current.is_null() => DropReason::VersionUnexpected,
            None => DropReason::VersionNull,
            Some(Age::Newer) => DropReason::VersionNewer,
            Some(Age::Older) if !accepts_older => DropReason::VersionExpired,
            Some(Age::Older) => {
                self.notice_stale(place, entry.eid, versions.destination, current);
                let itr = self.packets.vias[place].sender.host();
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
        Err(self.refuse(place, reason, versions, (entry.eid, current)))
    }

    /// Section 7.2. `mapping` is the one that a reply to the packet would follow.
    #[inline(always)]
    pub(super) fn check_source(
        &mut self,
        place: usize,
        header: Header,
        mapping: Match<'_, CacheEntry>,
    ) -> Outcome {
        let entry = mapping.value;
        let is_news = |bits: StatusBits| bits.up != entry.status && self.router.trust.status_bits;
        if header.source_version() == entry.version && !header.status_bits().is_some_and(is_news) {
            return Ok(());
        }
        cold_path();
        let Some(versions) = self.versions(place).filter(|it| !it.source.is_null()) else {
            return Ok(());
        };
        self.source_differs(place, versions, mapping)
    }

    #[cold]
    fn source_differs(
        &mut self,
        place: usize,
        versions: Versions,
        Match { len, value: entry }: Match<'_, CacheEntry>,
    ) -> Outcome {
        let eid = self.packets[place].source.host().widened(len);
        match versions.source.compared_to(entry.version) {
            None => {}
            // It is the status bits that differ. Under any other version, they might be about another
            // list of locators.
            Some(Age::Same) => {
                if let Some(bits) = self.packets.vias[place].header.status_bits() {
                    (self.notify)(Notice::Status(eid, entry.version, bits));
                }
            }
            Some(Age::Newer) => {
                self.counters.mismatch(Mismatch::NewerSource);
                (self.notify)(Notice::Outdated(eid, entry.version));
            }
            Some(Age::Older) if self.router.trust.drops_older_source => {
                // The prefix may have moved to a site that counts from a lower number.
                (self.notify)(Notice::Outdated(eid, entry.version));
                let held = (eid, entry.version);
                return Err(self.refuse(place, DropReason::SourceVersionOlder, versions, held));
            }
            Some(Age::Older) => self.counters.mismatch(Mismatch::OlderSource),
        }
        Ok(())
    }

    /// An RTR is no authority and drops nothing, but sees to it that whoever is behind catches up.
    /// `own` is the header of its mapping.
    #[inline(always)]
    pub(super) fn compare_in_transit(
        &mut self,
        place: usize,
        mapping: Match<'_, CacheEntry>,
        own: Header,
    ) {
        if !self.packets.vias[place].header.is_in_step_with(own)
            && let Some(Versions { destination, .. }) = self.versions(place)
        {
            self.transit_differs(place, destination, mapping);
        }
    }

    #[cold]
    fn transit_differs(&mut self, place: usize, used: MapVersion, mapping: Match<'_, CacheEntry>) {
        let current = mapping.value.version;
        let eid = self.packets[place].destination.host().widened(mapping.len);
        match used.compared_to(current) {
            None | Some(Age::Same) => {}
            Some(Age::Older) => {
                self.counters.mismatch(Mismatch::OlderInTransit);
                self.notice_stale(place, eid, used, current);
            }
            Some(Age::Newer) => {
                self.counters.mismatch(Mismatch::NewerInTransit);
                (self.notify)(Notice::Outdated(eid, current));
            }
        }
    }

    fn notice_stale(
        &mut self,
        place: usize,
        eid: EidPrefix,
        used: MapVersion,
        current: MapVersion,
    ) {
        let (sender, host) =
            (self.packets.vias[place].rloc(), self.packets[place].destination.host());
        (self.notify)(Notice::Stale(Stale { sender, eid, host, used, current }));
    }

    fn refuse(
        &mut self,
        place: usize,
        reason: DropReason,
        versions: Versions,
        held: (EidPrefix, MapVersion),
    ) -> Exception {
        let sender = self.packets.vias[place].rloc();
        (self.notify)(Notice::Dropped { reason, sender, held, versions });
        reason.into()
    }
}
