//! The files in `state_dir`.

use std::time::Duration;

use serde_json::{Value, json};

use crate::{messages, socket};

/// The first byte of the input chooses one.
const FILES: [&str; 3] = ["versions.json", "map-cache.json", "nonces.json"];

/// Whatever a file holds, the router starts and works, unless the file is from a later release.
pub fn run(input: &[u8]) {
    let Some((&choice, contents)) = input.split_first() else { return };
    let folder = crate::scratch_folder();
    std::fs::write(folder.path().join(FILES[usize::from(choice) % FILES.len()]), contents).unwrap();
    let mut router = match socket::start(folder.path()) {
        Ok(router) => router,
        Err(error) => return assert!(error.contains("from a later release"), "{error}"),
    };
    for (seconds, request) in [
        (1, r#"{"show": {"table": "database"}}"#),
        (2, r#"{"drain": "192.0.2.11"}"#),
        (60, r#"{"reload": {}}"#),
        (1 << 20, r#"{"show": {"table": "map-cache"}}"#),
    ] {
        let last = socket::ask(&mut router, request.as_bytes());
        assert!(last["done"] == true || !request.contains("show"), "{last}");
        router.advance(Duration::from_secs(seconds));
    }
}

/// Files of format 1, with numbers from the usual to the largest.
pub fn seeds() -> Vec<Vec<u8>> {
    let files = |millis: u64| {
        let versions = json!({"drained": ["192.0.2.11"], "down": ["192.0.2.1"], "mappings": {"10.1.0.0/24": {
            "version": 71, "configured": 69, "withdrawn": [1], "ttl_millis": millis,
            "locators": [{"target": "192.0.2.1", "priority": 1, "weight": 100, "reachable": true}],
            "changed_at": millis, "renumbered_at": millis, "removed_at": null,
            "superseded": [{"cached_until": millis, "steps": millis as u32}],
        }}});
        let entries = messages::records().into_iter().zip([Some(millis), None].into_iter().cycle());
        let entries = entries.map(|(record, ttl_millis)| {
            let digits = record.to_bytes().into_iter().map(|byte| format!("{byte:02x}"));
            json!({"record": String::from_iter(digits), "ttl_millis": ttl_millis})
        });
        let map_cache = json!({"saved_at_millis": millis, "entries": Value::from_iter(entries)});
        [versions, map_cache, json!({"reserved_millis": millis})].into_iter().zip(0..)
    };
    let files = [60_000, 4_000_000_000_000, u64::MAX].into_iter().flat_map(files);
    files
        .map(|(state, choice)| {
            [vec![choice], json!({"format": 1, "state": state}).to_string().into()].concat()
        })
        .collect()
}
