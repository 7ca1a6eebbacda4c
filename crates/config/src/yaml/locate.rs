//! From a value to its name.

use std::fmt::Write;

use super::tree::{Shape, Tree, Value};

/// One step on the way from the root of a document to a value in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Into a section.
    Key(String),
    /// Into a list, counting from 0.
    Index(usize),
}

/// The way from `from` to `target`, if that is a value or a key inside it.
pub(super) fn path(tree: &Tree, from: &Value, target: &Value) -> Option<Vec<Step>> {
    if std::ptr::eq(from, target) {
        return Some(Vec::new());
    }
    let children = tree.children(from);
    let mut paths = children.iter().map(|child| path(tree, child, target)).enumerate();
    let (index, mut path) = paths.find_map(|(index, path)| Some((index, path?)))?;
    let step = match from.shape {
        Shape::List(_) => Step::Index(index),
        _ => Step::Key(tree.as_str(&children[index & !1]).unwrap_or("?").into()),
    };
    path.insert(0, step);
    Some(path)
}

/// Puts a path before `cause` as users write it: `interfaces[0].mtu`.
pub(super) fn with_name(path: &[Step], cause: &str) -> String {
    let mut name = String::new();
    for step in path {
        let _ = match step {
            Step::Key(key) => write!(name, ".{}", key.escape_debug()),
            Step::Index(index) => write!(name, "[{index}]"),
        };
    }
    if name.is_empty() {
        cause.into()
    } else {
        format!("{}: {cause}", name.trim_start_matches('.'))
    }
}
