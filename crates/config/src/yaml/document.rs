//! From YAML's events to a tree: scalars, anchors and merge keys, within a limit on what aliases expand to.

use hashbrown::HashMap;

use super::events::{Event, Kind, Parser, SyntaxError};
use super::text::{MAX_DEPTH, MAX_VALUES};
use super::tree::{Shape, Span, Tree, Value};

/// What aliases may add, counted in values. Long text counts as several.
const ALLOWANCE: usize = 4_000_000;

type Result<T> = std::result::Result<T, SyntaxError>;

/// Returns the tree and its root.
pub(super) fn read(text: &str) -> Result<(Tree, Value)> {
    let mut reader = Reader {
        tree: Tree::for_document(text.len()),
        anchors: HashMap::new(),
        budget: MAX_VALUES.min(text.len() + ALLOWANCE),
    };
    let mut parser = Parser::new(text);
    let root = reader.value(&mut parser, 0)?;
    match parser.next()? {
        Event { kind: Kind::End, .. } => {
            Ok((reader.tree, root.unwrap_or(Value { shape: Shape::Null, line: 1 })))
        }
        Event { line, .. } => fail(line, "the file has more than one document"),
    }
}

fn fail<T>(line: u32, cause: impl Into<String>) -> Result<T> {
    Err(SyntaxError { line, cause: cause.into() })
}

struct Reader {
    tree: Tree,
    /// An anchor has no value until that has ended.
    anchors: HashMap<String, Option<Value>>,
    /// How many more values there may be.
    budget: usize,
}

impl Reader {
    /// The next value, or `None` at the end of what holds it.
    fn value(&mut self, parser: &mut Parser<'_>, depth: usize) -> Result<Option<Value>> {
        let Event { kind, line, anchor, tag } = parser.next()?;
        let (anchor, is_tagged) =
            (anchor.map(String::from), tag.is_some_and(|it| it.starts_with('!')));
        if let (Some(anchor), Kind::ListStart | Kind::SectionStart) = (&anchor, kind) {
            self.anchors.insert(anchor.clone(), None);
        }
        let shape = match kind {
            Kind::End => return Ok(None),
            Kind::Alias => return self.alias(&anchor.unwrap_or_default(), line, depth).map(Some),
            Kind::Scalar { text, is_plain } => {
                self.admit(text.len(), line, depth)?;
                let is_typed = |tag: &str| {
                    let name = tag.strip_prefix("tag:yaml.org,2002:");
                    matches!(name, Some("null" | "bool" | "int" | "float"))
                };
                match tag.map_or(is_plain, is_typed) {
                    true => self.plain_scalar(text, line),
                    false => self.tree.add_text(text),
                }
            }
            Kind::ListStart => {
                self.admit(0, line, depth)?;
                let items = std::iter::from_fn(|| self.value(parser, depth + 1).transpose());
                let items = items.collect::<Result<Vec<_>>>()?;
                Shape::List(self.tree.add_values(&items))
            }
            Kind::SectionStart => {
                self.admit(0, line, depth)?;
                Shape::Section(self.section(parser, depth + 1)?)
            }
        };
        let value = Value { shape: if is_tagged { Shape::Tagged } else { shape }, line };
        self.anchors.extend(anchor.map(|anchor| (anchor, Some(value))));
        Ok(Some(value))
    }

    /// Counts a value with so many bytes of text against the limits.
    fn admit(&mut self, len: usize, line: u32, depth: usize) -> Result<()> {
        match self.budget.checked_sub(1 + len / 16) {
            _ if depth > MAX_DEPTH => {
                fail(line, format!("values are nested over {MAX_DEPTH} deep"))
            }
            None => fail(line, "its aliases expand too far"),
            Some(left) => {
                self.budget = left;
                Ok(())
            }
        }
    }

