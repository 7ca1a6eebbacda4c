//! Control messages: round trips, literal bytes, and input that is broken or hostile.

use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use locus_wire::control::*;
use locus_wire::*;
use proptest::collection::{btree_set, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::{Index, select};

fn prefix_like(like: IpAddr) -> impl Strategy<Value = IpNet> {
    any::<(u128, u8)>().prop_map(move |(bits, len)| match like {
        IpAddr::V4(_) => {
            IpNet::new_assert((bits as u32).to_be_bytes().into(), 1 + len % 32).trunc()
        }
        IpAddr::V6(_) => IpNet::new_assert(bits.to_be_bytes().into(), 1 + len % 128).trunc(),
    })
}

fn instance() -> impl Strategy<Value = InstanceId> {
    prop_oneof![Just(0), 0..=InstanceId::MAX].prop_map(|id| InstanceId::new(id).unwrap())
}

/// Plain, source/destination and multicast EIDs.
fn eid() -> impl Strategy<Value = (EidPrefix, Option<IpNet>)> {
    let group =
        select(&["232.1.1.1/32", "ff3e::/32"][..]).prop_map(|text| text.parse::<IpNet>().unwrap());
    let prefix = prop_oneof![4 => any::<IpAddr>().prop_flat_map(prefix_like), 1 => group];
    (instance(), prefix).prop_flat_map(|(instance, prefix)| {
        (Just(EidPrefix::new(instance, prefix)), option::of(prefix_like(prefix.addr())))
    })
}

fn target() -> impl Strategy<Value = Target> {
    let unicast = || {
        let path = (btree_set(any::<IpAddr>(), 1..6), any::<[bool; 3]>()).prop_map(
            |(addresses, [lookup, probe, strict])| {
                Target::Path(
                    Elp::new(
                        addresses
                            .into_iter()
                            .map(|address| Hop { rloc: Rloc(address), lookup, probe, strict })
                            .collect(),
                    )
                    .unwrap(),
                )
            },
        );
        prop_oneof![any::<IpAddr>().prop_map(|address| Target::Rloc(Rloc(address))), path]
    };
    let replica = (any::<u8>(), unicast()).prop_map(|(level, target)| Replica { level, target });
    prop_oneof![4 => unicast(), 1 => vec(replica, 0..4).prop_map(Target::Replication)]
}

fn record() -> impl Strategy<Value = Record> {
    use NegativeAction::*;
    let locator = (target(), any::<([u8; 4], [bool; 3])>()).prop_map(
        |(target, (numbers, [reachable, is_local, is_probed]))| {
            let [priority, weight, multicast_priority, multicast_weight] = numbers;
            Locator {
                target,
                priority,
                weight,
                reachable,
                multicast_priority,
                multicast_weight,
                is_local,
                is_probed,
            }
        },
    );
    let action = select(&[NoAction, Native, SendRequest, Drop, PolicyDenied, AuthFailure][..]);
    (eid(), 0..=4095u16, 0..1u64 << 31, vec(locator, 0..4), action, any::<bool>()).prop_map(
        |((eid, source), version, minutes, locators, action, authoritative)| {
            let (version, action) = (
                MapVersion::new(version).unwrap(),
                if locators.is_empty() { action } else { NoAction },
            );
            Record {
                mapping: Mapping {
                    eid,
                    source,
                    version,
                    ttl: Duration::from_mins(minutes),
                    locators,
                    action,
                },
                authoritative,
            }
        },
    )
}

fn xtr_id() -> impl Strategy<Value = Option<XtrId>> {
    option::of(any::<(u128, u64)>().prop_map(|(xtr, site)| XtrId { xtr, site }))
}

fn request() -> impl Strategy<Value = MapRequest> {
    let source = option::of(
        (instance(), any::<[u8; 3]>())
            .prop_map(|(instance, [a, b, c])| EidPrefix::host(instance, [10, a, b, c].into())),
    );
    let query = (eid(), any::<bool>()).prop_map(|((eid, source), subscribe)| {
        // A group is always asked for with a source, if only that of length 0.
        let any = eid.is_group().then(|| eid.widened(0).prefix);
        Query { eid, source: source.or(any), subscribe }
    });
    (
        any::<(u64, [bool; 4])>(),
        source,
        vec(any::<IpAddr>().prop_map(Rloc), 0..=32),
        vec(query, 0..4),
        option::of(record()),
        xtr_id(),
    )
        .prop_map(
            |(
                (nonce, [is_probe, is_smr, is_smr_invoked, dont_reply]),
                source_eid,
                itr_rlocs,
                queries,
                mapping,
                xtr_id,
            )| MapRequest {
                nonce,
                is_probe,
                is_smr,
                is_smr_invoked,
                dont_reply,
                source_eid,
                itr_rlocs,
                queries,
                mapping,
                xtr_id,
                unknown_records: 0,
            },
        )
}

fn key() -> impl Strategy<Value = Key> {
    let algorithm = select(&[Algorithm::HmacSha1, Algorithm::HmacSha256][..]);
    (any::<(u8, bool)>(), algorithm, vec(any::<u8>(), 1..200)).prop_map(
        |((id, is_truncated), algorithm, secret)| Key {
            id,
            algorithm,
            is_truncated,
            secret: secret[..].into(),
        },
    )
}

/// A message with its bytes, and the key that signed them if they are signed.
fn message() -> impl Strategy<Value = (Message, Vec<u8>, Option<Key>)> {
    (0..6, request(), vec(record(), 0..4), any::<[bool; 4]>(), key()).prop_map(
        |(kind, request, records, flags, key)| {
            let (nonce, xtr_id, [proxy_reply, use_ttl, merge, want_notify]) =
                (request.nonce, request.xtr_id, flags);
            let reply = MapReply {
                is_probe: merge,
                echoes_nonces: !merge,
                ..MapReply::new(nonce, records.clone())
            };
            let register = MapRegister {
                nonce,
                proxy_reply,
                use_ttl,
                merge,
                want_notify,
                records: records.clone(),
                xtr_id,
                unknown_records: 0,
            };
            let (notify, ecm) = (
                MapNotify { xtr_id, ..MapNotify::new(nonce, records) },
                Ecm { reply_port: 50_000, request: request.clone() },
            );
            let (bytes, message) = match kind {
                0 => (request.to_bytes(), Message::Request(request)),
                1 => (reply.to_bytes(), Message::Reply(reply)),
                2 => (ecm.to_bytes(), Message::Encapsulated(ecm)),
                3 => (register.sign(&key), Message::Register(register)),
                4 => (notify.sign(&key), Message::Notify(notify)),
                _ => (notify.sign_ack(&key), Message::NotifyAck(notify)),
            };
            (message, bytes, (kind >= 3).then_some(key))
        },
    )
}

proptest! {
    #[test]
    fn every_message_survives_a_round_trip((message, bytes, key) in message()) {
        prop_assert_eq!(Message::parse(&bytes), Ok(message));
        prop_assert_eq!(key.as_ref().and_then(|key| key.verify(&bytes)), key);
    }

    #[test]
    fn a_message_that_is_cut_short_is_never_read_as_the_whole((message, bytes, _) in message()) {
        let has_site_id = bytes.ends_with(&[0; 8]);
        for len in (0..bytes.len()).filter(|_| !has_site_id) {
            prop_assert_ne!(Message::parse(&bytes[..len]), Ok(message.clone()));
        }
    }

    #[test]
    fn a_changed_bit_spoils_the_signature_and_panics_nothing((_, mut bytes, key) in message(), at: Index, bit in 0..8u8) {
        let at = at.index(bytes.len());
        bytes[at] ^= 1u8 << bit;
        let _ = Message::parse(&bytes);
        prop_assert_eq!(key.and_then(|key| key.verify(&bytes)), None);
    }
}

fn hex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> =
        text.chars().filter_map(|digit| Some(digit.to_digit(16)? as u8)).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}

