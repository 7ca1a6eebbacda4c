//! Seeded runs of random faults.

mod convergence;
mod recovery;
mod topology;
