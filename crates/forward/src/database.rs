//! What packets need from the mappings of the site's own prefixes.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU16, AtomicU64};

use bytemuck::cast;
use locus_tables::{Guard, Key, RcuCell, TableReader};
use locus_wire::lisp::{Header, Source};
use locus_wire::{EidPrefix, MapVersion};

use crate::Senders;

const ACCEPTS_OLDER: u16 = 1 << 15;

/// One mapping of the database. Every route inside it shares this, so a new version is one write.
pub struct DatabaseEntry {
    /// The prefix.
    pub eid: EidPrefix,
    /// The ITRs that have been told of the current version often enough.
    pub(crate) unheeding: TableReader<()>,
    /// Who may send its packets here, if not anyone.
    pub senders: RcuCell<Senders>,
    /// The version and the flag, which must change together.
    expected: AtomicU16,
    /// The header of a packet that names that version, or of one without versions.
    current: AtomicU64,
    source: AtomicU64,
}

impl DatabaseEntry {
    /// An entry without a version.
    pub fn new(eid: EidPrefix, unheeding: TableReader<()>) -> Self {
        let [current, source] = [0, 0].map(AtomicU64::new);
        Self { eid, unheeding, senders: RcuCell::default(), expected: 0.into(), current, source }
    }

    /// Publishes the version, whether older ones may still be cached, and the status bits to send.
    pub fn set(&self, version: MapVersion, accepts_older: bool, status: Option<u32>) {
        self.expected.store(version.get() | if accepts_older { ACCEPTS_OLDER } else { 0 }, Release);
        self.current.store(cast(Header::new(self.eid.instance, version)), Release);
        self.source.store(Source::new(self.eid.instance, version, status).0, Release);
    }

    #[inline(always)]
    pub(crate) fn accepts<'a>(&self, sender: impl FnOnce() -> &'a Key, guard: &Guard) -> bool {
        let Some(senders) = self.senders.get(guard) else { return true };
        std::hint::cold_path();
        senders.accept(sender())
    }

    /// The version, and whether older ones are accepted.
    #[inline(always)]
    pub(crate) fn expected(&self) -> (MapVersion, bool) {
        let expected = self.expected.load(Acquire);
        let version = MapVersion::new(expected & MapVersion::MAX).unwrap_or_default();
        (version, expected & ACCEPTS_OLDER != 0)
    }

    /// Whether a header names the current version, or there is none on either side.
    #[inline(always)]
    pub(crate) fn is_current(&self, header: Header) -> bool {
        header.is_in_step_with(cast(self.current.load(Relaxed)))
    }

    #[inline(always)]
    pub(crate) fn source(&self) -> Source {
        Source(self.source.load(Relaxed))
    }
}
