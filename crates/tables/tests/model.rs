//! The Map-Cache against a list that is searched from end to end.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use locus_tables::{Guard, MapCache, Places, PrefixMap, Table};
use locus_wire::{EidPrefix, InstanceId};
use proptest::prelude::*;
use proptest::sample::{Index, select};

type Key = (EidPrefix, Option<IpNet>);

#[derive(Default)]
struct Model(Vec<(Key, u32)>);

impl Model {
    fn set(&mut self, key: Key, value: Option<u32>) -> bool {
        let before = self.0.len();
        self.0.retain(|(other, _)| *other != key);
        let existed = self.0.len() < before;
        self.0.extend(value.map(|value| (key, value)));
        existed
    }

    fn lookup(
        &self,
        instance: InstanceId,
        source: IpAddr,
        destination: IpAddr,
    ) -> Option<(u8, u32)> {
        let matches = self.0.iter().filter(|((eid, from), _)| {
            eid.instance == instance
                && eid.prefix.contains(&destination)
                && from.is_none_or(|from| from.contains(&source))
        });
        let best = matches.max_by_key(|((eid, from), _)| {
            (eid.prefix.prefix_len(), from.map(|from| from.prefix_len()))
        });
        best.map(|((eid, _), value)| (eid.prefix.prefix_len(), *value))
    }
}

/// Looks up singly, and checks that a sparse batch, a full one and none at all agree.
fn lookup(
    cache: &MapCache<u32>,
    instance: InstanceId,
    from: IpAddr,
    to: IpAddr,
) -> Option<(u8, u32)> {
    let (reader, guard) = (cache.reader(), Guard::pin());
    let single = reader.lookup(instance, from, to, &guard);
    let keys = [from, to].map(|address| locus_tables::Key::new(instance, address));
    for places in [Places(0b111), Places(u64::MAX), Places::NONE] {
        let mut batch = reader.batch(&guard);
        batch.descend(places, |place| &keys[place % 2]);
        assert_eq!(batch.found(1, &keys[0], &keys[1]), single);
        assert_eq!(batch.find(&keys[0], &keys[1]), single);
    }
    single.map(|found| (found.len, *found.value))
}

/// Addresses that differ from zero in a few bits, so that prefixes nest and share long runs.
fn address(v6: bool) -> impl Strategy<Value = IpAddr> {
    prop::collection::vec(0..if v6 { 128u32 } else { 32 }, 0..4).prop_map(move |positions| {
        let bits = positions.iter().fold(0u128, |bits, position| bits | 1u128 << position);
        if v6 { Ipv6Addr::from_bits(bits).into() } else { Ipv4Addr::from_bits(bits as u32).into() }
    })
}

fn prefix(v6: bool) -> impl Strategy<Value = IpNet> {
    let len = 0..=if v6 { 128u8 } else { 32 };
    (address(v6), len).prop_map(|(address, len)| IpNet::new(address, len).unwrap().trunc())
}

fn instance() -> impl Strategy<Value = InstanceId> {
    select(&[0, 0, 0, 0, 1, 0x80, 0x100, 0xff_ffff][..]).prop_map(|id| InstanceId::new(id).unwrap())
}

fn key() -> impl Strategy<Value = Key> {
    any::<bool>()
        .prop_flat_map(|v6| (instance(), prefix(v6), prop::option::weighted(0.25, prefix(v6))))
        .prop_map(|(instance, prefix, source)| (EidPrefix::new(instance, prefix), source))
}

fn packet() -> impl Strategy<Value = (InstanceId, IpAddr, IpAddr)> {
    any::<bool>().prop_flat_map(|v6| (instance(), address(v6), address(v6)))
}

