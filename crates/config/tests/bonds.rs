//! The `bond` of an interface.

use locus_config::{BondMode, Config};

const BOND: &str = "bond: {mode: lacp, members: ['3b:00.0', '3b:00.1,rx_low_latency=1']}";

/// A router with one interface for each of these, in VLANs of their own.
fn parse(devices: &[&str]) -> Result<Config, String> {
    let mut text = "roles: rtr\ninterfaces:\n".to_owned();
    for (device, n) in devices.iter().zip(1..) {
        text += &format!(
            "  - {{name: i{n}, side: core, vlan: {n}, addresses: 10.0.{n}.1/24, {device}}}\n"
        );
    }
    Config::parse(&text, "a.yaml".as_ref()).map(|it| it.config).map_err(|error| error.to_string())
}

#[test]
fn interfaces_share_a_bond_by_naming_its_members_in_any_order() {
    let same = "bond: {mode: LACP, members: ['0000:3b:00.1', '0000:3b:00.0']}";
    let other = "bond: {mode: active-backup, members: net_null0}";
    let config = parse(&[BOND, "device: net_null1", same, other]).unwrap();
    assert_eq!(Vec::from_iter(config.interfaces.iter().map(|it| it.device)), [0, 1, 0, 2]);
    let devices = config.devices.iter().map(|it| (&*it.name, it.bond.as_ref().map(|it| it.mode)));
    assert_eq!(
        Vec::from_iter(devices),
        [
            ("bond0", Some(BondMode::Lacp)),
            ("net_null1", None),
            ("bond1", Some(BondMode::ActiveBackup))
        ]
    );
    assert_eq!(
        Vec::from_iter(config.opened_devices().map(|it| &*it.name)),
        ["0000:3b:00.0", "0000:3b:00.1", "net_null1", "net_null0"]
    );
}

#[test]
fn a_wrong_bond_is_refused_with_its_cause() {
    let nulls = |first, count| {
        let members = Vec::from_iter((first..first + count).map(|n| format!("net_null{n}")));
        format!("bond: {{mode: lacp, members: {members:?}}}")
    };
    let cases: [(&[&str], _); 11] = [
        (&["bond: {members: net_null0}"], "mode"),
        (&["bond: {mode: round-robin, members: net_null0}"], "active-backup"),
        (&["bond: {mode: lacp, members: []}"], "members"),
        (&["bond: {mode: lacp, members: [eth0]}"], "not a DPDK device"),
        (&["bond: {mode: lacp, members: ['3b:00.0', '0000:3b:00.0']}"], "listed twice"),
        (&[&format!("{BOND}, device: net_null0")], "also has a `bond`"),
        (&["device: '3b:00.0'", BOND], "outside the bond"),
        (&[BOND, "device: '3b:00.0'"], "in a bond"),
        (&[BOND, &BOND.replace("lacp", "active-backup")], "the same `mode` and `members`"),
        (&[&nulls(0, 17)], "1 to 16 members"),
        (&[&nulls(0, 16), &nulls(16, 16), &nulls(32, 1)], "too many devices"),
    ];
    for (devices, cause) in cases {
        let error = parse(devices).unwrap_err();
        assert!(error.contains(cause) && error.contains("fix: "), "{error}");
    }
}
