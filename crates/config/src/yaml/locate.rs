//! From a value to its name and line.
//!
//! `serde_yaml` keeps no positions in its values, but gives one with every error. So the text is
//! read again by a visitor that fails on reaching the value.

use std::fmt::{self, Write};

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::tree::Value;

#[derive(Clone, Copy)]
pub(super) enum Step<'a> {
    Key(&'a Value),
    Index(usize),
}

/// The way from `root` to `target`, which is a value or a key inside it.
pub(super) fn path_to<'a>(root: &'a Value, target: &Value) -> Vec<Step<'a>> {
    fn search<'a>(value: &'a Value, target: &Value) -> Option<Vec<Step<'a>>> {
        let via = |step, child| Some([vec![step], search(child, target)?].concat());
        match value {
            _ if std::ptr::eq(value, target) => Some(Vec::new()),
            Value::List(items) => {
                items.iter().enumerate().find_map(|(index, item)| via(Step::Index(index), item))
            }
            Value::Section(entries) => entries.iter().find_map(|(key, value)| {
                via(Step::Key(key), key).or_else(|| via(Step::Key(key), value))
            }),
            _ => None,
        }
    }
    search(root, target).unwrap_or_default()
}

/// A path as users write it: `interfaces[0].mtu`.
pub(super) fn name(path: &[Step<'_>]) -> String {
    let mut name = String::new();
    for step in path {
        let _ = match step {
            Step::Key(key) => write!(name, ".{}", key.as_str().unwrap_or("?").escape_debug()),
            Step::Index(index) => write!(name, "[{index}]"),
        };
    }
    name.trim_start_matches('.').into()
}

/// The line of the last step of `path`, or of the last one that the text spells out.
pub(super) fn line(text: &str, path: &[Step<'_>]) -> usize {
    let error = FailAt(path).deserialize(serde_yaml::Deserializer::from_str(text)).err();
    error.and_then(|error| error.location()).map_or(1, |location| location.line())
}

/// Follows a path. Whatever it does not expect, such as a scalar, is an error at that place.
struct FailAt<'a>(&'a [Step<'a>]);

impl<'de> DeserializeSeed<'de> for FailAt<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for FailAt<'_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("nothing")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        if let [Step::Index(index), rest @ ..] = self.0 {
            for _ in 0..*index {
                items.next_element::<IgnoredAny>()?;
            }
            items.next_element_seed(FailAt(rest))?;
        }
        Err(Error::custom("here"))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        if let [Step::Key(wanted), rest @ ..] = self.0 {
            let key = || Key { wanted: wanted.as_str(), is_last: rest.is_empty() };
            while let Some(is_wanted) = entries.next_key_seed(key())? {
                if is_wanted {
                    return entries.next_value_seed(FailAt(rest));
                }
                entries.next_value::<IgnoredAny>()?;
            }
        }
        Err(Error::custom("here"))
    }
}

/// Recognises a key. The last step fails on the key, since a block's value starts a line later.
struct Key<'a> {
    wanted: Option<&'a str>,
    is_last: bool,
}

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<bool, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl Visitor<'_> for Key<'_> {
    type Value = bool;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<bool, E> {
        match self.wanted == Some(key) {
            true if self.is_last => Err(Error::custom("here")),
            is_wanted => Ok(is_wanted),
        }
    }
}
