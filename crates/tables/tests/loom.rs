//! Publication and reclamation in every order with up to two preemptions, down into `crossbeam`'s epochs.
//! `scripts/test` builds this with `--cfg crossbeam_loom`.

#![cfg(crossbeam_loom)]

use std::net::Ipv4Addr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use locus_tables::{Guard, Key, MapCache, Places, RcuCell, reclaim};
use locus_wire::{EidPrefix, InstanceId};
use loom::cell::Cell;
use loom::sync::Arc;
use loom::thread;

const HOST: Ipv4Addr = Ipv4Addr::new(10, 1, 1, 1);
/// Enough for an epoch to pass twice, if the reader lets it.
const RECLAIMS: usize = 3;

/// `loom` fails a read of it that is not ordered after its making and before its drop.
#[derive(Clone)]
struct Value(std::sync::Arc<Tracked>);

struct Tracked {
    number: Cell<u8>,
    drops: &'static AtomicUsize,
}

// SAFETY: that no two threads race for the cell is what the model checks.
#[allow(unsafe_code)]
unsafe impl Sync for Tracked {}

impl Drop for Tracked {
    fn drop(&mut self) {
        self.number.set(0);
        self.drops.fetch_add(1, Relaxed);
    }
}

impl Value {
    fn new(number: u8, drops: &'static AtomicUsize) -> Option<Self> {
        Some(Self(Tracked { number: Cell::new(number), drops }.into()))
    }

    fn read(&self) -> u8 {
        self.0.number.get()
    }
}

/// Runs `scene`, which says whether a value was freed while its reader may have been running.
fn check(scene: impl Fn(&'static AtomicUsize) -> bool + Send + Sync + 'static) {
    let [drops, reclaiming_runs] = [(); 2].map(|()| &*Box::leak(Box::new(AtomicUsize::new(0))));
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(2), 100_000);
    model.check(move || {
        drops.store(0, Relaxed);
        reclaiming_runs.fetch_add(scene(drops).into(), Relaxed);
    });
    assert!(reclaiming_runs.load(Relaxed) > 0, "no run got as far as freeing anything");
}

/// Reads as a worker does: twice, with a refresh between.
fn worker(read: impl Fn(&Guard) -> u8 + Send + 'static) -> thread::JoinHandle<[u8; 2]> {
    thread::spawn(move || {
        let mut guard = Guard::pin();
        let first = read(&guard);
        guard.refresh();
        [first, read(&guard)]
    })
}

/// The worker must see the value 1 or 2, and never 1 after 2.
fn finish(worker: thread::JoinHandle<[u8; 2]>, drops: &AtomicUsize) -> bool {
    (0..RECLAIMS).for_each(|_| reclaim());
    let has_freed = drops.load(Relaxed) > 0;
    let seen = worker.join().unwrap();
    assert!(matches!(seen, [1, 1] | [1, 2] | [2, 2]), "{seen:?}");
    has_freed
}

/// Changes a Map-Cache under a worker's batched lookups of [`HOST`]. 0 removes a prefix.
fn check_change(before: &'static [(&str, u8)], change: &'static [(&str, u8)]) {
    check(move |drops| {
        let mut cache = MapCache::default();
        let reader = cache.reader().clone();
        let mut set = |&(prefix, number): &(&str, u8)| {
            let value = (number != 0).then(|| Value::new(number, drops)).flatten();
            cache.set(EidPrefix::new(InstanceId::DEFAULT, prefix.parse().unwrap()), None, value);
        };
        before.iter().for_each(&mut set);
        let worker = worker(move |guard| {
            let mut batch = reader.batch(guard);
            let key = Key::new(InstanceId::DEFAULT, HOST);
            batch.descend(Places::first(1), |_| &key);
            batch.found(0, &key, &key).expect("a prefix covers it throughout").value.read()
        });
        change.iter().for_each(set);
        finish(worker, drops)
    });
}

#[test]
fn a_cell_is_replaced() {
    check(|drops| {
        let cell = Arc::new(RcuCell::default());
        cell.set(Value::new(1, drops));
        let shared = Arc::clone(&cell);
        let worker = worker(move |guard| shared.get(guard).unwrap().read());
        cell.set(Value::new(2, drops));
        finish(worker, drops)
    });
}

#[test]
fn an_entry_is_replaced() {
    check_change(&[("10.1.1.0/24", 1)], &[("10.1.1.0/24", 2)]);
}

#[test]
fn a_longer_prefix_makes_a_node() {
    check_change(&[("10.1.0.0/16", 1)], &[("10.1.1.0/24", 2), ("10.1.0.0/16", 0)]);
}

#[test]
fn a_removal_leaves_the_cover_and_collapses_a_node() {
    check_change(&[("10.1.0.0/16", 2), ("10.1.1.0/24", 1)], &[("10.1.1.0/24", 0)]);
}
