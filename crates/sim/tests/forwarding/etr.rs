use locus_forward::{DropReason, Operation};
use locus_sim::Ip;

use crate::fixtures::*;

fn inner() -> Ip {
    Ip::udp("10.2.0.2", "10.1.0.2")
}

fn outer() -> Ip {
    inner().tunnel("198.51.100.2", "192.0.2.1")
}

#[test]
fn every_family_is_delivered_from_every_family_with_or_without_a_udp_checksum() {
    let mut router = xtr();
    for ([own, rloc], [host, far, _]) in
        UNDERLAYS.into_iter().flat_map(|underlay| FAMILIES.map(|family| (underlay, family)))
    {
        let packet = Ip::udp(far, host);
        for outer in [packet.tunnel(rloc, own), packet.tunnel(rloc, own).with_udp_checksum()] {
            assert_eq!(router.pass("core", &outer, "site"), packet.with_ttl(63));
        }
    }
    assert_eq!(router.forwarded(Operation::Decap), 8);
}

#[test]
fn the_smaller_ttl_is_taken_and_decremented() {
    let mut router = xtr();
    for (outer_ttl, ttl) in [(10, 9), (254, 63), (2, 1)] {
        assert_eq!(router.pass("core", &outer().with_ttl(outer_ttl), "site").ttl, ttl);
    }
}

#[test]
fn the_dscp_is_copied_inward_and_ecn_follows_rfc_6040() {
    let [not_ect, ect_1, ect_0, ce] = [0, 1, 2, 3];
    let columns = [not_ect, ect_0, ect_1, ce];
    let figure_4 = [
        (not_ect, [Some(not_ect), Some(not_ect), Some(not_ect), None]),
        (ect_0, [Some(ect_0), Some(ect_0), Some(ect_1), Some(ce)]),
        (ect_1, [Some(ect_1), Some(ect_1), Some(ect_1), Some(ce)]),
        (ce, [Some(ce); 4]),
    ];
    let mut router = xtr();
    for ([host, far, _], (inner_ecn, row)) in
        FAMILIES.into_iter().flat_map(|family| figure_4.map(|row| (family, row)))
    {
        for (outer_ecn, expected) in columns.into_iter().zip(row) {
            let inner = Ip { traffic_class: 0x20 | inner_ecn, ..Ip::udp(far, host) };
            let outer =
                Ip { traffic_class: 0xb8 | outer_ecn, ..inner.tunnel("198.51.100.2", "192.0.2.1") };
            match expected {
                Some(ecn) => {
                    assert_eq!(router.pass("core", &outer, "site").traffic_class, 0xb8 | ecn)
                }
                None => assert_eq!(router.refuse("core", &outer), DropReason::Congestion),
            }
        }
    }
}

#[test]
fn reserved_bits_and_unflagged_fields_are_ignored_but_kk_is_a_drop() {
    let mut router = xtr();
    let with_flags =
        |flags| inner().tunnel_with([flags, 1, 2, 3, 4, 5, 6, 7], "198.51.100.2", "192.0.2.1");
    for flags in [0x00, 0x04, 0x20, 0x80] {
        assert_eq!(router.pass("core", &with_flags(flags), "site"), inner().with_ttl(63));
    }
    for flags in 1..=3 {
        assert_eq!(router.refuse("core", &with_flags(flags)), DropReason::Encrypted);
    }
}

#[test]
fn outer_options_and_extension_headers_are_stripped_and_padding_is_made_anew() {
    let v6 = inner().tunnel("2001:db8:2::2", "2001:db8::1");
    let v6 =
        Ip { protocol: 60, payload: [&[17, 0, 1, 4, 0, 0, 0, 0], &v6.payload[..]].concat(), ..v6 };
    let mut router = xtr();
    for outer in [outer(), Ip { options: vec![1; 8], ..outer() }, v6] {
        let padded = [router.frame("core", &outer).to_bytes(), vec![0xee; 9]].concat();
        assert_eq!(
            router.receive_frames("core", [padded])[0].1.payload,
            [inner().with_ttl(63).to_bytes(), vec![0; 13]].concat()
        );
    }
}

#[test]
fn only_the_sites_own_eids_are_delivered() {
    // The destinations are mapped, connected in the underlay, and routed in the site but not its own.
    let mut router =
        router(&XTR.replace("10.1.8.0/21", "10.7.0.0/16"), &remote("{rloc: 192.0.2.2}"));
    for destination in ["10.2.0.9", "192.0.2.9", "10.7.0.9"] {
        let outer = Ip::udp("10.2.0.2", destination).tunnel("198.51.100.2", "192.0.2.1");
        assert_eq!(router.refuse("core", &outer), DropReason::ForeignDestination);
    }
}

#[test]
fn lengths_must_agree() {
    let (mut long_udp, mut trailing, mut short, mut unknown) = (outer(), outer(), outer(), outer());
    long_udp.payload[5] += 1;
    trailing.payload[5] += 1;
    trailing.payload.push(0);
    short.payload[5] -= 1;
    short.payload.pop();
    unknown.payload[16] = 0x55;
    let mut router = xtr();
    for outer in [long_udp, trailing, unknown] {
        assert_eq!(router.refuse("core", &outer), DropReason::MalformedLisp);
    }
    assert_eq!(router.refuse("core", &short), DropReason::MalformedIp);
}

#[test]
fn lisp_from_the_site_or_to_a_pure_itr_is_not_opened() {
    let from_site = inner().tunnel("10.1.0.2", "10.1.0.1");
    assert_eq!(icmp_error_for(&mut xtr(), &from_site), Error::NoPort);
    let mut itr = router(&XTR.replace("[itr, etr]", "[itr]"), "");
    assert_eq!(error_about(&outer(), &itr.pass("core", &outer(), "core")), Error::NoPort);
}
