//! The `locus` program.

mod client;
mod demo;
mod lig;
mod management;
mod map_server;
mod operate;
mod router;
mod rows;
mod show;
mod signals;
mod state;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use locus_config::Loaded;

/// Packs the tables' cache-line-sized leaves without gaps, and onto transparent huge pages.
#[cfg(not(test))]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// A LISP router on DPDK.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router in the foreground, until SIGTERM or Ctrl-C; SIGHUP reloads
    Run(ConfigFile),
    /// Validate a configuration, without root, DPDK or devices
    Check(ConfigFile),
    /// Build a lab in network namespaces, send real traffic across it, and remove it
    Demo(demo::Options),
    /// Run a Map-Server and Map-Resolver on ordinary UDP sockets; SIGHUP reloads
    MapServer(ConfigFile),
    /// Ask the mapping system for the mapping of an EID
    Lig(lig::Options),
    /// Print a table of a running router or Map-Server
    Show(show::Options),
    /// Have a running router or Map-Server read its configuration again
    Reload(client::Client),
    /// Withdraw a locator gracefully, and wait until it is safe to unplug
    Drain(operate::Drain),
    /// Put a drained locator back in service
    Undrain(operate::Locator),
}

#[derive(Args)]
struct ConfigFile {
    /// The YAML configuration
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    abort_on_panic();
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads our output, such as `head`, has seen enough.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    let mut out = io::BufWriter::new(io::stdout());
    match command {
        Command::Run(file) => router::run(&file.config)?,
        Command::MapServer(file) => map_server::run(&file.config)?,
        Command::Check(file) => {
            accept_warnings(Loaded { config: (), warnings: locus_config::check(&file.config)? });
            writeln!(out, "{}: ok", file.config.display())?;
        }
        Command::Demo(options) => demo::run(&options, &mut io::stdout())?,
        Command::Lig(options) => lig::run(&options, &mut out)?,
        Command::Show(options) => show::run(&options, &mut out)?,
        Command::Reload(client) => operate::reload(&client, &mut out)?,
        Command::Drain(options) => operate::drain(&options, &mut io::stdout())?,
        Command::Undrain(locator) => operate::undrain(&locator, &mut out)?,
    }
    Ok(out.flush()?)
}

/// A program that has lost a thread would look alive and do nothing.
fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn accept_warnings<T>(Loaded { config, warnings }: Loaded<T>) -> T {
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
    config
}
