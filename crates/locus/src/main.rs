//! The `locus` program.

mod commands;
mod logging;
mod machine;
mod management;
mod map_server;
mod record;
mod router;
mod rows;
mod signals;
mod state;

use std::io;
use std::process::ExitCode;

use clap::Parser;

/// Packs the tables' cache-line-sized leaves without gaps, and onto transparent huge pages.
#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    abort_on_panic();
    let Err(error) = commands::Cli::parse().run() else { return ExitCode::SUCCESS };
    let is_closed_pipe = |cause: &(dyn std::error::Error + 'static)| {
        cause.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
    };
    // Whoever reads our output, such as `head`, has seen enough.
    if error.chain().any(is_closed_pipe) {
        return ExitCode::SUCCESS;
    }
    logging::last_words(&error);
    ExitCode::FAILURE
}

/// A program that has lost a thread would look alive and do nothing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}
