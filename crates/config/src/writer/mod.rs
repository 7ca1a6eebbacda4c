//! From validated types back to the form of a file, with every default filled in and no secret.
//!
//! A configuration is written in *parts*, so that a list of a million entries is never in memory as text. The
//! first part has the settings, in which such lists are empty, and each further part has one of their entries.
//!
//! Every struct is taken apart without `..`, so that a new field cannot be overlooked.

mod map_server;
mod print;
mod router;
mod values;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::print::{Syntax, print};

/// A piece of a configuration.
#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Part {
    /// An entry of a long list. Lists come in the order in which the settings have them.
    Entry {
        /// The list's name, such as `map_cache.static`.
        list: String,
        /// The entry.
        entry: Value,
    },
    /// All but those entries.
    Settings {
        /// The keys of the file, with their values.
        settings: Value,
    },
}
