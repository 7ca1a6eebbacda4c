//! What the user is told about a file.

use std::fmt;
use std::path::PathBuf;

/// An error in a file, or a warning about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Diagnostic {
    /// The file.
    pub file: PathBuf,
    /// The line, counting from 1, unless the file as a whole is meant.
    pub line: Option<usize>,
    /// What is wrong.
    pub cause: String,
    /// What to do about it.
    pub remedy: String,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}", self.file.display())?;
        if let Some(line) = self.line {
            write!(out, ":{line}")?;
        }
        write!(out, ": {}\n  fix: {}", self.cause, self.remedy)
    }
}

impl std::error::Error for Diagnostic {}

/// A valid file.
#[derive(Debug)]
pub struct Loaded<T> {
    /// What it says.
    pub config: T,
    /// What is probably not meant.
    pub warnings: Vec<Diagnostic>,
}
