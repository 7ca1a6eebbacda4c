//! From the bytes of a file to text that is safe to parse.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::Diagnostic;

const MAX_BYTES: u64 = 128 << 20;
pub(super) const MAX_VALUES: usize = 32_000_000;
/// The parser takes time with the square of this.
pub(super) const MAX_DEPTH: usize = 100;

const SMALLER: &str = "give the router so many mappings with `locus map-cache load`";

/// The text of a file.
pub(crate) fn read(file: &Path) -> Result<String, Diagnostic> {
    let fail = |cause, remedy: &str| Diagnostic {
        file: file.into(),
        line: None,
        cause,
        remedy: remedy.into(),
    };
    let mut bytes = Vec::new();
    File::open(file).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)).map_err(
        |error| {
            fail(format!("cannot read the file: {error}"), "check the path and its permissions")
        },
    )?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(fail(format!("the file is larger than {} MiB", MAX_BYTES >> 20), SMALLER));
    }
    Ok(decode(bytes))
}

/// The text that these bytes are, in whichever encoding an editor has saved it.
pub fn decode(bytes: Vec<u8>) -> String {
    let encoding = match bytes[..] {
        [0, 1..=255, ..] => Some(UTF_16BE),
        [1..=255, 0, ..] => Some(UTF_16LE),
        _ => Encoding::for_bom(&bytes).map(|(encoding, _)| encoding),
    };
    match encoding {
        Some(encoding) => encoding.decode_with_bom_removal(&bytes).0.into(),
        // Other bytes are at home only in comments, so the exact code page does not matter.
        None => String::from_utf8(bytes).unwrap_or_else(|error| {
            WINDOWS_1252.decode_without_bom_handling(error.as_bytes()).0.into()
        }),
    }
}

/// Refuses text that has too many values or levels. This goes by a rough count of its own, which
/// takes no memory and a small part of the parser's time.
pub(super) fn check_size(text: &str, file: &Path) -> Result<(), Diagnostic> {
    let (mut values, mut depth) = (0, 0usize);
    for (line, number) in text.lines().zip(1..) {
        let (mut quote, mut is_in_word) = (None, false);
        // Each of these opens a level too.
        let indicators =
            line.split_ascii_whitespace().take_while(|it| matches!(*it, "-" | "?" | ":")).count();
        for byte in line.bytes() {
            match (quote, byte) {
                (Some(_), _) => quote = quote.filter(|&quote| quote != byte),
                (None, b'#') if !is_in_word => break,
                (None, b' ' | b'\t' | b'\r' | b',') => is_in_word = false,
                (None, b'[' | b'{') if depth > 0 || !is_in_word => {
                    (values, depth, is_in_word) = (values + 2, depth + 1, false)
                }
                (None, b']' | b'}') => (depth, is_in_word) = (depth.saturating_sub(1), false),
                (None, b'"' | b'\'') if !is_in_word => (values, quote) = (values + 1, Some(byte)),
                (None, _) => values += usize::from(!std::mem::replace(&mut is_in_word, true)),
            }
            let (cause, remedy) = match (values > MAX_VALUES, depth + indicators > MAX_DEPTH) {
                (true, _) => (format!("the file has over {MAX_VALUES} values"), SMALLER),
                (_, true) => (
                    format!("values are nested over {MAX_DEPTH} deep"),
                    "close each bracket, and put quotes around text that has some",
                ),
                _ => continue,
            };
            return Err(Diagnostic {
                file: file.into(),
                line: Some(number),
                cause,
                remedy: remedy.into(),
            });
        }
    }
    Ok(())
}
