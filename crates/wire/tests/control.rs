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
            };
            let (notify, ecm) = (
                MapNotify { nonce, records, xtr_id },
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