proptest! {
    #[test]
    fn each_way_to_search_a_table_finds_the_same(
        keys in prop::collection::vec(key(), 0..12),
        mut packets in prop::collection::vec(packet(), 40),
    ) {
        let (mut table, mut model) = (Table::default(), Model::default());
        for (&(eid, _), value) in keys.iter().zip(0..) {
            table.set(eid, Some(value));
            model.set((eid, None), Some(value));
            packets.push((eid.instance, eid.prefix.network(), eid.prefix.broadcast()));
        }
        let guard = Guard::pin();
        let (view, filtered) = (table.reader().view(&guard), table.reader().filtered(&guard));
        for (instance, from, to) in packets {
            let key = locus_tables::Key::new(instance, to);
            for found in [view.find(&key), view.find_likely(&key), filtered.find(&key)] {
                prop_assert_eq!(found.map(|it| (it.len, *it.value)), model.lookup(instance, from, to));
            }
        }
    }

    #[test]
    fn every_lookup_agrees_with_the_model_after_every_change(
        keys in prop::collection::vec(key(), 1..60),
        changes in prop::collection::vec((any::<Index>(), prop::option::weighted(0.65, any::<u32>())), 0..150),
        mut packets in prop::collection::vec(packet(), 20),
    ) {
        for (eid, source) in &keys {
            let source = source.unwrap_or(eid.prefix);
            packets.push((eid.instance, source.network(), eid.prefix.network()));
            packets.push((eid.instance, source.broadcast(), eid.prefix.broadcast()));
        }
        let changes = changes.into_iter().map(|(index, value)| (*index.get(&keys), value));
        let removals = keys.iter().map(|key| (*key, None));

        let (mut cache, mut model) = (MapCache::default(), Model::default());
        for (key, value) in changes.chain(removals) {
            prop_assert_eq!(cache.set(key.0, key.1, value), model.set(key, value));
            prop_assert_eq!(cache.reader().len(), model.0.len());
            for &(instance, from, to) in &packets {
                prop_assert_eq!(lookup(&cache, instance, from, to), model.lookup(instance, from, to));
            }
        }
    }
}

proptest! {
    #[test]
    fn a_prefix_map_finds_covers_contents_and_gaps(keys in prop::collection::vec(key(), 0..40), (asked, _) in key()) {
        let map: PrefixMap<()> = keys.iter().map(|(eid, _)| (*eid, ())).collect();
        let covers: Vec<_> = map.keys().rev().copied().filter(|eid| eid.covers(asked)).collect();
        prop_assert_eq!(map.covers(asked).map(|(eid, ())| eid).collect::<Vec<_>>(), covers);
        let inside: Vec<_> = map.keys().copied().filter(|&eid| asked.covers(eid)).collect();
        prop_assert_eq!(map.inside(asked).map(|(eid, ())| eid).collect::<Vec<_>>(), inside);

        let host = asked.first();
        let cover = map.keys().rev().copied().find(|eid| eid.covers(host));
        let around = std::iter::successors(Some(host), |eid| Some(EidPrefix { prefix: eid.prefix.supernet()?, ..*eid }));
        let is_free = |gap: &EidPrefix| {
            cover.is_none_or(|cover| cover.covers(*gap)) && map.keys().all(|&eid| !gap.covers(eid) || Some(eid) == cover)
        };
        prop_assert_eq!(Some(map.gap(host)), around.take_while(is_free).last());
    }
}

#[test]
fn a_million_prefixes_in_4096_instances_are_all_found() {
    let place =
        |n: u32| (InstanceId::new(n % 4096).unwrap(), Ipv4Addr::from_bits((n / 4096) << 20));
    let mut cache = MapCache::default();
    for n in 0..1_000_000 {
        let (instance, network) = place(n);
        let prefix = IpNet::new(network.into(), 12 + (n % 21) as u8).unwrap();
        cache.set(EidPrefix::new(instance, prefix), None, Some(n));
    }
    let guard = Guard::pin();
    for n in 0..1_000_000 {
        let (instance, address) = place(n);
        let found = cache.reader().lookup(instance, address, address, &guard);
        assert_eq!(found.map(|found| *found.value), Some(n));
    }
}
