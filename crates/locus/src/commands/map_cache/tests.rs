//! Files as people have them, right and wrong.

use serde_json::{Value, json};

use super::file::MappingFile;
use crate::{record, rows};

const TABLE: &str = "\
eid,rloc,instance,priority,weight,version
10.2.0.0/24,192.0.2.2,7,1,75,9
fd00:3::/48,2001:db8::3,,,,
10.2.0.0/24,192.0.2.3,7,2,25,
";

/// The entries of a file as `locus show` would print them, with the TTL of the learned ones.
fn read(bytes: impl Into<Vec<u8>>) -> Result<Vec<Value>, String> {
    let entries = MappingFile::new("f".into(), bytes.into()).and_then(|file| file.entries());
    let rows = entries.map_err(|error| error.to_string())?.into_iter().map(|entry| {
        let mapping = record::parse_whole(entry.record.get().trim_matches('"')).unwrap();
        rows::mapping(&mapping, json!({"expires_seconds": entry.seconds_left}))
    });
    Ok(rows.collect())
}

fn wanted() -> Vec<Value> {
    let locator = |rloc, priority, weight| json!({"rloc": rloc, "priority": priority, "weight": weight, "reachable": true});
    let row = |instance, eid, version: Option<u16>, locators| json!({"instance": instance, "eid": eid, "source": null, "version": version, "expires_seconds": null, "action": null, "locators": locators});
    vec![
        row(0, "fd00:3::/48", None, vec![locator("2001:db8::3", 1, 100)]),
        row(
            7,
            "10.2.0.0/24",
            Some(9),
            vec![locator("192.0.2.2", 1, 75), locator("192.0.2.3", 2, 25)],
        ),
    ]
}

fn each_line(edit: impl Fn(&str) -> String) -> String {
    TABLE.lines().map(|line| edit(line) + "\n").collect()
}

/// Each of these texts, in every encoding and with every line ending.
fn assert_all_give_the_wanted_entries(texts: &[String]) {
    let utf_16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    for text in texts.iter().flat_map(|it| ["\n", "\r\n", "\r"].map(|end| it.replace('\n', end))) {
        let marked = format!("\u{feff}{text}");
        for bytes in [
            text.clone().into_bytes(),
            marked.clone().into_bytes(),
            utf_16(&marked, u16::to_le_bytes),
            utf_16(&marked, u16::to_be_bytes),
            utf_16(&text, u16::to_le_bytes),
        ] {
            assert_eq!(read(bytes), Ok(wanted()), "{text:?}");
        }
    }
}

#[test]
fn a_table_reads_the_same_however_it_is_saved() {
    let (header, body) = TABLE.split_once('\n').unwrap();
    let texts = [
        TABLE.into(),
        TABLE.trim_end().into(),
        TABLE.to_uppercase(),
        TABLE.replace("75", "7.500E+01").replace(",7,", ",7e+00,"),
        TABLE.replace(',', " , "),
        TABLE.replace(",7,", ",\u{a0}7.0,").replace("75", "75.00"),
        each_line(|line| Vec::from_iter(line.split(',').rev()).join(",")),
        each_line(|line| format!("\"{}\"", line.replace(',', "\",\""))),
        each_line(|line| format!("\"{}\"", line.replace(',', "\", \""))),
        each_line(|line| format!(",{line},,")),
        each_line(|line| format!("{line}\n\n,,,,,\n  ")),
        each_line(|line| line.trim_end_matches(',').into()),
        each_line(|line| format!("# eid,rloc,\"open\n\"# quoted, too\",,\n{line}")),
        format!("[Draft] Sites of São Paulo,,\n\"Saved on 1 May, by 5\" screen\nEID\n\n{TABLE}"),
        format!("sep=,\n{TABLE}{header}\n"),
        format!("{header}\n{}", body.replace('\n', " # checked\n")),
        format!("{header},Notes\n{}", body.replace('\n', ",\"two\nlines, \"\"quoted\"\"\"\n")),
        format!("#,{header}\n{}", String::from_iter(body.lines().map(|it| format!("1,{it}\n")))),
    ];
    for separator in [",", ";", "\t"] {
        assert_all_give_the_wanted_entries(&texts.each_ref().map(|it| it.replace(',', separator)));
    }
    assert_eq!(read([b"S\xe3o Paulo\n", TABLE.as_bytes()].concat()), Ok(wanted()));
}

#[test]
fn json_reads_the_same_however_it_is_laid_out() {
    let each = |write: fn(&Value) -> String| String::from_iter(wanted().iter().map(write));
    assert_all_give_the_wanted_entries(&[
        format!("{}", json!(wanted())),
        format!("{:#}\n", json!(wanted())),
        each(|row| format!("{row}\n\n")),
        each(|row| format!("# saved\n{row:#}\n")),
        each(|row| format!("[{row}]\n")),
    ]);
    for empty in ["", "\n", "[]\n", "eid,rloc\n"] {
        assert_eq!(read(empty), Ok(Vec::new()));
    }
}

