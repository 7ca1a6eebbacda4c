//! Provisioned entries with the action `resolve`.

use locus_control::Origin;
use locus_sim::{Ip, Network};

use crate::fixtures::*;

fn statics(resolved: &str) -> String {
    format!(
        "map_cache: {{static: [{{eid: 0.0.0.0/0, action: native}}, {{eid: {resolved}, action: resolve}}]}}"
    )
}

/// Where A sends a packet, at once or after asking.
fn hop(network: &mut Network, host: &str) -> String {
    network.send(A, &to(host));
    network.run(MOMENT);
    network.next_hop(&to(host)).unwrap()
}

#[test]
fn only_its_addresses_are_asked_about_whether_the_answer_is_longer_the_same_or_shorter() {
    for (resolved, learned) in [
        ("10.0.0.0/8", "10.2.0.0/16"),
        ("10.2.0.0/16", "10.2.0.0/16"),
        ("10.2.0.0/24", "10.2.0.0/24"),
    ] {
        let mut network = network(SITES, &[&(xtr(1) + &statics(resolved)), &xtr(2)]);
        assert_eq!([hop(&mut network, "10.2.0.2"), hop(&mut network, "11.0.0.1")], [B, "11.0.0.1"]);
        assert_eq!((network.requests(A).len(), network.delivered.len()), (1, 2));
        assert_eq!(network.cached(A), ["0.0.0.0/0", resolved, learned]);

        // The entry is back in force when the answer has expired.
        network.run(49 * 60 * MINUTE);
        assert_eq!(network.cached(A), ["0.0.0.0/0", resolved]);
        assert_eq!(hop(&mut network, "10.2.0.2"), B);
    }
}

#[test]
fn a_wide_negative_answer_settles_its_addresses_and_no_others() {
    let config = xtr(1)
        + &statics("100.64.0.0/10")
            .replace("0.0.0.0/0, action: native", "0.0.0.0/0, locators: {rloc: 192.0.2.9}");
    let mut network = network(SITES, &[&config]);
    assert_eq!(
        [hop(&mut network, "100.64.0.1"), hop(&mut network, "100.0.0.1")],
        ["100.64.0.1", "192.0.2.9"]
    );
    assert_eq!(network.requests(A).len(), 1);
}

#[test]
fn it_can_be_added_and_removed_and_outlasts_the_clearing_of_its_answer() {
    let mut network = network(SITES, &[&(xtr(1) + &statics("172.16.0.0/12")), &xtr(2)]);
    let entry = record("{eid: 10.2.0.0/16, action: resolve}").mapping;
    let key = entry.key();
    network.act(A, |router| router.operate(|it, now| it.provision(now, entry, Origin::Added)).1);
    assert_eq!(hop(&mut network, "10.2.0.2"), B);
    network.run(SECOND);
    network.act(A, |router| router.operate(|it, now| it.forget(now, key.0)).1);
    assert_eq!((hop(&mut network, "10.2.0.2"), network.requests(A).len()), (B.into(), 2));
    network.act(A, |router| router.operate(|it, now| it.unprovision(now, key).unwrap()).1);
    assert_eq!(hop(&mut network, "10.2.0.2"), "10.2.0.2");
    assert_eq!(network.cached(A), ["0.0.0.0/0", "172.16.0.0/12"]);
}

#[test]
fn a_pitr_without_a_list_serves_what_it_learns_inside_one() {
    let pitr =
        RTR.replace("rtr", "pitr") + "map_cache: {static: [{eid: 10.0.0.0/8, action: resolve}]}";
    let mut network = network(SITES, &[&pitr, &xtr(2)]);
    for count in 1..=2 {
        network.act("192.0.2.10", |router| router.receive("core", &Ip::udp(PEER, "10.2.0.2")));
        network.run(MOMENT);
        assert_eq!(network.delivered.len(), count);
    }
}
