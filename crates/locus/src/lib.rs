//! The `locus` program. It is a library only so that the fuzz targets can reach its inputs.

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

pub use crate::router::OfflineRouter;

/// Runs the command that the arguments name.
pub fn main() -> ExitCode {
    abort_on_panic();
    commands::Cli::parse().run().unwrap_or_else(|error| {
        if is_closed_pipe(&error) {
            return ExitCode::SUCCESS;
        }
        logging::fatal(&error);
        ExitCode::FAILURE
    })
}

/// Whether whoever reads our output, such as `head`, has seen enough.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let mut causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.any(|cause| cause.kind() == io::ErrorKind::BrokenPipe)
}

/// A program that has lost a thread would look alive and do nothing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

#[cfg(test)]
mod tests {
    use std::os::unix::process::ExitStatusExt;
    use std::process::Command;

    /// It runs itself again, since the process does not survive.
    #[test]
    fn a_panic_on_any_thread_ends_the_process() {
        if std::env::var_os("IS_CHILD").is_some() {
            super::abort_on_panic();
            return drop(std::thread::spawn(|| panic!("on purpose")).join());
        }
        let mut again = Command::new("prlimit");
        again.arg("--core=0").arg(std::env::current_exe().unwrap()).arg("a_panic_on_any_thread");
        let status = again.env("IS_CHILD", "1").output().unwrap().status;
        assert_eq!(status.signal(), Some(signal_hook::consts::SIGABRT));
    }
}