/// The mapping in a reply for 10.1.0.0/24 that has this TTL and one locator with this address.
fn reply_with(ttl: &str, locator: &str) -> Result<Mapping, Error> {
    let bytes = hex(&format!(
        "20000001 0000000000000007 {ttl} 01181000 0045 0001 0a010000 0164ff00 0001 {locator}"
    ));
    Message::parse(&bytes).map(|message| match message {
        Message::Reply(mut reply) => reply.records.remove(0).mapping,
        other => panic!("{other:?}"),
    })
}

fn targets(locator: &str) -> Result<Vec<String>, Error> {
    Ok(reply_with("00000001", locator)?
        .locators
        .iter()
        .map(|locator| locator.target.to_string())
        .collect())
}

#[test]
fn a_probe_starts_with_0x12_and_an_instance_has_a_mask_of_32() {
    let eid = EidPrefix::new(InstanceId::new(5).unwrap(), "10.2.0.0/24".parse().unwrap());
    let probe =
        MapRequest { is_probe: true, ..MapRequest::new(7, eid, vec![Rloc([192, 0, 2, 1].into())]) }
            .to_bytes();
    assert_eq!(
        probe,
        hex(
            "12000001 0000000000000007 0000 0001c0000201 0018 4003 00000220 000a 00000005 00010a020000"
        )
    );
    assert_eq!(Purpose::of(&probe), Purpose::Probe);
}

