//! Timers and rate limits that read no clock: every call is given the time.

mod deadlines;
mod rate;

pub use deadlines::{Deadlines, earliest};
pub use rate::{KeyedRateLimit, RateLimit};
