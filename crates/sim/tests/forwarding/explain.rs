//! An explanation must say what the router then does.

use locus_control::{ExamplePacket, Fate};
use locus_forward::{DropReason, Operation};
use locus_sim::{Ip, address};
use locus_wire::InstanceId;

use crate::fixtures::*;

#[test]
fn each_flow_takes_the_locator_that_was_explained_and_nothing_is_counted() {
    let mappings =
        remote("{rloc: 198.51.100.2}, {path: [100.64.0.1, 198.51.100.3]}, {rloc: '2001:db8:2::2'}");
    let mut router =
        router(XTR, &(mappings + ", {eid: 10.2.0.0/24, source: 10.1.1.0/24, action: drop}"));
    let example = |source: &str, destination: &str, port| ExamplePacket {
        instance: InstanceId::DEFAULT,
        source: address(source),
        destination: address(destination),
        protocol: 17,
        ports: (port, 2000),
        len: 100,
        interface: None,
        sender: None,
    };
    for ([source, destination, _], port) in FAMILIES.into_iter().cycle().zip(0..100) {
        let (explanation, sent) = router.operate(|control, now| {
            control.inspect().explain(now, &example(source, destination, port)).unwrap()
        });
        assert_eq!((sent, router.forwarded(Operation::Encap)), (vec![], port.into()));
        let outer = router.receive("site", &Ip::udp(source, destination).flow(port))[0].1.ip();
        assert_eq!(explanation.frames[0].tunnel, Some((outer.source, outer.destination)));
        assert_eq!(explanation.path[0].rloc.0, outer.destination);
    }
    let (refused, sent) = router.operate(|control, now| {
        control.inspect().explain(now, &example("10.1.1.2", "10.2.0.2", 1)).unwrap()
    });
    assert_eq!(
        (refused.fate, sent, router.take_drops()),
        (Fate::Dropped(DropReason::NegativeMapping), vec![], vec![])
    );
    assert_eq!(refused.entry.unwrap().mapping.source, "10.1.1.0/24".parse().ok());
}
