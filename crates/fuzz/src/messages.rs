//! Valid control messages of every kind.

use std::sync::LazyLock;

use locus_sim::{address, server_config};
use locus_wire::control::{
    Ecm, Key, MapNotify, MapRegister, MapReply, MapRequest, Message, Record, XtrId,
};
use locus_wire::{Replica, Rloc, Target};

/// The router under test is at 192.0.2.1.
const MAPPINGS: &str = "static:
  - {eid: 10.2.0.0/16, version: 7, locators: [{rloc: 192.0.2.2}, {rloc: '2001:db8::2', priority: 2}]}
  - {eid: 10.2.0.0/24, locators: {path: [192.0.2.7, 192.0.2.1, {rloc: 10.3.0.1, lookup: true, strict: false}, 192.0.2.2]}}
  - {eid: 10.2.0.0/16, source: 10.1.0.0/25, locators: {path: [192.0.2.1, 192.0.2.2]}}
  - {eid: 10.3.0.0/16, locators: {path: [192.0.2.8, 192.0.2.9]}}
  - {eid: 'fd00:2::/64', instance: 1, action: native}
  - {eid: 232.1.1.1/32, source: 10.1.0.2/32, locators: [{rloc: 192.0.2.2}, {path: [192.0.2.1, 239.1.1.1]}]}";

const MAC_RECORD: [u8; 18] = [0, 0, 0, 1, 0, 48, 0, 0, 0, 0, 0, 6, 2, 0, 0, 0, 0, 1];

/// The one secret of every party.
pub(crate) fn key() -> &'static Key {
    static KEY: LazyLock<Key> = LazyLock::new(|| {
        server_config("subscribers: {rlocs: [], key: secret}").subscribers.remove(0).key
    });
    &KEY
}

pub(crate) fn records() -> Vec<Record> {
    let mut mappings = server_config(MAPPINGS).static_mappings;
    let mut listed = mappings.last().unwrap().clone();
    let replicas =
        listed.locators.iter().map(|it| Replica { level: 128, target: it.target.clone() });
    (listed.source, listed.locators) = (None, vec![Target::Replication(replicas.collect()).into()]);
    mappings.push(listed);
    mappings.into_iter().map(|mapping| Record { mapping, authoritative: true }).collect()
}

/// A request of each kind for each of the [`records`].
pub(crate) fn requests() -> Vec<Vec<u8>> {
    let kinds = |Record { mapping, .. }| {
        let mut plain = MapRequest::new(1 << 40, mapping.eid, vec![Rloc(address("192.0.2.2"))]);
        (plain.queries[0].source, plain.source_eid) = (mapping.source, Some(mapping.eid.first()));
        let mut subscribing =
            MapRequest { xtr_id: Some(XtrId { xtr: 2, site: 0 }), ..plain.clone() };
        subscribing.queries[0].subscribe = true;
        [
            MapRequest { is_probe: true, ..plain.clone() }.to_bytes(),
            MapRequest { is_smr: true, ..plain.clone() }.to_bytes(),
            Ecm { reply_port: 4342, request: subscribing }.to_bytes(),
            plain.to_bytes(),
        ]
    };
    records().into_iter().flat_map(kinds).collect()
}

/// A Map-Reply, Map-Notify and Map-Register for each of the [`records`], for the first few together,
/// and for one beside a record of an unknown kind.
pub(crate) fn statements() -> Vec<[Vec<u8>; 3]> {
    let kinds = |records: Vec<Record>| {
        let register = MapRegister {
            nonce: 1,
            proxy_reply: true,
            want_notify: true,
            records: records.clone(),
            ..Default::default()
        };
        let notify = MapNotify::new(1, records.clone());
        [MapReply::new(1, records).to_bytes(), notify.sign(key()), register.sign(key())]
    };
    let with_mac = kinds(records()[..1].into()).map(|mut message| {
        message[3] += 1;
        message.extend(MAC_RECORD);
        signed(&message, key())
    });
    let lists = records().into_iter().map(|record| vec![record]).chain([records()[..3].into()]);
    lists.map(kinds).chain([with_mac]).collect()
}

/// A message as it goes on the wire, with a right MAC if it has one.
pub(crate) fn emit(message: &Message, key: &Key) -> Vec<u8> {
    match message {
        Message::Request(request) => request.to_bytes(),
        Message::Reply(reply) => reply.to_bytes(),
        Message::Register(register) => register.sign(key),
        Message::Notify(notify) => notify.sign(key),
        Message::NotifyAck(notify) => notify.sign_ack(key),
        Message::Encapsulated(ecm) => ecm.to_bytes(),
    }
}

/// These bytes as someone who has the key would send them.
pub(crate) fn signed(bytes: &[u8], key: &Key) -> Vec<u8> {
    match Message::parse(bytes) {
        Ok(Message::Register(_) | Message::Notify(_) | Message::NotifyAck(_)) => {
            key.sign_again(bytes).unwrap()
        }
        _ => bytes.into(),
    }
}
