//! Changing a path (section 5.1).

use locus_wire::control::{MapNotify, Message};

use super::*;

const TOLD: &str = "  subscribe: {key: news}\n";
const RTRS: [&str; 4] = ["x", "y", "q", "r"];

/// The ETR, which registers this path under this version.
fn etr(version: u16, path: &str) -> String {
    expand(&site_b(version, &format!("{{path: [{path}]}}")))
}

/// Traffic has been flowing along (x, y, etr).
fn flowing(checks: &str, told: &str) -> Network {
    let server = format!("{SITES}subscribers: [{{rlocs: [192.0.2.8/29], key: news}}]");
    let checks = format!("traffic_engineering: {{previous_hop: {checks}}}\n");
    let mut network = network(&server, &[&xtr(1), &(etr(1, "$x, $y, $etr") + &checks)]);
    for name in RTRS {
        let rtr = RTR.replace("192.0.2.10/", &format!("{}/", rloc(name)));
        network.start_router(&format!("{rtr}{told}{checks}"));
    }
    assert_eq!(network.exchange_traffic(20 * SECOND, false), 0);
    network
}

#[test]
fn old_and_new_rtrs_have_the_new_path_before_any_packet_takes_it() {
    let mut network = flowing("loose", TOLD);
    network.reload(B, &etr(2, "$q, $r, $etr"));
    network.run(3 * locus_sim::LATENCY);
    assert_eq!(RTRS.map(|name| network.cached_version(&rloc(name))), [2; 4]);
    network.carried.clear();
    network.run(MINUTE);
    let repeats = network.messages(|it| matches!(it, Message::Notify(_)).then_some(()));
    assert!(
        repeats.iter().all(|(it, ())| !RTRS.contains(&&*name(it.packet.destination))),
        "each was acknowledged"
    );
}

#[test]
fn a_change_under_load_loses_nothing_however_the_paths_overlap() {
    let paths = [
        "$q, $r, $etr",
        "$x, $r, $etr",
        "$q, $y, $etr",
        "$y, $x, $etr",
        "$x, $etr",
        "$y, $etr",
        "$q, $x, $y, $etr",
        "$etr",
    ];
    let settings = [("loose", TOLD), ("strict", TOLD), ("loose", ""), ("any", "")];
    for (path, (checks, told)) in paths.iter().flat_map(|path| settings.map(|it| (path, it))) {
        let mut network = flowing(checks, told);
        // Packets are on every leg of the old path when it changes.
        network.delays.extend(
            RTRS.into_iter()
                .zip([9, 2, 5, 7])
                .map(|(name, ms)| (address(&rloc(name)), ms * locus_sim::LATENCY)),
        );
        network.delivered.clear();
        for sent in 0..8000 {
            network.send(A, &packet());
            network.run(locus_sim::LATENCY);
            if sent == 100 {
                network.reload(B, &etr(2, path));
            }
        }
        network.run(SECOND);
        assert_eq!(network.delivered.len(), 8000, "{path} {checks} {told}");
        assert_eq!(network.route(&packet()), path.replace(['$', ','], "") + " delivered");
    }
}

#[test]
fn an_announcement_under_another_key_changes_nothing() {
    let mut network = flowing("loose", TOLD);
    let records = vec![at("10.2.0.0/16", PEER, MINUTE)];
    let forged = MapNotify::new(5, records).sign(&key("key: guess"));
    network.inject(SERVER, &rloc("x"), &forged);
    assert_eq!(network.drops_at("x"), [(DropReason::Unauthenticated, 1)]);
    assert_eq!(network.route(&packet()), "x y etr delivered");
}

#[test]
fn an_announcement_that_is_played_again_does_not_bring_an_old_path_back() {
    let mut network = flowing("loose", TOLD);
    network.carried.clear();
    network.reload(B, &etr(2, "$x, $q, $etr"));
    network.exchange_traffic(5 * SECOND, false);
    let announcements = network.messages(|it| matches!(it, Message::Notify(_)).then_some(()));
    let old = announcements.into_iter().find(|(it, ())| name(it.packet.destination) == "x");
    network.reload(B, &etr(3, "$x, $r, $etr"));
    network.exchange_traffic(5 * SECOND, false);
    network.inject(SERVER, &rloc("x"), old.unwrap().0.packet.udp_parts().unwrap().2);
    assert_eq!(network.route(&packet()), "x r etr delivered");
}

#[test]
fn an_rtr_that_refuses_a_sender_asks_whether_its_mapping_is_old() {
    let mut network = flowing("strict", "");
    network.cut_off.insert(address(&rloc("x")));
    network.reload(B, &etr(2, "$q, $y, $etr"));
    network.run(MOMENT);
    let mut from_q =
        || network.trace(|it| _ = it.tunnel(&packet(), [0; 8], &rloc("q"), &rloc("y")));
    assert_eq!([from_q(), from_q()], ["", "etr delivered"]);
}
