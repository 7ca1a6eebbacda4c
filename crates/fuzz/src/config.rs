//! Configuration files.

use std::path::Path;
use std::time::Instant;

use locus_config::{Config, ServerConfig, decode};
use locus_map_server::{LastNonces, MapServer};
use locus_sim::Router;

/// A file is refused with a line, or a program can start from it.
pub fn run(input: &[u8]) {
    let (text, file) = (decode(input.into()), Path::new("a.yaml"));
    // It would open whatever file that names.
    if text.contains("key_file") || text.contains('\\') {
        return;
    }
    match Config::parse(&text, file) {
        Ok(_) => Router::new(&text).neighbors_answer = false,
        Err(error) => assert!(error.line.is_some() || error.cause.contains("YAML"), "{error}"),
    }
    if let Ok(loaded) = ServerConfig::parse(&text, file) {
        MapServer::new(Instant::now(), &loaded.config, LastNonces::new());
    }
}

/// The examples.
pub fn seeds() -> Vec<Vec<u8>> {
    let folder = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../../configs")).unwrap();
    let mut files: Vec<_> = folder.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension().is_some_and(|it| it == "yaml"));
    files.sort();
    files
        .iter()
        .map(|file| std::fs::read_to_string(file).unwrap().replace("key_file", "key").into())
        .collect()
}