/// The MACs were computed with `openssl dgst -hmac`.
#[test]
fn a_registration_is_signed_over_all_its_bytes() {
    let register = MapRegister {
        nonce: 7,
        want_notify: true,
        xtr_id: Some(XtrId { xtr: 1, site: 2 }),
        ..MapRegister::default()
    };
    for (algorithm, fields, mac) in [
        (Algorithm::HmacSha1, "0301 0014", "bdebbd90a4dd756be705bf8f6c78e29c7fa51c23"),
        (
            Algorithm::HmacSha256,
            "0302 0020",
            "bf44b05cbf12104d7de8986b300e83ff7985a2ab48c99eb0d88b1a7a5d692d32",
        ),
    ] {
        let key = Key { id: 3, algorithm, is_truncated: false, secret: b"secret"[..].into() };
        let bytes = register.sign(&key);
        assert_eq!(
            bytes,
            hex(&format!("32000100 0000000000000007 {fields} {mac} {:032x} {:016x}", 1, 2))
        );
        assert_eq!(Key { id: 4, ..key.clone() }.verify(&bytes), None);
        assert_eq!(Key { secret: b"other"[..].into(), ..key.clone() }.verify(&bytes), None);
        assert!(!format!("{key:?}").contains("115"), "the secret's bytes are shown");
    }
}

#[test]
fn a_path_is_found_in_an_afi_list_among_things_that_are_skipped() {
    let (address, name, geo) = ("0001 c0000202", "0011 78747200", "4003 00000500 0002 ffff");
    let path = "4003 00000a00 0010 0003 0001 c000020a 0003 0001 c0000202";
    assert_eq!(
        targets(&format!("4003 00000100 002e {address} {name} {geo} {path}")).unwrap(),
        ["192.0.2.10 > 192.0.2.2"]
    );
    assert_eq!(targets(&format!("4003 00000100 000c {name} {address}")).unwrap(), ["192.0.2.2"]);
    assert_eq!(
        targets(&format!("4003 00000d00 001a 00000080 {address} {name} 00000080 0001c0000203"))
            .unwrap(),
        ["192.0.2.2 & 192.0.2.3"]
    );
    assert_eq!(targets(geo).unwrap(), [""; 0]);
}

#[test]
fn a_path_that_loops_is_left_out() {
    assert_eq!(
        targets("4003 00000a00 0010 0003 0001 c000020a 0003 0001 c000020a").unwrap(),
        [""; 0]
    );
}

