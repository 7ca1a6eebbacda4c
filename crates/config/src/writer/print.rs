//! From the parts of a configuration to its text. A list of sections has one of them on each line.

use std::io::{self, Write};
use std::iter::Peekable;

use serde_json::{Map, Value};

use super::Part;

/// The language of the text. Locus reads both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Syntax {
    Yaml,
    Json,
}

/// Prints each part as it comes. It stops at the first that is an error.
pub fn print<E: From<io::Error>>(
    mut parts: impl Iterator<Item = Result<Part, E>>,
    syntax: Syntax,
    out: &mut impl Write,
) -> Result<(), E> {
    let disorder = || io::Error::other("the parts of the configuration are out of order").into();
    let Some(Part::Settings { settings: Value::Object(settings) }) = parts.next().transpose()?
    else {
        return Err(disorder());
    };
    let mut printer = Printer { parts: parts.peekable(), syntax, out };
    printer.section(settings, "", 0)?;
    writeln!(printer.out)?;
    printer.parts.next().transpose()?.map_or(Ok(()), |_| Err(disorder()))
}

struct Printer<'a, I: Iterator, W> {
    parts: Peekable<I>,
    syntax: Syntax,
    out: &'a mut W,
}

impl<E: From<io::Error>, I: Iterator<Item = Result<Part, E>>, W: Write> Printer<'_, I, W> {
    /// `name` is the section's with a dot after it, and `indent` that of its keys in YAML.
    fn section(&mut self, entries: Map<String, Value>, name: &str, indent: usize) -> Result<(), E> {
        for (index, (key, value)) in entries.into_iter().enumerate() {
            match self.syntax {
                Syntax::Yaml if (index, indent) == (0, 0) => write!(self.out, "{key}:"),
                Syntax::Yaml => write!(self.out, "\n{:indent$}{key}:", ""),
                Syntax::Json => {
                    let before = if index == 0 { '{' } else { ',' };
                    write!(self.out, "{before}\n{:indent$}  \"{key}\":", "")
                }
            }?;
            match value {
                Value::Object(entries) if !entries.is_empty() => {
                    self.only_in_json(" ")?;
                    self.section(entries, &format!("{name}{key}."), indent + 2)?;
                }
                Value::Array(items) if items.iter().all(Value::is_object) => {
                    self.list(items, &format!("{name}{key}"), indent + 2)?;
                }
                other => self.inline(" ", &other)?,
            }
        }
        Ok(self.only_in_json(&format!("\n{:indent$}}}", ""))?)
    }

    /// Prints `items`, and then the parts that are entries of the list `name`.
    fn list(&mut self, items: Vec<Value>, name: &str, indent: usize) -> Result<(), E> {
        let margin = format!("\n{:indent$}", "");
        let [first, later] = match self.syntax {
            Syntax::Yaml => [format!("{margin}- "), format!("{margin}- ")],
            Syntax::Json => [format!(" [{margin}  "), format!(",{margin}  ")],
        };
        let (mut items, mut is_empty) = (items.into_iter(), true);
        while let Some(item) = items.next().map(Ok).or_else(|| self.next_entry(name)) {
            self.inline(if is_empty { &first } else { &later }, &item?)?;
            is_empty = false;
        }
        Ok(if is_empty { write!(self.out, " []") } else { self.only_in_json(&(margin + "]")) }?)
    }

    fn next_entry(&mut self, name: &str) -> Option<Result<Value, E>> {
        let is_other = |part: &Part| !matches!(part, Part::Entry { list, .. } if list == name);
        let part = self.parts.next_if(|part| !part.as_ref().is_ok_and(is_other))?;
        Some(
            part.map(|(Part::Entry { entry: value, .. } | Part::Settings { settings: value })| {
                value
            }),
        )
    }

    fn only_in_json(&mut self, text: &str) -> io::Result<()> {
        if self.syntax == Syntax::Json { self.out.write_all(text.as_bytes()) } else { Ok(()) }
    }

    /// Prints `before`, and then all of `value` on the same line.
    fn inline(&mut self, before: &str, value: &Value) -> io::Result<()> {
        self.out.write_all(before.as_bytes())?;
        let separators = std::iter::once("").chain(std::iter::repeat(", "));
        match (self.syntax, value) {
            (Syntax::Yaml, Value::String(text)) if needs_no_quotes(text) => {
                write!(self.out, "{text}")
            }
            (Syntax::Yaml, Value::Array(items)) => {
                write!(self.out, "[")?;
                separators.zip(items).try_for_each(|(before, item)| self.inline(before, item))?;
                write!(self.out, "]")
            }
            (Syntax::Yaml, Value::Object(entries)) => {
                write!(self.out, "{{")?;
                for (before, (key, value)) in separators.zip(entries) {
                    write!(self.out, "{before}{key}:")?;
                    self.inline(" ", value)?;
                }
                write!(self.out, "}}")
            }
            _ => Ok(serde_json::to_writer(&mut *self.out, value)?),
        }
    }
}

/// Whether every version of YAML reads it as this text: a word, a path, an IPv4 address or a duration.
fn needs_no_quotes(text: &str) -> bool {
    let other_meanings = ["null", "true", "false", "yes", "no", "on", "off", "y", "n"];
    let is_text = match text.bytes().next() {
        Some(b'0'..=b'9') => text.matches('.').count() == 3 || text.ends_with(['s', 'm', 'h']),
        Some(b'a'..=b'z' | b'A'..=b'Z' | b'/') => {
            !other_meanings.iter().any(|word| word.eq_ignore_ascii_case(text))
        }
        _ => false,
    };
    is_text && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_./".contains(&byte))
}
