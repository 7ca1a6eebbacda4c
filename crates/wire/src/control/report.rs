//! What an RTR says about the rest of its paths, after the records of its answer to a probe.
//!
//! LISP-TE section 8 leaves the format open. Other routers stop reading after the last record.
//!
//! ```text
//! "PATH" | count (1) | count times: up (1), loss in percent (1), round trip in µs (4), n (1), n addresses
//! ```

use std::time::Duration;

use super::address::{self, Address};
use super::reader::Reader;
use super::{MAX_COUNT, Result};
use crate::Rloc;

const MARK: [u8; 4] = *b"PATH";

/// The state of a path from the reporting router on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathReport {
    /// The router itself, and the hops after it.
    pub hops: Vec<Rloc>,
    /// Whether it works as far as anyone knows.
    pub is_up: bool,
    /// The share of probes that are lost on it.
    pub loss_percent: u8,
    /// The time to its end and back, if every hop has been measured.
    pub round_trip: Option<Duration>,
}

impl PathReport {
    /// What a list of reports takes besides the reports.
    pub const OVERHEAD: usize = MARK.len() + 1;

    /// How many bytes it takes in a message.
    pub fn size(&self) -> usize {
        let mut bytes = Vec::new();
        self.emit(&mut bytes);
        bytes.len()
    }

    /// The reports at the end of a message. Whatever else may be there is no error.
    pub(super) fn read_all(rest: &[u8]) -> Vec<Self> {
        let Some([count, rest @ ..]) = rest.strip_prefix(&MARK) else { return Vec::new() };
        Reader(rest).counted((*count).into(), Self::read).unwrap_or_default()
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self> {
        let ([is_up, loss], micros, [count]) = (reader.array()?, reader.u32()?, reader.array()?);
        let hops = reader.counted(count.into(), Address::read)?;
        Ok(Self {
            hops: hops.into_iter().filter_map(Address::rloc).collect(),
            is_up: is_up != 0,
            loss_percent: loss.min(100),
            round_trip: (micros != u32::MAX).then(|| Duration::from_micros(micros.into())),
        })
    }

    pub(super) fn emit_all(reports: &[Self], out: &mut Vec<u8>) {
        if !reports.is_empty() {
            out.extend(MARK.into_iter().chain([reports.len().min(MAX_COUNT) as u8]));
            reports.iter().take(MAX_COUNT).for_each(|report| report.emit(out));
        }
    }

    fn emit(&self, out: &mut Vec<u8>) {
        let micros = self.round_trip.and_then(|time| time.as_micros().try_into().ok());
        out.extend([self.is_up.into(), self.loss_percent]);
        out.extend(micros.unwrap_or(u32::MAX).to_be_bytes());
        out.push(self.hops.len() as u8);
        self.hops.iter().for_each(|hop| address::emit_ip(Some(hop.0), out));
    }
}
