//! Files as people save them, and files past the limits.

use std::fs;

use locus_config::Config;

const CLEAN: &str = r#"roles: [itr, etr]
interfaces:
  - {name: site, side: site, device: "0000:3b:00.0", mtu: 9000, addresses: ["fd00:a::1/64"]}
  - {name: core, side: core, device: "0000:3b:00.1", mtu: 9000, mac: "02:00:00:00:00:ab", addresses: [192.0.2.1/24]}
database:
  - {eid: "fd00:a::/64", version: 69, locators: [{rloc: 192.0.2.1}]}
reachability: {probing: true, status_bits: false}
mapping_system:
  servers: [{address: 192.0.2.100, key: "0x10", algorithm: hmac-sha1}]
"#;

fn load(bytes: &[u8]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.yaml"), bytes).unwrap();
    Config::load(&folder.path().join("a.yaml")).map(|it| it.config).map_err(|it| it.to_string())
}

#[test]
fn any_encoding_and_line_ending_reads_the_same() {
    let utf_16 = |mark, order: fn(u16) -> [u8; 2]| {
        format!("{mark}{CLEAN}").encode_utf16().flat_map(order).collect()
    };
    for variant in [
        format!("\u{feff}{CLEAN}").into(),
        utf_16("\u{feff}", u16::to_le_bytes),
        utf_16("\u{feff}", u16::to_be_bytes),
        utf_16("", u16::to_le_bytes),
        utf_16("", u16::to_be_bytes),
        CLEAN.replace('\n', "\r\n").into(),
        [b"# caf\xe9 \x96 \x93it\x92s\x94 [\n", CLEAN.as_bytes()].concat(),
    ] {
        assert_eq!(load(&variant), Ok(load(CLEAN.as_bytes()).unwrap()));
    }
}

#[test]
fn any_spelling_reads_the_same() {
    for edits in [
        &[("itr", "ITR"), ("etr", "Etr"), ("hmac-sha1", "HMAC-SHA1"), ("side: core", "side: Core")]
            [..],
        &[("fd00:a", "FD00:A"), (":ab", ":AB"), ("3b", "3B")],
        &[("true", "yes"), ("false", "No")],
        &[("true", "ON"), ("false", "off")],
        &[("true", "'True'"), ("9000", "'9000'"), ("69", "\"69\"")],
        &[("\"0x10\"", "0x10")],
        &[(
            "roles",
            "---\ndpdk:\nroutes: {}\nneighbors: []\nproxy: []\nmap_cache: {static: }\nroles",
        )],
        &[("{name: site", "&first {name: site"), ("mtu: 9000, mac", "<<: *first, mac")],
        &[("mtu: 9000, mac", "<<: [{mtu: 9000}, {mtu: 1500, name: other}], mac")],
        &[
            ("mtu: 9000, addresses", "mtu: &mtu 9000, addresses"),
            ("mtu: 9000, mac", "mtu: *mtu, mac"),
        ],
    ] {
        let edit = |text: String, (old, new): &(&str, &str)| {
            assert!(text.contains(old), "{old}");
            text.replace(old, new)
        };
        let text = edits.iter().fold(CLEAN.to_owned(), edit);
        assert_eq!(load(text.as_bytes()), Ok(load(CLEAN.as_bytes()).unwrap()), "{text}");
    }
}

#[test]
fn a_file_past_a_limit_is_refused() {
    let level = |n: usize| format!("a{}: &a{0} [{}]\n", n + 1, format!("*a{n}, ").repeat(100));
    let mappings = |entries: String| format!("{CLEAN}map_cache: {{static: [{entries}]}}");
    let rlocs =
        |count: u32| (0..count).map(|n| format!("{{rloc: 100.64.{}.{}}}, ", n >> 8, n & 255));
    let source = |n| format!("{{eid: 'fd00:2::/64', source: 'fd00:{n}::/32', action: drop}}, ");
    for (text, complaint) in [
        (
            format!("a0: &a0 [{}]\n{}{}", "x, ".repeat(10_000), level(0), level(1)),
            "smaller anchors",
        ),
        ("a: &a [*a]".into(), "recursion limit"),
        ("[".repeat(1 << 20), "over 100 deep"),
        ("- ".repeat(1 << 20), "over 100 deep"),
        (format!("[{}]", "[],".repeat(16_000_000)), "over 32000000 values"),
        ((0..100_000).map(|n| format!("k{n}: 1\n")).collect(), "over 256 keys"),
        (
            mappings(format!(
                "{{eid: 10.2.0.0/16, locators: [{}]}}",
                String::from_iter(rlocs(256))
            )),
            "keep to 255",
        ),
        (
            mappings(format!(
                "{{eid: 10.2.0.0/16, locators: {{path: [{}]}}}}",
                String::from_iter(rlocs(65))
            )),
            "1 to 64 hops",
        ),
        (mappings((0..10_001).map(|n| source(format!("{n:x}"))).collect()), "over 10000 sources"),
    ] {
        let error = load(text.as_bytes()).unwrap_err();
        assert!(error.contains(complaint), "{complaint}: {error}");
    }
    let endless = Config::load("/dev/zero".as_ref()).unwrap_err();
    assert!(endless.cause.contains("larger than 128 MiB"));
}
