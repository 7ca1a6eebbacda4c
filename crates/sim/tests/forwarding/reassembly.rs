use std::time::Duration;

use locus_forward::DropReason;
use locus_sim::Ip;

use crate::fixtures::*;

fn inner() -> Ip {
    Ip { traffic_class: 2, ..Ip::udp("10.2.0.2", "10.1.0.2").sized(1500) }
}

fn fragments(id: u16) -> Vec<Ip> {
    inner().tunnel("198.51.100.2", "192.0.2.1").split(id, 512)
}

#[test]
fn outer_fragments_are_reassembled_in_any_order_despite_copies() {
    for ([own, rloc], order) in UNDERLAYS
        .into_iter()
        .flat_map(|underlay| [&[0, 1, 2][..], &[2, 0, 0, 1]].map(|order| (underlay, order)))
    {
        let pieces = inner().tunnel(rloc, own).split(7, 512);
        let sent = xtr().receive_all("core", order.iter().map(|&index| &pieces[index]));
        assert_eq!(
            sent.iter().map(|(_, frame)| frame.ip()).collect::<Vec<_>>(),
            [inner().with_ttl(63)]
        );
    }
}

#[test]
fn congestion_on_any_fragment_marks_the_whole() {
    let mut pieces = fragments(7);
    pieces[1].traffic_class = 3;
    assert_eq!(xtr().receive_all("core", &pieces)[0].1.ip().traffic_class, 3);
}

#[test]
fn a_fragment_that_contradicts_the_others_discards_the_datagram() {
    let pieces = fragments(7);
    for (offset, more) in [(504, true), (1024, true), (2048, true), (512, false), (65_528, false)] {
        let (mut router, odd) =
            (xtr(), Ip { fragment: Some((7, offset, more)), ..pieces[1].clone() });
        assert_eq!(router.receive_all("core", [&pieces[0], &pieces[2], &odd, &pieces[1]]), []);
        assert_eq!(router.take_drops(), [(DropReason::BadFragment, 3)]);
    }
}

#[test]
fn an_unfinished_datagram_times_out() {
    let (mut router, pieces) = (xtr(), fragments(7));
    router.receive_all("core", &pieces[..2]);
    router.advance(Duration::from_secs(2));
    assert_eq!(router.take_drops(), [(DropReason::ReassemblyTimeout, 2)]);
    assert_eq!(router.receive("core", &pieces[2]), []);
}

#[test]
fn a_flood_of_unfinished_datagrams_is_bounded_and_blocks_nobody() {
    let mut router = xtr();
    let firsts: Vec<_> = (100..5100).map(|id| fragments(id).remove(0)).collect();
    router.receive_all("core", &firsts);
    assert_eq!(router.pending(), 1024);
    router.advance(Duration::from_millis(1));
    assert_eq!(router.receive_all("core", &fragments(7)).len(), 1);

    let large = Ip::udp("198.51.100.2", "192.0.2.1").sized(60_000);
    let pieces: Vec<_> =
        (6000..6200).flat_map(|id| large.split(id, 1400).into_iter().skip(1)).collect();
    router.receive_all("core", &pieces);
    assert!((2900..3100).contains(&router.pending()), "4 MiB is about 3,000 of these");
}
