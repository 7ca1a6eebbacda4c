//! Shared secrets. No message here repeats one.

use std::path::Path;

use encoding_rs::Encoding;
use locus_wire::control::{Algorithm, Key};

use crate::yaml::{Node, Result, Section, decode};

/// The keys of a section that holds a secret.
pub(crate) const KEYS: [&str; 4] = ["key", "key_file", "key_id", "algorithm"];
const MAX_LEN: u64 = 4096;
/// By name, with whether the MAC is truncated. The first is the default.
pub(crate) const ALGORITHMS: [(&str, (Algorithm, bool)); 4] = [
    ("hmac-sha256", (Algorithm::HmacSha256, false)),
    ("hmac-sha1", (Algorithm::HmacSha1, false)),
    ("hmac-sha256-128", (Algorithm::HmacSha256, true)),
    ("hmac-sha1-96", (Algorithm::HmacSha1, true)),
];

pub(crate) fn read<'a>(section: Section<'a>, file: &Path) -> Result<'a, Key> {
    let (node, secret) = match (section.get("key"), section.get("key_file")) {
        (Some(node), None) => (node, node.verbatim()?.as_bytes().to_vec()),
        (None, Some(node)) => (node, from_file(node, file)?),
        _ => {
            return section
                .node()
                .fail("this needs either `key` or `key_file`", "give exactly one of the two");
        }
    };
    if !(1..=MAX_LEN).contains(&(secret.len() as u64)) {
        return node.fail("the key is empty or too long", format!("use 1 to {MAX_LEN} bytes"));
    }
    let (algorithm, is_truncated) =
        section.or("algorithm", ALGORITHMS[0].1, |node| node.word(&ALGORITHMS))?;
    let id = section.or("key_id", 0, |id| id.number(0..=u8::MAX))?;
    Ok(Key { id, algorithm, is_truncated, secret: secret[..].into() })
}

/// The file's bytes, without the byte-order mark and the line ending that an editor adds.
fn from_file<'a>(node: Node<'a>, file: &Path) -> Result<'a, Vec<u8>> {
    use std::io::Read;

    let (path, mut bytes) = (node.path(file)?, Vec::new());
    std::fs::File::open(&path)
        .and_then(|file| file.take(4 * MAX_LEN).read_to_end(&mut bytes))
        .map_err(|error| {
            node.problem(
                format!("cannot read {}: {error}", path.display()),
                "check the path and its permissions",
            )
        })?;
    // A binary key may start like a byte-order mark, but hardly goes on as plain text.
    let text =
        Encoding::for_bom(&bytes).map(|_| decode(bytes.clone())).filter(|text| text.is_ascii());
    let bytes = text.map_or(bytes, String::into_bytes);
    let line = bytes.strip_suffix(b"\n").map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    Ok(line.unwrap_or(&bytes).to_vec())
}
