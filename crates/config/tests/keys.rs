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
fn a_key_file_may_have_a_byte_order_mark_or_be_binary() {
    let folder = tempfile::tempdir().unwrap();
    let from_file = |bytes: &[u8]| {
        fs::write(folder.path().join("key"), bytes).unwrap();
        site("key_file: key", folder.path()).unwrap()
    };
    for saved in [&b"\xef\xbb\xbfab\n"[..], b"\xff\xfea\0b\0\r\0\n\0"] {
        assert_eq!(from_file(saved), from_file(b"ab"));
    }
    assert_ne!(from_file(b"\xff\xfe\x01\xd8"), from_file(b"\xff\xfe\x02\xd8"));
}

#[test]
fn a_key_that_looks_like_a_number_counts_as_it_is_spelt() {
    let long = "1234567890".repeat(5);
    for key in ["123456", "007", "0x1F", "1.50", "1e3", "+5", ".inf", "True", &long[..25], &long] {
        let [bare, quoted] =
            ["", "'"].map(|it| site(&format!("key_id: 0x7, key: {it}{key}{it}"), "/".as_ref()));
        assert_eq!(bare.unwrap(), quoted.unwrap(), "{key}");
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
