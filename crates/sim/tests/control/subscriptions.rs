//! Publish/subscribe, on both sides.

use locus_control::Origin;
use locus_forward::DropReason;
use locus_sim::{Carried, Network, address};
use locus_wire::control::{MapNotify, Message};

use crate::fixtures::*;

const SUBSCRIBE: &str = "  subscribe: {key: news}\n";

fn serving(locator: &str) -> String {
    format!(
        "subscribers: [{{rlocs: [192.0.2.0/24], key: news}}]\nstatic: [{{eid: 10.2.0.0/16, locators: [{locator}]}}]"
    )
}

/// A has subscribed to 10.2.0.0/16, which is at B.
fn subscribed() -> Network {
    let mut network = network(&serving("{rloc: 192.0.2.2}"), &[&(xtr(1) + SUBSCRIBE)]);
    network.send(A, &to("10.2.0.2"));
    network.run(SECOND);
    assert_eq!(network.router(A).map_cache()[0].origin, Origin::Subscribed);
    network
}

fn notifies(network: &Network) -> Vec<(Carried, MapNotify)> {
    network.messages(|message| if let Message::Notify(it) = message { Some(it) } else { None })
}

#[test]
fn a_change_reaches_the_itr_and_the_rtr_at_once() {
    let routers = [xtr(1) + SUBSCRIBE, RTR.to_owned() + SUBSCRIBE];
    let mut network =
        network(&serving("{path: [192.0.2.10, 192.0.2.2]}"), &[&routers[0], &routers[1]]);
    network.send(A, &to("10.2.0.2"));
    network.run(MINUTE);
    network.carried.clear();
    network.start_server(SERVER, &serving("{path: [192.0.2.10, 192.0.2.3]}"));
    network.run(MOMENT);
    network.send(A, &to("10.2.0.2"));
    network.run(MOMENT);
    assert_eq!(network.carried.last().unwrap().packet.destination, address("192.0.2.3"));
    let told = |rloc| notifies(&network).iter().any(|it| it.0.packet.destination == address(rloc));
    assert_eq!((told(A), told("192.0.2.10"), network.requests(A).len()), (true, true, 0));
    let subscriptions = network.server(SERVER).subscriptions(None, 10);
    assert_eq!(Vec::from_iter(subscriptions.iter().map(|listing| listing.is_current)), [true; 2]);
}

#[test]
fn a_site_that_registers_and_one_that_expires_are_published() {
    let server = format!(
        "{}subscribers: [{{rlocs: [192.0.2.1/32], key: news}}]",
        SITES.replace("name: b", "name: b, proxy_reply: true")
    );
    let mut network = network(&server, &[&(xtr(1) + SUBSCRIBE)]);
    network.send(A, &to("10.2.0.2"));
    network.run(SECOND);
    network.start_router(&xtr(2));
    network.run(MOMENT);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
    network.cut_off.insert(address(B));
    network.run(3 * MINUTE + SECOND);
    assert_ne!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
}

#[test]
fn a_lost_notification_is_repeated_and_a_silent_subscriber_forgotten() {
    let mut network = subscribed();
    network.cut_off.insert(address(A));
    network.start_server(SERVER, &serving("{rloc: 192.0.2.3}"));
    network.run(SECOND);
    network.cut_off.clear();
    network.run(2 * SECOND + MOMENT);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("192.0.2.3"));

    network.cut_off.insert(address(A));
    network.start_server(SERVER, &serving("{rloc: 192.0.2.4}"));
    network.run(MINUTE);
    assert_eq!(network.server(SERVER).sizes().1, 0);
}

#[test]
fn a_forged_or_replayed_notification_changes_nothing() {
    let mut network = subscribed();
    let first = notifies(&network).remove(0).1;
    network.start_server(SERVER, &serving("{rloc: 192.0.2.3}"));
    network.run(MOMENT);
    let forged = MapNotify { nonce: first.nonce + 2, ..first.clone() };
    network.inject(SERVER, A, &forged.sign(&key("key: guess")));
    network.inject(SERVER, A, &first.sign(&key("key: news")));
    assert_eq!(
        network.drops(A),
        [(DropReason::UnsolicitedAnswer, 1), (DropReason::Unauthenticated, 1)]
    );
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("192.0.2.3"));
}