#[test]
fn an_unknown_family_or_deep_nesting_spoils_the_whole_message() {
    assert_eq!(targets("0063 00000000"), Err(Error::UnknownAfi(99)));
    let nested = |depth| {
        (0..depth).fold("0001c0000202".to_owned(), |inner, _| {
            format!("400300000100{:04x}{inner}", inner.len() / 2)
        })
    };
    assert!(targets(&nested(4)).is_ok());
    assert_eq!(targets(&nested(5)), Err(Error::TooDeep));
}

#[test]
fn a_ttl_is_in_minutes_unless_its_top_bit_says_seconds() {
    let ttl = |field| reply_with(field, "0001c0000202").unwrap().ttl.as_secs();
    assert_eq!(
        [ttl("00015180"), ttl("8000001e"), ttl("ffffffff")],
        [86_400 * 60, 30, (1 << 31) - 1]
    );
}

#[test]
fn the_most_records_and_locators_that_the_counts_allow_are_carried() {
    let mut mapping = reply_with("00000001", "0001c0000202").unwrap();
    mapping.locators = vec![mapping.locators[0].clone(); 255];
    let reply = MapReply::new(1, vec![Record { mapping, authoritative: true }; 255]);
    assert_eq!(Message::parse(&reply.to_bytes()), Ok(Message::Reply(reply)));
}

/// An LCAF of this type around these bytes.
fn lcaf(kind: u8, body: &str) -> String {
    format!("4003 0000 {kind:02x}00 {:04x} {body}", hex(body).len())
}

/// Addresses whose end can be found, and that are no IP prefix.
fn unknown_addresses() -> Vec<String> {
    let mac = "0006 020000000001";
    vec![
        mac.into(),
        "4005 020000000001".into(),
        "4006 0200000000000001".into(),
        "0011 78747200".into(),
        "0000".into(),
        lcaf(200, "ffffff"),
        lcaf(1, mac),
        lcaf(2, &format!("00000007 {mac}")),
        lcaf(2, "00000007 0063 ffff"),
        lcaf(2, "01000000 0001 0a010000"),
        lcaf(9, &format!("00000007 00003030 {mac} {mac}")),
        lcaf(12, &format!("00003030 {mac} {mac}")),
    ]
}

const IPV4_RECORD: &str = "00000001 01181000 0000 0001 0a010000 0164ff00 0001 0001 c0000202";

fn record_for(address: &str) -> String {
    format!("00000001 01301000 0000 {address} 0164ff00 0001 0001 c0000202")
}

#[test]
fn records_of_an_unknown_kind_are_stepped_over_and_counted_in_every_message() {
    let (nonce, id) = ("0000000000000007", format!("{:032x} {:016x}", 1, 2));
    let in_ecm = |request: &str| {
        let ends = [([10, 1, 0, 2], 4342), ([10, 2, 0, 2], 4342)];
        let [from, to] = ends.map(|(address, port)| (std::net::Ipv4Addr::from(address), port));
        [hex("80000000"), udp::packet(from, to, &hex(request))].concat()
    };
    for address in unknown_addresses() {
        let other = record_for(&address);
        let signed = |word| format!("{word} {nonce} 00000000 {other} {IPV4_RECORD} {other} {id}");
        let request = |word, asked: &str, mapping: &str| {
            format!("{word} {nonce} {address} {address} 0001c0000201 {asked} {mapping} {id}")
        };
        let asked = "0018 0001 0a010000";
        let (with, without) = (
            request("14100102", &format!("0030 {address} {asked}"), &other),
            request("10100101", asked, ""),
        );
        let less = |word| hex(&format!("{word} {nonce} 00000000 {IPV4_RECORD} {id}"));
        for (with, without) in [
            (hex(&signed("32000003")), less("32000001")),
            (hex(&signed("48000003")), less("48000001")),
            (hex(&signed("58000003")), less("58000001")),
            (
                hex(&format!("20000001 {nonce} {other} 53524353 02 {other} {IPV4_RECORD}")),
                hex(&format!("20000000 {nonce} 53524353 01 {IPV4_RECORD}")),
            ),
            (hex(&with), hex(&without)),
            (in_ecm(&with), in_ecm(&without)),
        ] {
            let [with, without] = [with, without].map(|bytes| Message::parse(&bytes).unwrap());
            assert_eq!((with.unknown_records(), without.unknown_records()), (2, 0), "{address}");
            let rest = format!("{with:?}").replace("unknown_records: 2", "unknown_records: 0");
            assert_eq!(rest, format!("{without:?}"));
        }
    }
}

