//! Shared secrets, in a Map-Server's file.

use std::fs;

use locus_config::ServerConfig;

fn site(key: &str, folder: &std::path::Path) -> Result<ServerConfig, String> {
    let text = format!("sites: [{{name: a, prefixes: [10.1.0.0/24], {key}}}]");
    let loaded = ServerConfig::parse(&text, &folder.join("a.yaml"));
    loaded.map(|loaded| loaded.config).map_err(|error| error.to_string())
}

#[test]
fn a_key_from_a_file_equals_the_same_key_inline() {
    let folder = tempfile::tempdir().unwrap();
    for ending in ["", "\n", "\r\n"] {
        fs::write(folder.path().join("key"), format!(" a b {ending}")).unwrap();
        let from_file = site("key_file: key", folder.path()).unwrap();
        assert_eq!(from_file, site("key: ' a b '", folder.path()).unwrap());
        assert_ne!(from_file, site("key: a b", folder.path()).unwrap());
    }
}

#[test]
fn no_output_shows_a_key() {
    let shown = format!("{:?}", site("key: hunter2", "/".as_ref()).unwrap());
    assert!(!shown.contains("hunter2") && !shown.contains("104, 117"), "{shown}");
    for (slip, complaint) in [
        ("key:hunter2", "unknown key"),
        ("key hunter2", "unknown key"),
        ("key: x,hunter2", "unknown key"),
        ("key: !x hunter2", "put it in quotes"),
        ("key: [hunter2]", "put it in quotes"),
        ("key: *hunter2", "not valid YAML"),
        ("key: hunter2, key_file: x", "exactly one"),
        ("key: hunter2, key_id: 256", "key_id"),
    ] {
        let error = site(slip, "/".as_ref()).unwrap_err();
        assert!(error.contains(complaint) && !error.contains("hunter2"), "{error}");
    }
}
