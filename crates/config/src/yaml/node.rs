//! Sections and lists.

use super::Result;
use super::tree::{Shape, Tree, Value};
use crate::Violation;

/// A complaint about one value.
#[derive(Debug)]
pub(crate) struct Problem<'a> {
    pub(super) at: &'a Value,
    pub(super) cause: String,
    pub(super) remedy: String,
}

/// A value in the file.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Node<'a> {
    pub(super) tree: &'a Tree,
    pub(super) value: &'a Value,
}

impl<'a> Node<'a> {
    fn at(self, value: &'a Value) -> Self {
        Self { value, ..self }
    }

    fn value_of(self, key: &str) -> Option<Self> {
        let mut entries = self.tree.entries(self.value).iter();
        entries.find(|[name, _]| self.tree.as_str(name) == Some(key)).map(|[_, it]| self.at(it))
    }

    pub(crate) fn problem(
        self,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Problem<'a> {
        Problem { at: self.value, cause: cause.into(), remedy: remedy.into() }
    }

    pub(crate) fn fail<T>(
        self,
        cause: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Result<'a, T> {
        Err(self.problem(cause, remedy))
    }

    /// Reports a broken rule at this value.
    pub(crate) fn locate_violation<T>(
        self,
        outcome: std::result::Result<T, Violation>,
    ) -> Result<'a, T> {
        outcome.map_err(|Violation { cause, remedy }| self.problem(cause, remedy))
    }

    pub(crate) fn is_section(self) -> bool {
        matches!(self.value.shape, Shape::Section(_))
    }

    pub(crate) fn has(self, key: &str) -> bool {
        self.value_of(key).is_some()
    }

    /// The value as a section that may have these keys and no others.
    pub(crate) fn section(self, keys: &[&str]) -> Result<'a, Section<'a>> {
        let entries = match self.value.shape {
            Shape::Section(_) => self.tree.entries(self.value),
            Shape::Null => return Ok(Section(self)),
            Shape::List(_) if self.items().len() == 0 => return Ok(Section(self)),
            _ => {
                return self.fail(
                    "expected keys with values",
                    format!("write `key: value` pairs; the keys are {}", keys.join(", ")),
                );
            }
        };
        for key in entries.iter().map(|[key, _]| self.at(key)) {
            let name = key.text()?;
            if !keys.contains(&name) {
                // Next to a secret, what looks like a key may be a part of the secret, and so is not named.
                let at_fault = if keys.contains(&"key") { self } else { key };
                return at_fault.fail("unknown key", suggest(name, keys));
            }
        }
        Ok(Section(self))
    }

    /// The value as a list. A single value stands for a list of one.
    pub(crate) fn items(self) -> impl ExactSizeIterator<Item = Node<'a>> {
        self.item_values().iter().map(move |item| self.at(item))
    }

    fn item_values(self) -> &'a [Value] {
        let children = self.tree.children(self.value);
        match self.value.shape {
            Shape::List(_) => children,
            Shape::Section(_) if children.is_empty() => children,
            _ => std::slice::from_ref(self.value),
        }
    }
}

/// A set of keys with values. A key without a value counts as absent.
#[derive(Clone, Copy)]
pub(crate) struct Section<'a>(Node<'a>);

impl<'a> Section<'a> {
    pub(crate) fn node(self) -> Node<'a> {
        self.0
    }

    pub(crate) fn get(self, key: &str) -> Option<Node<'a>> {
        self.0.value_of(key).filter(|node| !matches!(node.value.shape, Shape::Null))
    }

    /// The value of a key that has no default. `example` shows the user what to add.
    pub(crate) fn required(self, key: &str, example: &str) -> Result<'a, Node<'a>> {
        self.get(key).ok_or_else(|| {
            self.0.problem(
                format!("`{key}` is missing"),
                format!("add, for example, `{key}: {example}`"),
            )
        })
    }

    pub(crate) fn optional<T>(
        self,
        key: &str,
        read: impl FnOnce(Node<'a>) -> Result<'a, T>,
    ) -> Result<'a, Option<T>> {
        self.get(key).map(read).transpose()
    }

    pub(crate) fn or<T>(
        self,
        key: &str,
        default: T,
        read: impl FnOnce(Node<'a>) -> Result<'a, T>,
    ) -> Result<'a, T> {
        Ok(self.optional(key, read)?.unwrap_or(default))
    }

    /// A section inside this one. An absent section is an empty one.
    pub(crate) fn section(self, key: &str, keys: &[&str]) -> Result<'a, Self> {
        self.get(key).unwrap_or(self.0.at(&Value { shape: Shape::Null, line: 0 })).section(keys)
    }

    /// The items of a list inside this section. An absent list is an empty one.
    pub(crate) fn list(self, key: &str) -> impl Iterator<Item = Node<'a>> + use<'a> {
        let node = self.0;
        self.get(key).map_or(&[][..], Node::item_values).iter().map(move |item| node.at(item))
    }
}

/// The remedy for a word that is none of `known`.
pub(super) fn suggest(word: &str, known: &[&str]) -> String {
    let likeness = |candidate: &str| strsim::jaro_winkler(&word.to_lowercase(), candidate);
    let closest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match closest.filter(|closest| likeness(closest) > 0.8) {
        Some(closest) => format!("did you mean `{closest}`?"),
        None => format!("use one of: {}", known.join(", ")),
    }
}