#[test]
fn a_learned_row_keeps_its_ttl_and_whatever_a_map_reply_can_say() {
    let hop = |rloc| json!({"rloc": rloc, "lookup": true, "probe": false, "strict": false});
    let replicas = json!([{"rloc": "192.0.2.2", "level": 128}, {"path": [hop("192.0.2.9"), hop("232.9.9.9")], "level": 0}]);
    let list = json!([{"replication": replicas, "priority": 255, "weight": 0, "reachable": false}]);
    let actions = ["no-action", "native", "send-request", "drop", "policy-denied", "auth-failure"];
    let negatives = actions.map(|action| (json!(action), json!([])));
    for (action, locators) in negatives.into_iter().chain([(Value::Null, list)]) {
        for origin in ["learned", "subscribed", "restored", "gleaned"] {
            let row = json!({"instance": 7, "eid": "232.1.1.1/32", "source": "10.1.0.2/32", "version": 4095, "expires_seconds": 61, "action": action, "locators": locators});
            let mut shown = row.clone();
            shown["origin"] = origin.into();
            assert_eq!(read(json!([shown]).to_string()), Ok(vec![row]));
        }
    }
    let line =
        r#"{"eid": "10.0.0.0/8", "origin": "learned", "expires_seconds": 9, "action": "drop"}"#;
    assert_eq!(read(line).unwrap()[0]["expires_seconds"], Value::Null, "a line is added for good");
}

#[test]
fn a_fault_has_its_line_its_column_and_its_cause() {
    let edit = |old, new| format!("Title\n\n{}", TABLE.replacen(old, new, 1));
    let good = r#"{"eid": "10.2.0.0/24", "action": "drop"}"#;
    let locators = (0..256).map(|n| format!("10.2.0.0/24,100.64.0.{n}\n"));
    let sources = (0..=10_000).map(
        |n| json!({"eid": "fd00::/64", "source": format!("fd00:{n:x}::/32"), "action": "drop"}),
    );
    for (text, line, column, cause) in [
        (edit("192.0.2.3", "192.0.2.333"), 6, 2, "rloc: \"192.0.2.333\" is not an IP address"),
        (edit("192.0.2.3", "192.0.2.2"), 6, 2, "already has this locator"),
        (edit("192.0.2.3", ""), 6, 2, "rloc: the cell is empty"),
        (edit("fd00:3::/48", "fd00:3::1/48"), 5, 1, "host bits"),
        (edit("fd00:3::/48", "#REF!"), 5, 1, "not a prefix"),
        (edit("75,9", " #N/A"), 4, 5, "weight: #N/A is not allowed"),
        (edit(",7,", ",1.23E+06,"), 4, 3, "instance: 1.23E+06 is not allowed"),
        (edit("75", "256"), 4, 5, "weight: 256 is not allowed"),
        (edit(",7,", ",1.000,"), 4, 3, "instance: 1.000 is not allowed"),
        (edit("25,", "25,8"), 6, 6, "an earlier row gives [7]10.2.0.0/24 version 9"),
        (edit("25,", "25,,192.0.2.4"), 6, 7, "has no name"),
        (edit("75", "\"75"), 4, 5, "quote"),
        (edit("weight", "wieght"), 3, 5, "\"wieght\" is not known"),
        (edit("weight", "RLOC"), 3, 5, "given twice"),
        (edit("rloc", "locator"), 3, 1, "no column `rloc`"),
        (edit("eid,rloc,instance,priority,weight,version\n", ""), 3, 1, "no header"),
        (format!("eid,rloc\n{}", String::from_iter(locators)), 257, 2, "too many locators"),
        (
            format!("{good}\n{}\n{good}", good.replace("drop", "dorp")),
            2,
            34,
            "\"dorp\" is not known",
        ),
        (format!("{good}\n{}\n{good}", good.replace('}', "")), 2, 39, "not valid JSON"),
        (format!("[\n  {good},\n  {}\n]", good.replace(',', "")), 3, 25, "expected `,`"),
        (format!("[\n  {good},\n"), 2, 44, "ends inside the array"),
        (
            format!("{:#}", json!([{"eid": "10.2.0.0/24", "locators": [{"rloc": "::"}]}])),
            6,
            17,
            "locators[0].rloc",
        ),
        (String::from_iter(sources.map(|it| format!("{it}\n"))), 10_001, 1, "over 10000 sources"),
    ] {
        let error = read(text).unwrap_err();
        let (start, end) = (format!("f:{line}: "), format!(" (column {column})\n  fix: "));
        assert!(
            error.starts_with(&start) && error.contains(&end) && error.contains(cause),
            "{cause}: {error}"
        );
    }
    assert!(read(*b"PK\x03\x04").unwrap_err().contains("save the sheet as CSV"));
}
