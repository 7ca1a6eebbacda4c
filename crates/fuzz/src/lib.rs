//! What the fuzz targets do with their input.
//!
//! Each public module has a `run`, which takes any bytes and panics if Locus mishandles them, and `seeds`,
//! which are valid inputs to start from. `scripts/fuzz` gives them to libFuzzer, and the tests of this
//! crate to a plain mutator.

pub mod codec;
pub mod config;
pub mod control;
pub mod map_server;
mod messages;
mod model;
pub mod pipeline;
mod script;
pub mod socket;
pub mod state;

use std::path::Path;

/// Writes seeds into the running target's corpus.
pub fn write_seeds(seeds: fn() -> Vec<Vec<u8>>) {
    let program = std::env::current_exe().unwrap();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(".targets/corpus")
        .join(program.file_name().unwrap());
    std::fs::create_dir_all(&folder).unwrap();
    for (number, seed) in seeds().into_iter().enumerate() {
        std::fs::write(folder.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// A folder in memory, so that no run waits for a disk.
fn scratch_folder() -> tempfile::TempDir {
    tempfile::tempdir_in("/dev/shm").unwrap()
}
