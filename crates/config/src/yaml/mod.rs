//! Reading a YAML tree so that any value in it can be blamed, with its line.

mod budget;
mod locate;
mod node;
mod scalar;

use std::borrow::Cow;
use std::path::Path;

use encoding_rs::{Encoding, WINDOWS_1252};
use serde::{Deserialize, Deserializer};
use serde_yaml::Value;

pub(crate) use self::node::{Node, Problem, Section};
use crate::{Diagnostic, Loaded};

/// Finding a line takes a pass over the file, so only so many warnings are shown.
const MAX_WARNINGS: usize = 10;

/// What every reader of a section returns.
pub(crate) type Result<'a, T> = std::result::Result<T, Problem<'a>>;

/// The text of a file, in whichever encoding an editor saved it.
pub(crate) fn read(file: &Path) -> std::result::Result<String, Diagnostic> {
    let bytes = std::fs::read(file).map_err(|error| Diagnostic {
        file: file.into(),
        line: None,
        cause: format!("cannot read the file: {error}"),
        remedy: "check the path and its permissions".into(),
    })?;
    let text = match (Encoding::for_bom(&bytes), str::from_utf8(&bytes)) {
        (Some((encoding, _)), _) => encoding.decode_with_bom_removal(&bytes).0,
        (None, Ok(text)) => Cow::Borrowed(text),
        // Such bytes are at home only in comments, so the exact code page does not matter.
        (None, Err(_)) => WINDOWS_1252.decode_without_bom_handling(&bytes).0,
    };
    Ok(text.into_owned())
}

/// Parses `text` and gives its root to `build`, which may add warnings to the list.
pub(crate) fn load<T>(
    text: &str,
    file: &Path,
    build: impl for<'a> FnOnce(Node<'a>, &mut Vec<Problem<'a>>) -> Result<'a, T>,
) -> std::result::Result<Loaded<T>, Diagnostic> {
    let root = budget::check(text)
        .and_then(|()| serde_yaml::from_str::<Value>(text))
        .and_then(|mut root| root.apply_merge().map(|()| root))
        .map_err(|error| syntax_error(&error, text, file))?;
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
    let mut root = Value::deserialize(value).map_err(|error| error.to_string())?;
    if let Some(entries) = root.as_mapping_mut() {
        entries.retain(|key, _| key.as_str().is_none_or(|key| !ignored.contains(&key)));
    }
    build(Node::new(&root)).map_err(|Problem { at, cause, remedy }| {
        format!("{}\n  fix: {remedy}", with_name(&locate::name(&locate::path_to(&root, at)), cause))
    })
}

fn with_name(name: &str, cause: String) -> String {
    if name.is_empty() { cause } else { format!("{name}: {cause}") }
}

fn syntax_error(error: &serde_yaml::Error, text: &str, file: &Path) -> Diagnostic {
    let line = error.location().map(|location| location.line());
    let has_tab =
        line.and_then(|line| text.lines().nth(line - 1)).is_some_and(|line| line.contains('\t'));
    let cause = format!("this is not valid YAML: {error}");
    let remedy = if has_tab {
        "indent with spaces, not tabs"
    } else if cause.contains("aliases") {
        "use fewer or smaller anchors"
    } else if cause.contains("duplicate entry") {
        "give each key once"
    } else {
        "check the indentation, brackets and quotes on this line and the one before"
    };
    Diagnostic { file: file.into(), line, cause, remedy: remedy.into() }
}
