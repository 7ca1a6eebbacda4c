//! Each fuzz target on its seeds, and on seeded damage to them.

use locus_fuzz::{codec, config, control, map_server, pipeline, socket, state};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::TestRunner;

/// Headers are at the start, so half of all damage is within so many bytes.
const START: usize = 100;

#[derive(Clone, Copy, Debug)]
enum Damage {
    Set(u8),
    Add(i8),
    Flip(u8),
    Cut,
    /// What follows comes twice.
    Repeat,
}

fn damages() -> impl Strategy<Value = Vec<(bool, Index, Damage)>> {
    let damage = prop_oneof![
        3 => any::<u8>().prop_map(Damage::Set),
        3 => select(&[0, 1, 2, 127, 224, 255][..]).prop_map(Damage::Set),
        3 => (-2..=2i8).prop_map(Damage::Add),
        3 => (0..8u8).prop_map(Damage::Flip),
        1 => select(&[Damage::Cut, Damage::Repeat][..]),
    ];
    prop::collection::vec((any::<bool>(), any::<Index>(), damage), 1..5)
}

fn damaged(mut input: Vec<u8>, (is_early, at, damage): (bool, Index, Damage)) -> Vec<u8> {
    let at = at.index(if is_early { input.len().min(START) } else { input.len() });
    match damage {
        Damage::Set(byte) => input[at] = byte,
        Damage::Add(change) => input[at] = input[at].wrapping_add_signed(change),
        Damage::Flip(bit) => input[at] ^= 1 << bit,
        Damage::Cut => input.truncate(at + 1),
        Damage::Repeat => input.extend_from_within(at..),
    }
    input
}

fn exercise(run: fn(&[u8]), seeds: Vec<Vec<u8>>, cases: u32) {
    seeds.iter().for_each(|seed| run(seed));
    let mut runner = TestRunner::new(ProptestConfig {
        failure_persistence: None,
        max_shrink_iters: 0,
        ..ProptestConfig::with_cases(cases)
    });
    let outcome = runner.run(&(0..seeds.len(), damages()), |(seed, damages)| {
        run(&damages.into_iter().fold(seeds[seed].clone(), damaged));
        Ok(())
    });
    outcome.unwrap_or_else(|error| panic!("{error}"));
}

#[test]
fn the_pipeline_forwards_just_what_the_model_does() {
    exercise(pipeline::run, pipeline::seeds(), 300_000);
}

#[test]
fn chained_and_cramped_buffers_are_counted_drops() {
    for (mut seed, flag) in
        pipeline::seeds().into_iter().flat_map(|seed| [(seed.clone(), 8), (seed, 16)])
    {
        seed[1] |= flag;
        pipeline::run(&seed);
    }
}

#[test]
fn a_message_that_is_read_can_be_written() {
    let cuts = |seed: Vec<u8>| (1..=seed.len()).map(move |len| seed[..len].to_vec());
    codec::seeds().into_iter().flat_map(cuts).for_each(|cut| codec::run(&cut));
    exercise(codec::run, codec::seeds(), 100_000);
}

#[test]
fn the_control_thread_accounts_for_every_frame() {
    exercise(control::run, control::seeds(), 3000);
}

#[test]
fn the_map_server_forgets_all_in_the_end() {
    exercise(map_server::run, map_server::seeds(), 10_000);
}

#[test]
fn no_state_file_keeps_the_router_from_working() {
    exercise(state::run, state::seeds(), 1000);
}

#[test]
fn every_request_on_the_socket_gets_an_answer() {
    exercise(socket::run, socket::seeds(), 1000);
}

#[test]
fn a_configuration_is_refused_or_can_be_started_from() {
    exercise(config::run, config::seeds(), 3000);
}
