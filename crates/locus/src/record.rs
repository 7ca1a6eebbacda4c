//! Mappings in JSON where there may be millions: each a mapping record of RFC 9301, in hexadecimal.

use anyhow::ensure;
use locus_wire::Mapping;
use locus_wire::control::Record;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// It has all of a mapping but the seconds of its TTL.
pub(crate) struct HexRecord(pub(crate) Mapping);

impl Serialize for HexRecord {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let bytes = Record { mapping: self.0.clone(), authoritative: false }.to_bytes();
        let mut text = vec![0; 2 * bytes.len()];
        hex::encode_to_slice(bytes, &mut text).map_err(serde::ser::Error::custom)?;
        out.serialize_str(str::from_utf8(&text).map_err(serde::ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for HexRecord {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let record = parse(&String::deserialize(input)?).map_err(D::Error::custom)?;
        Ok(Self(record.mapping))
    }
}

fn parse(text: &str) -> anyhow::Result<Record> {
    let mut bytes = vec![0; text.len() / 2];
    hex::decode_to_slice(text, &mut bytes)?;
    Ok(Record::parse(&bytes)?)
}

/// Refuses a record of which anything would be left out, such as a locator that is a name.
pub(crate) fn parse_whole(text: &str) -> anyhow::Result<Mapping> {
    let record = parse(text)?;
    let eid = record.mapping.eid;
    ensure!(2 * record.size() == text.len(), "the record of {eid} has parts that Locus cannot use");
    Ok(record.mapping)
}
