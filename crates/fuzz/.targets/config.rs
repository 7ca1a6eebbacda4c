#![no_main]

use locus_fuzz::config::{run, seeds};

libfuzzer_sys::fuzz_target!(init: locus_fuzz::write_seeds(seeds), |input| run(input));
