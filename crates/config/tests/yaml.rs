//! Names, and the places of errors among anchors and odd characters, in a Map-Server's file.

use locus_config::{Diagnostic, ServerConfig};

fn parse(text: &str) -> Result<ServerConfig, Diagnostic> {
    ServerConfig::parse(text, "a.yaml".as_ref()).map(|loaded| loaded.config)
}

fn names(spellings: &[&str]) -> Result<Vec<String>, String> {
    let site = |name| format!("\n  - {{name: {name}, key: a, prefixes: []}}");
    let config = parse(&format!("sites:{}", String::from_iter(spellings.iter().map(site))));
    Ok(config.map_err(|it| it.cause)?.sites.into_iter().map(|site| site.name).collect())
}

#[test]
fn a_site_has_any_name_that_is_one_line_of_text() {
    let given = names(&["São Paulo", "東京", "'a \"b\" \\c'", "Zu\u{308}rich"]);
    assert_eq!(given.unwrap(), ["São Paulo", "東京", "a \"b\" \\c", "Z\u{fc}rich"]);
    assert!(names(&["S\u{e3}o", "Sa\u{303}o"]).unwrap_err().contains("also called"));
    for name in [r#""a\nb""#, r#""a\tb""#, r#""\e[2J""#, r#""a\u2028b""#, r#""a\u202eb""#, "' '"] {
        let cause = names(&[name]).unwrap_err();
        assert!(cause.contains("is not a name") && cause.is_ascii(), "{cause}");
    }
}

/// State files have the sites by these names.
#[test]
fn a_name_that_looks_like_a_number_is_the_one_that_it_was_when_released() {
    let given =
        names(&["007", "0x10", "1.50", "1e3", "+5", "True", "'1.50'", "!!str 0x11", "1.2.3"]);
    assert_eq!(
        given.unwrap(),
        ["007", "16", "1.5", "1000.0", "5", "true", "1.50", "0x11", "1.2.3"]
    );
}

#[test]
fn an_error_has_its_line_and_names_the_use_of_an_anchor_that_is_at_fault() {
    let first = "sites:\n  - &a {name: a, key: k, prefixes: &p [10.1.0.0/24]}\n";
    let indented = String::from_iter((0..200).map(|depth| format!("{:depth$}a:\n", "")));
    let level = |n: usize| format!("a{}: &a{0} [*a{n}]\n", n + 1);
    for (text, line, cause) in [
        (format!("{first}  - {{name: b, key: k, prefixes: *p}}"), 2, "sites[1].prefixes[0]: 10.1"),
        (
            format!("{first}  - <<: *a\n    name: b\n    prefixes:\n      - x"),
            6,
            "sites[1].prefixes[0]",
        ),
        (format!("{first}  - <<: *p"), 2, "`<<` takes keys"),
        (format!("{first}  - *b"), 3, "no anchor"),
        (format!("{first}reply_rate:\n  - 1"), 3, "reply_rate: expected a single value"),
        (format!("{first}listen: [!a, b]"), 3, "listen[0]: expected a single value"),
        (format!("{first}\n# \u{7}"), 4, "control characters"),
        (format!("{first}---\nlisten: []"), 4, "more than one document"),
        (indented, 101, "over 100 deep"),
        (format!("a0: &a0 []\n{}", String::from_iter((0..200).map(level))), 101, "over 100 deep"),
    ] {
        let error = parse(&text).unwrap_err();
        assert!(error.line == Some(line) && error.cause.contains(cause), "{cause}: {error}");
    }
}
