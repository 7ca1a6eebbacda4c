//! The values of a document. There may be tens of millions, so each takes 16 bytes and no allocation.

use std::ops::Range;

/// No section has nearly so many.
const MAX_KEYS: usize = 256;

/// A part of one of the tree's two stores.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Span {
    fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// A number or a flag is kept as its text, so that quotes make no difference.
#[derive(Clone, Copy, Debug)]
pub(super) enum Shape {
    Null,
    Text(Span),
    /// A number or flag that is not spelt in the usual way, such as `0x10`. It holds two texts: the usual
    /// spelling, and the file's.
    Respelt(Span),
    List(Span),
    /// Its keys and values take turns.
    Section(Span),
    /// Something after a `!`.
    Tagged,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Value {
    pub(super) shape: Shape,
    /// The value of a key has the key's line, since a block starts a line later.
    pub(super) line: u32,
}

/// What the values of one document refer to.
#[derive(Debug, Default)]
pub(super) struct Tree {
    text: String,
    /// The children of each value lie side by side.
    values: Vec<Value>,
}

impl Tree {
    /// Has room for a usual document of so many bytes. Growing would take twice the memory for a moment, and
    /// room that stays unused takes none.
    pub(super) fn for_document(len: usize) -> Self {
        Self { text: String::with_capacity(len), values: Vec::with_capacity(len / 4) }
    }

    pub(super) fn children(&self, value: &Value) -> &[Value] {
        match value.shape {
            Shape::List(span) | Shape::Section(span) => &self.values[span.range()],
            _ => &[],
        }
    }

    pub(super) fn entries(&self, value: &Value) -> &[[Value; 2]] {
        let is_section = matches!(value.shape, Shape::Section(_));
        if is_section { self.children(value).as_chunks().0 } else { &[] }
    }

    pub(super) fn as_str(&self, value: &Value) -> Option<&str> {
        match value.shape {
            Shape::Text(span) => Some(&self.text[span.range()]),
            Shape::Respelt(span) => self.as_str(&self.values[span.range()][0]),
            _ => None,
        }
    }

    /// The text as the file has it.
    pub(super) fn as_spelt(&self, value: &Value) -> Option<&str> {
        match value.shape {
            Shape::Respelt(span) => self.as_str(&self.values[span.range()][1]),
            _ => self.as_str(value),
        }
    }

    pub(super) fn add_text(&mut self, text: &str) -> Shape {
        let start = self.text.len() as u32;
        self.text.push_str(text);
        Shape::Text(Span { start, end: self.text.len() as u32 })
    }

    pub(super) fn add_values(&mut self, values: &[Value]) -> Span {
        let start = self.values.len() as u32;
        self.values.extend_from_slice(values);
        Span { start, end: self.values.len() as u32 }
    }

    /// Whether a key of the same text is among the keys and values of `section`.
    pub(super) fn has_key(&self, section: &[Value], key: &Value) -> bool {
        let key = self.as_str(key);
        key.is_some() && section.iter().step_by(2).any(|other| self.as_str(other) == key)
    }

    /// Whether `key` may follow the keys and values of `section`.
    pub(super) fn check_key(&self, section: &[Value], key: &Value) -> Result<(), String> {
        if self.has_key(section, key) {
            Err(format!("the key {:?} is given twice", self.as_str(key).unwrap_or_default()))
        } else if section.len() == 2 * MAX_KEYS {
            Err(format!("a section has over {MAX_KEYS} keys"))
        } else {
            Ok(())
        }
    }
}
