//! Reading a YAML tree so that an error can name any value in it, with its line.

mod locate;
mod node;
mod scalar;
mod text;
mod tree;

use std::path::Path;

use serde::Deserializer;

pub(crate) use self::node::{Node, Problem, Section};
pub use self::text::decode;
pub(crate) use self::text::read;
use self::tree::Value;
use crate::{Diagnostic, Loaded};

/// Finding a line takes a pass over the file, so only so many warnings are shown.
const MAX_WARNINGS: usize = 10;

/// What every reader of a section returns.
pub(crate) type Result<'a, T> = std::result::Result<T, Problem<'a>>;

/// Parses `text` and gives its root to `build`, which may add warnings to the list.
pub(crate) fn load<T>(
    text: &str,
    file: &Path,
    build: impl for<'a> FnOnce(Node<'a>, &mut Vec<Problem<'a>>) -> Result<'a, T>,
) -> std::result::Result<Loaded<T>, Diagnostic> {
    text::check_size(text, file)?;
    let root = Value::of_yaml(text).map_err(|error| syntax_error(&error, text, file))?;
    let explain = |problem: Problem<'_>| {
        let path = locate::path_to(&root, problem.at);
        let cause = with_name(&locate::name(&path), problem.cause);
        Diagnostic {
            file: file.into(),
            line: Some(locate::line(text, &path)),
            cause,
            remedy: problem.remedy,
        }
    };
    let mut warnings = Vec::new();
    let config = build(Node::new(&root), &mut warnings).map_err(explain)?;
    Ok(Loaded { config, warnings: warnings.into_iter().take(MAX_WARNINGS).map(explain).collect() })
}

/// The same for one value that has no file, without the keys that are `ignored`.
pub(crate) fn load_value<'de, T>(
    value: impl Deserializer<'de>,
    ignored: &[&str],
    build: impl for<'a> FnOnce(Node<'a>) -> Result<'a, T>,
) -> std::result::Result<T, String> {
    let is_wanted =
        |(key, _): &(Value, Value)| key.as_str().is_none_or(|key| !ignored.contains(&key));
    let root = match Value::of(value).map_err(|error| error.to_string())? {
        Value::Section(entries) => Value::Section(entries.into_iter().filter(is_wanted).collect()),
        other => other,
    };
    build(Node::new(&root)).map_err(|Problem { at, cause, remedy }| {
        format!("{}\n  fix: {remedy}", with_name(&locate::name(&locate::path_to(&root, at)), cause))
    })
}

fn with_name(name: &str, cause: String) -> String {
    if name.is_empty() { cause } else { format!("{name}: {cause}") }
}

fn syntax_error(error: &serde_yaml::Error, text: &str, file: &Path) -> Diagnostic {
    let line = error.location().map(|location| location.line());
    // The parser may notice only on the next line.
    let has = |odd| {
        line.is_some_and(|line| {
            text.lines().take(line).skip(line.saturating_sub(2)).any(|it| it.contains(odd))
        })
    };
    let cause = format!("this is not valid YAML: {error}");
    let remedy = if cause.contains("aliases") || cause.contains("repetition limit") {
        "use fewer or smaller anchors"
    } else if cause.contains("given twice") {
        "give each key once"
    } else if has('\u{a0}') {
        "put a plain space in the place of the no-break space on this line or the one before"
    } else if has('\t') {
        "indent with spaces, not tabs"
    } else {
        "check the indentation, brackets and quotes on this line and the one before"
    };
    Diagnostic { file: file.into(), line, cause, remedy: remedy.into() }
}
