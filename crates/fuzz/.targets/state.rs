#![no_main]

use locus_fuzz::state::{run, seeds};

libfuzzer_sys::fuzz_target!(init: locus_fuzz::write_seeds(seeds), |input| run(input));
