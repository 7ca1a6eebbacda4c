//! Reading a YAML tree so that an error can name any value in it, with its line.

mod deserialize;
mod document;
mod events;
mod locate;
mod node;
mod scalar;
mod text;
mod tree;

use std::path::Path;

use serde::de::{DeserializeSeed, Deserializer};

use self::deserialize::Seed;
use self::events::SyntaxError;
pub use self::locate::Step;
pub(crate) use self::node::{Node, Problem, Section};
pub use self::text::decode;
pub(crate) use self::text::read;
use self::tree::{Shape, Tree, Value};
use crate::{Diagnostic, Loaded};

/// Finding the name of a value takes a pass over the tree, so only so many warnings are shown.
const MAX_WARNINGS: usize = 10;
const USUAL_ENTRY_BYTES: usize = 192;

/// What every reader of a section returns.
pub(crate) type Result<'a, T> = std::result::Result<T, Problem<'a>>;

/// Parses `text` and gives its root to `build`, which may add warnings to the list.
pub(crate) fn load<T>(
    text: &str,
    file: &Path,
    build: impl for<'a> FnOnce(Node<'a>, &mut Vec<Problem<'a>>) -> Result<'a, T>,
) -> std::result::Result<Loaded<T>, Diagnostic> {
    text::check_size(text, file)?;
    let (tree, root) = document::read(text).map_err(|error| syntax_error(error, text, file))?;
    let explain = |Problem { at, cause, remedy }: Problem<'_>| {
        let path = locate::path(&tree, &root, at);
        Diagnostic {
            file: file.into(),
            line: Some(if path.is_some() { at.line } else { root.line } as usize),
            cause: locate::with_name(&path.unwrap_or_default(), &cause),
            remedy,
        }
    };
    let mut warnings = Vec::new();
    let config = build(Node { tree: &tree, value: &root }, &mut warnings).map_err(explain)?;
    Ok(Loaded { config, warnings: warnings.into_iter().take(MAX_WARNINGS).map(explain).collect() })
}

/// What is wrong with an entry that comes from no configuration file.
#[derive(Debug, thiserror::Error)]
#[error("{}\n  fix: {remedy}", locate::with_name(path, cause))]
pub struct EntryError {
    /// The way to the value that is at fault.
    pub path: Vec<Step>,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub remedy: String,
}

/// The same as [`load`] for one value that has no file. `build` gets it without the keys that are
/// `apart`, and then a section of just those.
pub(crate) fn load_value<'de, T>(
    value: impl Deserializer<'de>,
    apart: &[&str],
    build: impl for<'a> FnOnce(Node<'a>, Node<'a>) -> Result<'a, T>,
) -> std::result::Result<T, EntryError> {
    let mut tree = Tree::for_document(USUAL_ENTRY_BYTES);
    let root = Seed(&mut tree).deserialize(value).map_err(|error| EntryError {
        path: Vec::new(),
        cause: error.to_string(),
        remedy: "write the entry in the form of `map_cache.static`".into(),
    })?;
    let is_apart = |[key, _]: &[Value; 2]| tree.as_str(key).is_some_and(|key| apart.contains(&key));
    let roots = match tree.entries(&root).iter().any(is_apart) {
        false => [root, Value { shape: Shape::Null, ..root }],
        true => {
            let (others, own): (Vec<_>, Vec<_>) =
                tree.entries(&root).iter().copied().partition(is_apart);
            [own, others].map(|it| Value {
                shape: Shape::Section(tree.add_values(it.as_flattened())),
                ..root
            })
        }
    };
    let [own, others] = roots.each_ref().map(|value| Node { tree: &tree, value });
    build(own, others).map_err(|Problem { at, cause, remedy }| EntryError {
        path: roots.iter().find_map(|root| locate::path(&tree, root, at)).unwrap_or_default(),
        cause,
        remedy,
    })
}

fn syntax_error(SyntaxError { line, cause }: SyntaxError, text: &str, file: &Path) -> Diagnostic {
    let line = line as usize;
    // The parser may notice only on the next line.
    let has = |odd| text.lines().take(line).skip(line.saturating_sub(2)).any(|it| it.contains(odd));
    let cause = format!("this is not valid YAML: {cause}");
    let remedy = if cause.contains("aliases") {
        "use fewer or smaller anchors"
    } else if cause.contains("one document") {
        "remove the `---` before this line, or all that follows it"
    } else if cause.contains("given twice") {
        "give each key once"
    } else if has('\u{a0}') {
        "put a plain space in the place of the no-break space on this line or the one before"
    } else if has('\t') {
        "indent with spaces, not tabs"
    } else {
        "check the indentation, brackets and quotes on this line and the one before"
    };
    Diagnostic { file: file.into(), line: Some(line), cause, remedy: remedy.into() }
}
