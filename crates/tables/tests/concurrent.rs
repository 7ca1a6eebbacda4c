//! Readers that run while the writer changes the table.

use std::net::Ipv4Addr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Barrier};
use std::thread;

use ipnet::Ipv4Net;
use locus_tables::{Guard, Key, MapCache, MapCacheReader, Places, reclaim};
use locus_wire::{EidPrefix, InstanceId};

const INSTANCE: InstanceId = InstanceId::DEFAULT;
/// How many other prefixes there are at a time.
const RECENT: usize = 6;
const STABLE: [&str; 3] = ["10.0.0.0/7", "10.1.0.0/19", "10.1.1.128/25"];

/// Rounds of the writer, and twenty times as many lookups. Under Valgrind, `STRESS_ROUNDS` asks for fewer.
fn rounds() -> usize {
    std::env::var("STRESS_ROUNDS").map_or(100_000, |rounds| rounds.parse().unwrap())
}

/// Says which prefix it was stored under, and watches where and how often it is dropped.
struct TrackedValue {
    prefix: Ipv4Net,
    /// The writer's round that stored it.
    round: usize,
    counts: Arc<Counts>,
}

#[derive(Default)]
struct Counts {
    /// The round that the writer is in.
    round: AtomicUsize,
    alive: AtomicUsize,
    dropped_by_readers: AtomicUsize,
}

impl Drop for TrackedValue {
    fn drop(&mut self) {
        self.prefix = "255.255.255.255/32".parse().unwrap();
        self.counts.alive.fetch_sub(1, Relaxed);
        if thread::current().name() == Some("reader") {
            self.counts.dropped_by_readers.fetch_add(1, Relaxed);
        }
    }
}

/// One of a few hundred addresses, close enough that nodes keep forming and collapsing.
fn address(random: u64) -> Ipv4Addr {
    let [a, b, c, d, ..] = random.to_be_bytes();
    Ipv4Addr::new(10 + (a & 1), b & 0x81, c & 0x21, d & 0x83)
}

fn randoms(seed: u64) -> impl Iterator<Item = u64> {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    std::iter::successors(Some(seed), next).map(|state| state ^ state >> 29)
}

fn read(
    reader: &MapCacheReader<Arc<TrackedValue>>,
    seed: u64,
    start: &Barrier,
    done: &AtomicBool,
    lookups: &AtomicUsize,
    counts: &Counts,
) {
    let stable = STABLE.map(|prefix| prefix.parse::<Ipv4Net>().unwrap());
    let mut guard = Guard::pin();
    start.wait();
    for address in randoms(seed).map(address).take_while(|_| !done.load(Relaxed)) {
        let began = counts.round.load(Acquire);
        let mut batch = reader.batch(&guard);
        let key = Key::new(INSTANCE, address);
        batch.descend(Places::first(1), |_| &key);
        let batched = batch.found(0, &key, &key).expect("a stable prefix covers it");
        let single =
            reader.lookup(INSTANCE, address, address, &guard).expect("a stable prefix covers it");
        let floor = stable.iter().rfind(|stable| stable.contains(&address)).unwrap();
        for found in [single, batched] {
            assert!(found.value.prefix.contains(&address));
            assert_eq!(found.len, found.value.prefix.prefix_len());
            assert!(found.len >= floor.prefix_len(), "{address} skipped {floor}");
            // Each prefix is replaced or removed within a few rounds.
            let current = began.saturating_sub(RECENT + 1)..=counts.round.load(Acquire);
            assert!(current.contains(&found.value.round), "neither the old answer nor the new");
        }
        lookups.fetch_add(1, Relaxed);
        guard.refresh();
    }
}

/// The only test in this file, because a reader in another test would hold back reclamation.
#[test]
fn readers_see_valid_answers_and_leave_all_freeing_to_the_writer() {
    let counts = Arc::new(Counts::default());
    let mut cache = MapCache::default();
    let reader = cache.reader().clone();
    let mut set = |prefix: Ipv4Net, present: bool| {
        let value = present.then(|| {
            counts.alive.fetch_add(1, Relaxed);
            Arc::new(TrackedValue {
                prefix,
                round: counts.round.load(Relaxed),
                counts: Arc::clone(&counts),
            })
        });
        cache.set(EidPrefix::new(INSTANCE, prefix.into()), None, value);
    };
    let stable = STABLE.map(|prefix| prefix.parse::<Ipv4Net>().unwrap());
    stable.iter().for_each(|&prefix| set(prefix, true));

    let (start, done, lookups) = (Barrier::new(3), AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        let readers = [1, 2].map(|seed| {
            let (reader, start, done, lookups, counts) =
                (&reader, &start, &done, &lookups, &counts);
            let thread = thread::Builder::new().name("reader".into());
            thread
                .spawn_scoped(scope, move || read(reader, seed, start, done, lookups, counts))
                .unwrap()
        });
        start.wait();
        let (mut recent, rounds) = (std::collections::VecDeque::new(), rounds());
        for (round, random) in randoms(3).enumerate() {
            counts.round.store(round, Release);
            let prefix = Ipv4Net::new(address(random), 6 + (random % 27) as u8).unwrap().trunc();
            set(prefix, true);
            set(stable[round % stable.len()], true);
            recent.push_back(prefix);
            if recent.len() > RECENT {
                let oldest = recent.pop_front().unwrap();
                set(oldest, stable.contains(&oldest));
            }
            let enough = round >= rounds && lookups.load(Relaxed) >= 20 * rounds;
            if enough || readers.iter().any(|reader| reader.is_finished()) {
                break;
            }
        }
        assert_eq!(counts.dropped_by_readers.load(Relaxed), 0);
        done.store(true, Relaxed);
    });

    drop((cache, reader));
    let all_freed = (0..1_000_000).any(|_| {
        reclaim();
        counts.alive.load(Relaxed) == 0
    });
    assert!(all_freed, "{} values leaked", counts.alive.load(Relaxed));
}
