//! RLOCs that belong to no link.

use std::time::Duration;

use locus_sim::{Ip, Router, address};
use locus_wire::control::Message;

use crate::fixtures::*;

const LOOPBACKS: [&str; 2] = ["198.18.0.1", "2001:db8:1::1"];

/// Both uplinks have both families, and the site has both loopbacks as its locators.
fn config() -> String {
    let [ipv4, ipv6] = LOOPBACKS;
    let more = format!(
        "loopbacks: [{ipv4}, '{ipv6}']
mapping_system: {{resolvers: [198.18.9.9], servers: [{{address: '2001:db8:9::9', key: secret}}]}}
"
    );
    XTR.replace("203.0.113.1/24", "203.0.113.1/24, '2001:db8:3::1/64'")
        .replace("via: 192.0.2.254", "via: [192.0.2.254, 203.0.113.254]")
        .replace("via: \"2001:db8::fe\"", "via: ['2001:db8::fe', '2001:db8:3::fe']")
        .replace("{rloc: 192.0.2.1}", &format!("{{rloc: {ipv4}}}, {{rloc: '{ipv6}'}}"))
        + &more
}

fn r_bits(router: &Router) -> Vec<bool> {
    router.database()[0].mapping.locators.iter().map(|locator| locator.reachable).collect()
}

#[test]
fn tunnels_come_from_a_loopback_and_end_at_it_on_either_uplink() {
    for (loopback, [_, rloc]) in LOOPBACKS.into_iter().zip(UNDERLAYS) {
        for (down, up) in [("core", "spare"), ("spare", "core")] {
            let mut router = router(&config(), &remote(&format!("{{rloc: '{rloc}'}}")));
            router.set_link(down, false);
            let outer = router.pass("site", &Ip::udp("10.1.0.2", "10.2.0.2"), up);
            assert_eq!(outer.source, address(loopback));
            router.pass(up, &Ip::udp("10.2.0.2", "10.1.0.2").tunnel(rloc, loopback), "site");
            assert_eq!(
                router.pass(up, &Ip::ping(rloc, loopback, 64), up).source,
                address(loopback)
            );
        }
    }
}

#[test]
fn control_messages_come_from_a_loopback_and_ask_for_answers_there() {
    let mut router = Router::new(&config());
    let mut sent = router.advance(Duration::from_millis(10));
    sent.extend(router.receive("site", &Ip::udp("10.1.0.2", "10.2.0.2")));
    let packets = Vec::from_iter(sent.iter().map(|(_, frame)| frame.ip()));
    let (register, request) = (&packets[0], packets.last().unwrap());
    assert_eq!([request.source, register.source], LOOPBACKS.map(address));
    let Ok(Message::Encapsulated(ecm)) = Message::parse(request.udp_parts().unwrap().2) else {
        panic!()
    };
    assert_eq!(Vec::from_iter(ecm.request.itr_rlocs.iter().map(|it| it.0)), LOOPBACKS.map(address));
}

#[test]
fn a_loopback_is_up_while_any_uplink_of_its_family_is() {
    let mut router = Router::new(
        &config().replace(", '2001:db8:3::1/64'", "").replace(", '2001:db8:3::fe'", ""),
    );
    for (link, is_up, expected) in [
        ("site", true, [true, true]),
        ("spare", false, [true, true]),
        ("core", false, [false, false]),
        ("spare", true, [true, false]),
        ("core", true, [true, true]),
    ] {
        router.set_link(link, is_up);
        assert_eq!(r_bits(&router), expected, "{link} {is_up}");
    }
}