    fn plain_scalar(&mut self, text: &str, line: u32) -> Shape {
        if matches!(text, "" | "~" | "null" | "Null" | "NULL") {
            return Shape::Null;
        }
        match usual_spelling(text).filter(|usual| usual != text) {
            None => self.tree.add_text(text),
            Some(usual) => {
                let both = [&usual, text].map(|it| Value { shape: self.tree.add_text(it), line });
                Shape::Respelt(self.tree.add_values(&both))
            }
        }
    }

    fn section(&mut self, parser: &mut Parser<'_>, depth: usize) -> Result<Span> {
        let (mut entries, mut merged) = (Vec::new(), Vec::new());
        while let Some(key @ Value { line, .. }) = self.value(parser, depth)? {
            let shape = self.value(parser, depth)?.map_or(Shape::Null, |value| value.shape);
            let value = Value { shape, line };
            match (self.tree.as_str(&key), shape) {
                (Some("<<"), Shape::List(_)) => merged.extend(self.tree.children(&value)),
                (Some("<<"), _) => merged.push(value),
                _ => self.add_entry(&mut entries, [key, value])?,
            }
        }
        for section in merged {
            if !matches!(section.shape, Shape::Section(_)) {
                return fail(section.line, "`<<` takes keys with values, or a list of such");
            }
            for &entry in self.tree.entries(&section) {
                if !self.tree.has_key(&entries, &entry[0]) {
                    self.add_entry(&mut entries, entry)?;
                }
            }
        }
        Ok(self.tree.add_values(&entries))
    }

    fn add_entry(&self, entries: &mut Vec<Value>, [key, value]: [Value; 2]) -> Result<()> {
        self.tree.check_key(entries, &key).or_else(|cause| fail(key.line, cause))?;
        entries.extend([key, value]);
        Ok(())
    }

    /// No message names the anchor, since that may be a secret which starts with `*`.
    fn alias(&mut self, anchor: &str, line: u32, depth: usize) -> Result<Value> {
        match self.anchors.get(anchor) {
            None => fail(line, "an alias has no anchor before it"),
            Some(None) => fail(line, "an alias inside its own anchor is past any recursion limit"),
            Some(&Some(value)) => Ok(Value { line, ..self.copy(value, line, depth)? }),
        }
    }

    /// Each use of an anchor gets values of its own, so that an error can name the use that is at fault.
    fn copy(&mut self, value: Value, alias_line: u32, depth: usize) -> Result<Value> {
        self.admit(self.tree.as_str(&value).map_or(0, str::len), alias_line, depth)?;
        let mut children = self.tree.children(&value).to_vec();
        for child in &mut children {
            *child = self.copy(*child, alias_line, depth + 1)?;
        }
        let shape = match value.shape {
            Shape::List(_) => Shape::List(self.tree.add_values(&children)),
            Shape::Section(_) => Shape::Section(self.tree.add_values(&children)),
            scalar => scalar,
        };
        Ok(Value { shape, ..value })
    }
}

/// How a flag or number is usually written, if `text` is one (YAML 1.2 section 10.3.2).
fn usual_spelling(text: &str) -> Option<String> {
    if matches!(text, "True" | "TRUE" | "False" | "FALSE") {
        return Some(text.to_lowercase());
    }
    let digits = text.strip_prefix(['+', '-']).unwrap_or(text);
    let is_padded = digits.len() > 1
        && digits.starts_with('0')
        && digits.bytes().all(|byte| byte.is_ascii_digit());
    if is_padded || !digits.starts_with(|first: char| first.is_ascii_digit() || first == '.') {
        return None;
    }
    let (digits, radix) = [("0x", 16), ("0o", 8), ("0b", 2)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((digits.strip_prefix(prefix)?, radix)))
        .unwrap_or((digits, 10));
    match u128::from_str_radix(digits, radix) {
        _ if digits.starts_with('+') => None,
        Ok(whole) if text.starts_with('-') && whole != 0 => Some(format!("-{whole}")),
        Ok(whole) => Some(whole.to_string()),
        Err(_) => text.parse::<f64>().ok().filter(|it| it.is_finite()).map(|it| format!("{it:?}")),
    }
}
