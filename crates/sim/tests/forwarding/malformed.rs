//! Packets that no router sends, and the reason that each is dropped for.

use locus_forward::DropReason::*;
use locus_sim::{Ip, mend_checksums};

use crate::fixtures::*;

/// Where the headers of IPv4 in IPv4 start in a frame.
const OUTER: usize = 14;
const UDP: usize = 34;
const INNER: usize = 50;

fn arriving() -> Ip {
    Ip::udp("10.2.0.2", "10.1.0.2").sized(100).tunnel("198.51.100.2", "192.0.2.1")
}

#[test]
fn lengths_must_agree_between_frame_ip_udp_and_the_inner_header() {
    let mut router = xtr();
    let whole = router.frame("core", &arriving()).to_bytes();
    for (at, change, reason) in [
        (OUTER + 3, 1, MalformedIp),
        (OUTER + 3, -1, MalformedLisp),
        (UDP + 5, 1, MalformedLisp),
        (UDP + 5, -1, MalformedLisp),
        (INNER + 3, 1, MalformedIp),
        (INNER + 3, -1, MalformedLisp),
        (INNER + 3, -90, MalformedIp),
        // The header's own length.
        (OUTER, -1, MalformedIp),
        (OUTER, -5, MalformedIp),
        (INNER, -1, MalformedIp),
    ] {
        let mut frame = whole.clone();
        frame[at] = frame[at].wrapping_add_signed(change);
        mend_checksums(&mut frame);
        assert_eq!(router.refuse_frame("core", frame), reason, "byte {at} by {change}");
    }
}

#[test]
fn a_frame_that_is_cut_at_any_byte_is_one_drop() {
    let mut router = xtr();
    for ([host, remote, _], [own, peer]) in
        FAMILIES.into_iter().flat_map(|it| UNDERLAYS.map(|other| (it, other)))
    {
        let (out, back) =
            (Ip::udp(host, remote).sized(80), Ip::udp(remote, host).sized(80).tunnel(peer, own));
        for (interface, packet) in [("site", out), ("core", back)] {
            let whole = router.frame(interface, &packet).to_bytes();
            for len in 0..whole.len() {
                let reason = router.refuse_frame(interface, whole[..len].into());
                assert_eq!(reason, if len < OUTER + 4 { RuntFrame } else { MalformedIp }, "{len}");
            }
        }
    }
}

#[test]
fn eight_extension_headers_pass_and_no_more() {
    let with = |count: usize| {
        let plain = Ip::udp("fd00:1::2", "fd00:2::2");
        let header = |at| [if at == count { 17 } else { 60 }, 0, 1, 4, 0, 0, 0, 0];
        Ip {
            protocol: 60,
            payload: (1..=count).flat_map(header).chain(plain.payload.clone()).collect(),
            ..plain
        }
    };
    let mut router = xtr();
    assert_eq!(router.pass("site", &with(8), "core").tunnelled().inner, with(8).with_ttl(63));
    assert_eq!([9, 170].map(|count| router.refuse("site", &with(count))), [BadExtensionHeaders; 2]);
}

#[test]
fn tunnels_in_tunnels_are_opened_only_so_deep() {
    let nested =
        |depth| (1..depth).fold(arriving(), |inner, _| inner.tunnel("198.51.100.2", "192.0.2.1"));
    let mut router = xtr();
    assert_eq!(router.pass("core", &nested(2), "site").payload.len(), 80);
    assert_eq!([3, 38].map(|depth| router.refuse("core", &nested(depth))), [TooManyHeaders; 2]);
}
