//! Map-Register, Map-Notify and Map-Notify-Ack (RFC 9301 sections 5.6 and 5.7).

use super::auth::Signature;
use super::reader::Reader;
use super::{Key, Record, Result, XtrId, begin, kind};

const PROXY_REPLY: u32 = 0x08 << 24;
const HAS_XTR_ID: u32 = 0x02 << 24;
const USE_TTL: u32 = 0x08 << 8;
const MERGE: u32 = 0x04 << 8;
const WANT_NOTIFY: u32 = 0x01 << 8;
/// Not in the RFC, but how deployed routers mark an xTR-ID at the end of a Map-Notify.
const NOTIFY_HAS_XTR_ID: u32 = 0x08 << 24;

/// An ETR's statement of its mappings.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapRegister {
    /// Rises with every message.
    pub nonce: u64,
    /// The Map-Server is to answer requests itself.
    pub proxy_reply: bool,
    /// The registration is to last for the records' TTL.
    pub use_ttl: bool,
    /// The locators are to join those that other xTRs register.
    pub merge: bool,
    /// A Map-Notify is wanted.
    pub want_notify: bool,
    /// The mappings.
    pub records: Vec<Record>,
    /// Who is registering.
    pub xtr_id: Option<XtrId>,
    /// How many records of an unknown kind were stepped over when it was read.
    pub unknown_records: usize,
}

impl MapRegister {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (word, nonce, records, unknown_records) = read_signed(&mut reader)?;
        let [proxy_reply, use_ttl, merge, want_notify] =
            [PROXY_REPLY, USE_TTL, MERGE, WANT_NOTIFY].map(|flag| word & flag != 0);
        let xtr_id = (word & HAS_XTR_ID != 0).then(|| XtrId::read(&mut reader)).transpose()?;
        Ok(Self {
            nonce,
            proxy_reply,
            use_ttl,
            merge,
            want_notify,
            records,
            xtr_id,
            unknown_records,
        })
    }

    /// The message as it goes on the wire.
    pub fn sign(&self, key: &Key) -> Vec<u8> {
        let flags = [
            (PROXY_REPLY, self.proxy_reply),
            (USE_TTL, self.use_ttl),
            (MERGE, self.merge),
            (WANT_NOTIFY, self.want_notify),
            (HAS_XTR_ID, self.xtr_id.is_some()),
        ];
        emit_signed(
            begin(kind::REGISTER, &flags, self.records.len(), self.nonce),
            &self.records,
            self.xtr_id,
            key,
        )
    }

    /// The Map-Notify for this message, which was read from `bytes`. It copies the records as they came
    /// (RFC 9301 section 5.7), those of an unknown kind too, but for the places in `records` that are `refused`.
    pub fn notify(&self, bytes: &[u8], refused: &[usize], key: &Key) -> Result<Vec<u8>> {
        echo(kind::NOTIFY, bytes, refused, self.xtr_id, key)
    }
}

/// A Map-Server's acknowledgement of a registration or news for a subscriber, or the Ack of that.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MapNotify {
    /// That of the message that it answers, or the subscription's next.
    pub nonce: u64,
    /// The mappings.
    pub records: Vec<Record>,
    /// That of the registration.
    pub xtr_id: Option<XtrId>,
    /// How many records of an unknown kind were stepped over when it was read.
    pub unknown_records: usize,
}

impl MapNotify {
    /// The nonces below this are for what a Map-Server announces unasked. Those that rise never are.
    pub const ANNOUNCEMENTS: u64 = 1 << 20;
    /// The most that a signed message takes besides its records.
    pub const OVERHEAD: usize = 16 + 32 + 24;

    /// One without an xTR-ID.
    pub fn new(nonce: u64, records: Vec<Record>) -> Self {
        Self { nonce, records, ..Self::default() }
    }

    pub(super) fn parse(bytes: &[u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let (word, nonce, records, unknown_records) = read_signed(&mut reader)?;
        let xtr_id =
            (word & NOTIFY_HAS_XTR_ID != 0).then(|| XtrId::read(&mut reader).ok()).flatten();
        Ok(Self { nonce, records, xtr_id, unknown_records })
    }

    /// The Map-Notify as it goes on the wire.
    pub fn sign(&self, key: &Key) -> Vec<u8> {
        self.sign_as(kind::NOTIFY, key)
    }

    /// The same fields as a Map-Notify-Ack. For a message that was received, see [`ack`](Self::ack).
    pub fn sign_ack(&self, key: &Key) -> Vec<u8> {
        self.sign_as(kind::NOTIFY_ACK, key)
    }

    /// The Map-Notify-Ack for this message, which was read from `bytes`. It copies the records as they
    /// came, with all that reading them leaves out.
    pub fn ack(&self, bytes: &[u8], key: &Key) -> Result<Vec<u8>> {
        echo(kind::NOTIFY_ACK, bytes, &[], self.xtr_id, key)
    }

    fn sign_as(&self, kind: u8, key: &Key) -> Vec<u8> {
        let start = begin(
            kind,
            &[(NOTIFY_HAS_XTR_ID, self.xtr_id.is_some())],
            self.records.len(),
            self.nonce,
        );
        emit_signed(start, &self.records, self.xtr_id, key)
    }
}

/// The first word, the nonce, the records, and how many were stepped over.
fn read_signed(reader: &mut Reader<'_>) -> Result<(u32, u64, Vec<Record>, usize)> {
    let (word, count, nonce) = reader.begin()?;
    Signature::read(reader)?;
    let records = reader.known(count, Record::read)?;
    let unknown = count - records.len();
    Ok((word, nonce, records, unknown))
}

fn emit_signed(mut out: Vec<u8>, records: &[Record], xtr_id: Option<XtrId>, key: &Key) -> Vec<u8> {
    key.reserve(&mut out);
    Record::emit_all(records, &mut out);
    XtrId::emit(xtr_id, &mut out);
    key.sign(&mut out);
    out
}

/// A message of `kind` with the nonce and the records of `bytes`, less the known ones at `left_out`.
fn echo(
    kind: u8,
    bytes: &[u8],
    left_out: &[usize],
    xtr_id: Option<XtrId>,
    key: &Key,
) -> Result<Vec<u8>> {
    let mut reader = Reader(bytes);
    let (_, count, nonce) = reader.begin()?;
    Signature::read(&mut reader)?;
    let mut places = 0..;
    let records = reader.known(count, |reader| {
        let start = reader.0;
        let place = Record::read(reader)?.and_then(|_| places.next());
        let is_copied = place.is_none_or(|place| !left_out.contains(&place));
        Ok(is_copied.then(|| &start[..start.len() - reader.0.len()]))
    })?;
    let mut out = begin(kind, &[(NOTIFY_HAS_XTR_ID, xtr_id.is_some())], records.len(), nonce);
    key.reserve(&mut out);
    records.iter().for_each(|record| out.extend_from_slice(record));
    XtrId::emit(xtr_id, &mut out);
    key.sign(&mut out);
    Ok(out)
}
