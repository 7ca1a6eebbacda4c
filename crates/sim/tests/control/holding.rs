//! Packets that wait for a mapping.

use locus_forward::DropReason;
use locus_sim::Ip;

use crate::fixtures::*;

fn numbered(host: &str, count: u16) -> Vec<Ip> {
    (0..count).map(|number| to(host).flow(number + 1)).collect()
}

#[test]
fn the_first_packets_arrive_in_order_through_an_itr_and_an_rtr() {
    let etr = xtr(2).replace("{rloc: 192.0.2.2}", "{path: [192.0.2.10, 192.0.2.2]}");
    let mut network = network(SITES, &[&xtr(1), RTR, &etr]);
    let packets = numbered("10.2.0.2", 40);
    for packet in &packets {
        network.send(A, packet);
        network.run(SECOND / 2000);
    }
    network.run(MOMENT);
    assert_eq!(network.delivered, Vec::from_iter(packets.iter().map(|packet| packet.with_ttl(61))));
}

#[test]
fn one_answer_releases_every_host_that_it_covers() {
    let mut network = lone_itr("");
    for host in ["10.2.0.2", "10.3.0.2", "10.2.9.9"] {
        network.send(A, &to(host));
    }
    network.answer(&[at("10.2.0.0/16", B, MINUTE)]);
    assert_eq!(network.router(A).pending(), 1);
    network.run(MINUTE);
    assert_eq!(network.requests(A).len(), 3 + 2, "only 10.3.0.2 is asked for again");
}

#[test]
fn a_destination_keeps_its_first_64_packets() {
    let mut network = network(SITES, &[&xtr(1), &xtr(2)]);
    let packets = numbered("10.2.0.2", 70);
    packets.iter().for_each(|packet| network.send(A, packet));
    network.run(MOMENT);
    assert_eq!(
        network.delivered,
        Vec::from_iter(packets[..64].iter().map(|packet| packet.with_ttl(62)))
    );
    assert_eq!(network.drops(A).iter().map(|(_, count)| count).sum::<u64>(), 6);
}

#[test]
fn each_packet_waits_three_seconds() {
    let mut network = lone_itr("");
    network.send(A, &to("10.2.0.2"));
    network.run(SECOND);
    network.send(A, &to("10.2.0.2").flow(2));
    network.run(2 * SECOND - MOMENT);
    assert_eq!(network.drops(A), []);
    network.run(MOMENT);
    assert_eq!(network.drops(A), [(DropReason::MapCacheMiss, 1)]);

    network.answer(&[at("10.2.0.0/16", B, MINUTE)]);
    let sent = network.carried.last().unwrap().packet.tunnelled();
    assert_eq!(sent.inner, to("10.2.0.2").flow(2).with_ttl(63));
}