#[test]
fn a_router_that_may_not_subscribe_still_gets_its_mapping() {
    let server = serving("{rloc: 192.0.2.2}");
    for server in
        [server.replace("192.0.2.0/24", "198.51.100.0/24"), server.replace("news", "other")]
    {
        let mut network = network(&server, &[&(xtr(1) + SUBSCRIBE), &xtr(2)]);
        network.send(A, &to("10.2.0.2"));
        network.run(SECOND + MOMENT);
        assert_eq!(network.delivered.len(), 1);
        assert_eq!(network.router(A).map_cache()[0].origin, Origin::Learned);
    }
}

#[test]
fn news_of_what_is_no_longer_cached_ends_the_subscription() {
    let mut network = subscribed();
    network.start_router(&(xtr(1) + SUBSCRIBE));
    network.start_server(SERVER, &serving("{rloc: 192.0.2.3}"));
    network.run(MOMENT);
    assert!(
        network.cached(A).is_empty() && network.server(SERVER).subscriptions(None, 10).is_empty()
    );
}

#[test]
fn two_misses_at_once_leave_one_subscription_that_works() {
    let mut network = network(&serving("{rloc: 192.0.2.2}"), &[&(xtr(1) + SUBSCRIBE)]);
    for host in ["10.2.0.2", "10.2.0.3"] {
        network.send(A, &to(host));
        network.run(3 * locus_sim::LATENCY / 2);
    }
    network.run(2 * MINUTE);
    network.start_server(SERVER, &serving("{rloc: 192.0.2.3}"));
    network.run(MOMENT);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("192.0.2.3"));
}

#[test]
fn a_subscription_that_the_server_has_lost_is_renewed() {
    let mut network = subscribed();
    network.start_server(SERVER, "static: []");
    network.start_server(SERVER, &serving("{rloc: 192.0.2.3}"));
    assert_eq!(network.server(SERVER).sizes().1, 0);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
    network.run(3 * MINUTE);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("192.0.2.3"));
    assert_eq!(network.server(SERVER).sizes().1, 1);
}

#[test]
fn on_an_untrusted_underlay_no_plain_reply_answers_a_subscription() {
    let mut network = lone_itr(&format!("{SUBSCRIBE}trusted_underlay: false"));
    network.answer_miss("10.2.0.2", &[at("10.2.0.0/16", B, MINUTE)]);
    assert_eq!(network.drops(A), [(DropReason::Unauthenticated, 1)]);
    network.run(SECOND);
    network.answer(&[at("10.2.0.0/16", B, MINUTE)]);
    assert_eq!(network.cached(A), ["10.2.0.0/16"]);
}

#[test]
fn a_renewal_that_finds_the_server_empty_keeps_the_mapping() {
    let mut network = subscribed();
    network.start_server(SERVER, "static: []");
    network.start_server(
        SERVER,
        &format!("{SITES}subscribers: [{{rlocs: [192.0.2.0/24], key: news}}]"),
    );
    for _ in 0..10 {
        assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some(B));
        network.run(MINUTE);
    }
    network.start_server(SERVER, &serving("{rloc: 192.0.2.3}"));
    network.run(MOMENT);
    assert_eq!(network.next_hop(&to("10.2.0.2")).as_deref(), Some("192.0.2.3"));
}

#[test]
fn an_unanswered_renewal_ends_with_the_traffic() {
    let mut network = subscribed();
    network.send(A, &to("10.2.0.2"));
    network.cut_off.insert(address(SERVER));
    network.run(60 * MINUTE);
    assert_eq!(network.requests(A).len(), 1 + 20);
}
