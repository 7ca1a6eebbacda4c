//! Nonces and jitter.

use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

/// The low bits of a rising nonce are random. A Map-Server counts on from a subscription's nonce,
/// and this is also more than it will count before the next one.
pub(crate) const RANDOM_BITS: u32 = 20;

/// What a router needs from the world outside its configuration.
#[derive(Clone, Copy, Debug)]
pub struct Seeds {
    /// Unpredictable bytes.
    pub random: [u8; 32],
    /// A time in milliseconds that no earlier run of this router has reached. Nonces that must rise
    /// across restarts count from it.
    pub epoch_millis: u64,
}

pub(crate) struct Nonces {
    random: StdRng,
    started: Instant,
    epoch_millis: u64,
    last: u64,
}

impl Nonces {
    pub(crate) fn new(now: Instant, seeds: Seeds) -> Self {
        Self {
            random: StdRng::from_seed(seeds.random),
            started: now,
            epoch_millis: seeds.epoch_millis,
            last: 0,
        }
    }

    pub(crate) fn random(&mut self) -> u64 {
        self.random.random()
    }

    /// Higher than any before.
    pub(crate) fn rising(&mut self, now: Instant) -> u64 {
        let millis =
            self.epoch_millis.wrapping_add(now.duration_since(self.started).as_millis() as u64);
        self.last = (millis << RANDOM_BITS | self.random() >> (64 - RANDOM_BITS))
            .max(self.last.saturating_add(1));
        self.last
    }

    /// Any time up to `whole`.
    pub(crate) fn part_of(&mut self, whole: Duration) -> Duration {
        whole.mul_f64(self.random.random())
    }

    /// `interval`, give or take a tenth.
    pub(crate) fn jitter(&mut self, interval: Duration) -> Duration {
        interval.mul_f64(self.random.random_range(0.9..1.1))
    }
}
