//! Mapping records and their locators (RFC 9301 section 5.4).

use std::time::Duration;

use super::address::{self, Address};
use super::reader::Reader;
use super::{Error, MAX_COUNT, Result};
use crate::{Locator, MapVersion, Mapping, NegativeAction};

const AUTHORITATIVE: u8 = 0x10;
const LOCAL: u8 = 4;
const PROBED: u8 = 2;
const REACHABLE: u8 = 1;
/// lispers.net sets this in a TTL that counts seconds.
const IN_SECONDS: u32 = 1 << 31;

/// A mapping in a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    /// The mapping. Its TTL is rounded up to whole minutes when it is sent. Locators that are of no
    /// use to an IP router, such as names and paths that loop, are left out when it is received.
    pub mapping: Mapping,
    /// Whether it comes from an ETR of its site.
    pub authoritative: bool,
}

impl Record {
    /// How many bytes it takes in a message.
    pub fn size(&self) -> usize {
        self.to_bytes().len()
    }

    /// The record as a message has it.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.emit(&mut bytes);
        bytes
    }

    /// Reads such bytes.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        Self::read(&mut Reader(bytes))?.ok_or(Error::Invalid("an EID is not an IP address"))
    }

    /// Steps over a record whose EID is of an unknown kind.
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Option<Self>> {
        let ttl = match reader.u32()? {
            // Including 0xffffffff, "as long as you like": 68 years, and the receiver has a limit.
            seconds @ IN_SECONDS.. => Duration::from_secs((seconds - IN_SECONDS).into()),
            minutes => Duration::from_mins(minutes.into()),
        };
        let [count, mask_len, flags, _] = reader.array()?;
        let version = MapVersion::new(reader.u16()? & MapVersion::MAX).unwrap_or_default();
        let key = Address::read(reader)?.eid(mask_len)?;
        let locators = reader.known(count.into(), read_locator)?;
        let Some((eid, source)) = key else { return Ok(None) };
        let source = source.filter(|source| source.prefix_len() != 0);
        let action = match flags >> 5 {
            _ if !locators.is_empty() => NegativeAction::NoAction,
            // All its locators were left out, which is no reason to stop asking.
            _ if count != 0 => NegativeAction::SendRequest,
            1 => NegativeAction::Native,
            2 => NegativeAction::SendRequest,
            3 => NegativeAction::Drop,
            4 => NegativeAction::PolicyDenied,
            5 => NegativeAction::AuthFailure,
            _ => NegativeAction::NoAction,
        };
        Ok(Some(Self {
            mapping: Mapping { eid, source, version, ttl, locators, action },
            authoritative: flags & AUTHORITATIVE != 0,
        }))
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        let Mapping { eid, source, version, ttl, locators, action } = &self.mapping;
        let minutes = ttl.as_millis().div_ceil(60_000).min((IN_SECONDS - 1).into()) as u32;
        let locators = &locators[..locators.len().min(MAX_COUNT)];
        let action = if locators.is_empty() { (*action as u8) << 5 } else { 0 };
        out.extend(minutes.to_be_bytes());
        out.extend([
            locators.len() as u8,
            address::mask_len(*eid, *source),
            action | flag(AUTHORITATIVE, self.authoritative),
            0,
        ]);
        out.extend(version.get().to_be_bytes());
        address::emit_eid(*eid, *source, out);
        for locator in locators {
            let flags = flag(LOCAL, locator.is_local)
                | flag(PROBED, locator.is_probed)
                | flag(REACHABLE, locator.reachable);
            out.extend([
                locator.priority,
                locator.weight,
                locator.multicast_priority,
                locator.multicast_weight,
                0,
                flags,
            ]);
            address::emit_target(&locator.target, out);
        }
    }

    pub(super) fn emit_all(records: &[Self], out: &mut Vec<u8>) {
        records.iter().take(MAX_COUNT).for_each(|record| record.emit(out));
    }
}

fn read_locator(reader: &mut Reader<'_>) -> Result<Option<Locator>> {
    let [priority, weight, multicast_priority, multicast_weight, _, flags] = reader.array()?;
    let [is_local, is_probed, reachable] = [LOCAL, PROBED, REACHABLE].map(|flag| flags & flag != 0);
    let target = Address::read(reader)?.target();
    Ok(target.map(|target| Locator {
        target,
        priority,
        weight,
        reachable,
        multicast_priority,
        multicast_weight,
        is_local,
        is_probed,
    }))
}

fn flag(bit: u8, is_set: bool) -> u8 {
    if is_set { bit } else { 0 }
}
