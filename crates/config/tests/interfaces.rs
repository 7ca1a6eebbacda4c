//! Interfaces across a reload, and locators that name one.

use locus_config::Config;

const CORE: &str = "{name: core, side: core, device: net_null0, addresses: 192.0.2.1/24}";

fn parse(interfaces: &[&str], more: &str) -> Result<Config, String> {
    let text = format!("roles: [itr, etr]\ninterfaces: [{}]\n{more}", interfaces.join(", "));
    Config::parse(&text, "a.yaml".as_ref()).map(|it| it.config).map_err(|it| it.to_string())
}

fn tenant(vlan: u8) -> String {
    format!(
        "{{name: t{vlan}, side: site, device: net_null1, vlan: {vlan}, instance: {vlan}, addresses: 10.1.0.1/24}}"
    )
}

#[test]
fn interfaces_keep_their_ids_and_devices_wherever_the_file_puts_them() {
    let routes = "routes: [{prefix: 0.0.0.0/0, via: 192.0.2.254}]";
    let mut running = parse(&[CORE, &tenant(7)], routes).unwrap();
    for (interfaces, ids, changes) in [
        (&[&*tenant(8), &tenant(7), CORE][..], "core 0, t7 1, t8 2", "t8 Added"),
        (&[CORE], "core 0", "t7 Removed, t8 Removed"),
        (&[&tenant(7), CORE], "core 0, t7 3", "t7 Added"),
    ] {
        let mut new = parse(interfaces, routes).unwrap();
        new.carry_over(&running);
        let listed = new.interfaces.iter().map(|it| format!("{} {}", it.name, it.id));
        assert_eq!(Vec::from_iter(listed).join(", "), ids);
        let differences = running.differences(&new).into_iter();
        let differences = differences.map(|it| format!("{} {:?}", it.entry.unwrap(), it.verb));
        assert_eq!(Vec::from_iter(differences).join(", "), changes);
        assert_eq!(running.restart_keys(&new), [""; 0]);
        running = new;
    }
    let mut new = parse(&[CORE, &tenant(7).replace("null1", "null2")], routes).unwrap();
    new.carry_over(&running);
    assert_eq!(running.restart_keys(&new), ["the devices of interfaces"]);
}

#[test]
fn a_locator_names_a_core_interface_that_can_have_an_address() {
    let bare = "{name: bare, side: core, device: net_null2}";
    let with = |more: String| parse(&[CORE, bare, &tenant(7)], &more);
    let database =
        |locators| with(format!("database: [{{eid: 10.1.0.0/24, locators: [{locators}]}}]"));
    assert_eq!(
        database("{interface: core, priority: 3}").unwrap().interface_locators[0].priority,
        3
    );
    for (locators, words) in [
        ("{interface: cor}", "core"),
        ("{interface: t7}", "not a core interface"),
        ("{interface: bare}", "bare has no address"),
        ("{interface: core}, {interface: core}", "already has this interface"),
        ("{interface: core, rloc: 192.0.2.1}", "rloc"),
    ] {
        let message = database(locators).unwrap_err();
        assert!(message.contains(words), "{message}");
    }
    assert!(
        with("map_cache: {static: [{eid: 10.2.0.0/24, locators: [{interface: core}]}]}".into())
            .is_err()
    );
}