#[test]
fn a_record_that_is_malformed_is_not_stepped_over() {
    let parse = |record: &str| {
        Message::parse(&hex(&format!("20000002 0000000000000007 {IPV4_RECORD} {record}")))
    };
    assert_eq!(parse(&record_for("0063 0000")), Err(Error::UnknownAfi(99)));
    assert_eq!(parse(&record_for(&lcaf(2, "00000007 0006 0200"))), Err(Error::Truncated));
    assert_eq!(parse("00000001 01301000 0000 0006 020000000001 0164"), Err(Error::Truncated));
    for address in ["0001 0a010000".into(), lcaf(1, "0006 020000000001 0001 0a010000")] {
        assert!(matches!(parse(&record_for(&address)), Err(Error::Invalid(_))));
    }
    assert_eq!(targets(&lcaf(11, "01000200 0020 ffff 0001 c0000202")), Err(Error::Truncated));
}

#[test]
fn a_notify_and_an_ack_copy_the_records_as_they_came() {
    let key = Key {
        id: 0,
        algorithm: Algorithm::HmacSha1,
        is_truncated: false,
        secret: b"secret"[..].into(),
    };
    let message = |word, records: &[&str]| {
        key.sign_again(&hex(&format!("{word} 0000000000000007 00000000 {}", records.concat())))
            .unwrap()
    };
    let mac = record_for("0006 020000000001");
    let named = format!(
        "8000001e 01181000 0000 0001 0a020000 0164ff00 0001 {}",
        lcaf(1, "0001 c0000202 0011 7800")
    );
    let bytes = message("30000103", &[&mac, IPV4_RECORD, &named]);
    let Ok(Message::Register(register)) = Message::parse(&bytes) else { panic!() };
    assert_eq!(
        register.notify(&bytes, &[], &key),
        Ok(message("40000003", &[&mac, IPV4_RECORD, &named]))
    );
    let bytes = register.notify(&bytes, &[0], &key).unwrap();
    assert_eq!(bytes, message("40000002", &[&mac, &named]));
    let Ok(Message::Notify(notify)) = Message::parse(&bytes) else { panic!() };
    assert_eq!(notify.ack(&bytes, &key), Ok(message("50000002", &[&mac, &named])));
    assert!(key.verify(&bytes).is_some());
}

#[test]
fn an_rloc_inside_a_security_key_or_an_afi_list_is_read_as_its_address() {
    let secured = format!("4003 0000 0b00 002c 0100 0200 0020 {} 0001 c0000202", "ab".repeat(32));
    for address in [
        secured.clone(),
        lcaf(11, "0200 0200 0001 ab 0002 abab 0001 c0000202"),
        lcaf(1, &format!("0000 0011 7800 {secured}")),
        lcaf(1, "0006 020000000001 0001 c0000202 0063 ffff"),
    ] {
        assert_eq!(targets(&address).unwrap(), ["192.0.2.2"]);
        let path = lcaf(10, &format!("0003 0001 c000020a 0003 {address}"));
        assert_eq!(targets(&path).unwrap(), ["192.0.2.10 > 192.0.2.2"]);
        let list = lcaf(13, &format!("00000080 {address} 00000080 0001 c0000203 00000080 0063 ff"));
        assert_eq!(targets(&list).unwrap(), ["192.0.2.2 & 192.0.2.3"]);
        let request = hex(&format!("10000000 0000000000000007 0000 {address}"));
        let Ok(Message::Request(request)) = Message::parse(&request) else { panic!() };
        assert_eq!(request.itr_rlocs, [Rloc([192, 0, 2, 2].into())]);
    }
    assert_eq!(targets(&lcaf(10, "0003 0001 c000020a 0003 0063 ff")).unwrap(), [""; 0]);
}
