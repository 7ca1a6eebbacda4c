//! What the kernel gets of a link's traffic.

use std::time::Duration;

use locus_forward::{DropReason, InterfaceId};
use locus_sim::neighbor::Message;
use locus_sim::{Frame, Ip, Router, address};

use crate::fixtures::*;

fn with_tap() -> Router {
    let config = XTR.replace("device: net_null1,", "device: net_null1, vlan: 7, tap: locus0,");
    router(&(config + "host: {rate: 100}\n"), "")
}

fn for_kernel(router: &mut Router) -> Vec<Frame> {
    let frames =
        router.operate(|control, _| Vec::from_iter(std::iter::from_fn(|| control.poll_tap()))).0;
    frames.iter().map(|(_, frame)| Frame::parse(frame)).collect()
}

#[test]
fn the_kernel_gets_what_the_router_has_no_use_for_without_its_tag() {
    let mut router = with_tap();
    let (peer, own) = (address("192.0.2.2"), address("192.0.2.1"));
    let [bgp, ospf] =
        [Ip::new(peer, own, 6, vec![0; 20]), Ip::new(peer, address("224.0.0.5"), 89, vec![0; 24])];
    let question = Message::question(peer, own);
    let answer = Message::question(own, peer).answer([2; 6]).frame();
    let tagged = |frame: Frame| Frame { vlan: Some(7), ..frame };
    let is_is =
        Frame { destination: [9, 0, 0x2b, 0, 0, 5], ether_type: 100, ..router.frame("core", &bgp) };
    for (frame, is_kernels) in [
        (router.frame("core", &bgp), true),
        (router.frame("core", &ospf), true),
        (is_is, true),
        (tagged(Frame { destination: router.mac("core"), ..answer }), true),
        (tagged(question.frame()), false),
        (router.frame("core", &Ip::ping("192.0.2.2", "192.0.2.1", 8)), false),
        (
            router.frame("core", &Ip::udp("10.2.0.2", "10.1.0.1").tunnel("192.0.2.2", "192.0.2.1")),
            false,
        ),
    ] {
        router.receive_frames("core", [frame.to_bytes()]);
        let passed =
            Vec::from_iter(for_kernel(&mut router).iter().map(|it| (it.vlan, it.ether_type)));
        assert_eq!(
            passed,
            Vec::from_iter(is_kernels.then_some((None, frame.ether_type))),
            "{frame:?}"
        );
    }
}

#[test]
fn each_direction_is_limited_and_a_flood_to_groups_spares_unicast() {
    let mut router = with_tap();
    router.advance(Duration::from_secs(1));
    for_kernel(&mut router);
    let [flood, session] = ["224.0.0.5", "192.0.2.1"].map(|to| Ip::udp("192.0.2.2", to));
    router.receive_all("core", [&flood; 50].into_iter().chain([&session]));
    assert_eq!(
        (for_kernel(&mut router).len(), router.take_drops()),
        (11, vec![(DropReason::HostLimit, 40)])
    );

    let frame = Frame::new([2; 6], [4; 6], &Ip::udp("192.0.2.1", "192.0.2.2")).to_bytes();
    let ((), sent) = router.operate(|control, now| {
        (0..50).for_each(|_| control.handle_tap(now, InterfaceId(1), &frame))
    });
    assert_eq!((sent.len(), sent[0].1.vlan), (10, Some(7)));
}
