//! The `locus` program.

mod demo;
mod management;
mod router;
mod signals;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use locus_config::{Config, Loaded};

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
    /// Run the router in the foreground, until SIGTERM or Ctrl-C
    Run(ConfigFile),
    /// Validate a configuration, without root, DPDK or devices
    Check(ConfigFile),
    /// Build a lab in network namespaces, send real traffic across it, and remove it
    Demo(demo::Options),
}

#[derive(Args)]
struct ConfigFile {
    /// The YAML configuration
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_target(false).init();
    let outcome = match Cli::parse().command {
        Command::Run(file) => load(&file.config).and_then(router::run),
        Command::Check(file) => {
            load(&file.config).map(|_| println!("{}: ok", file.config.display()))
        }
        Command::Demo(options) => demo::run(&options),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn load(file: &Path) -> Result<Config> {
    let Loaded { config, warnings } = Config::load(file)?;
    for warning in warnings {
        eprintln!("warning: {warning}");
    }
    Ok(config)
}
