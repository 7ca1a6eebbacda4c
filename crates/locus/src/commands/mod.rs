//! The command line.

mod capture;
mod client;
mod demo;
mod doctor;
mod explain;
mod lig;
mod map_cache;
mod operate;
mod ping;
mod show;
mod table;
mod top;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::{logging, map_server, router};

/// A LISP router on DPDK.
#[derive(Parser)]
#[command(name = "locus", version)]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router in the foreground, until SIGTERM or Ctrl-C; SIGHUP reloads
    Run(Daemon),
    /// Validate a configuration, without root, DPDK or devices
    Check(ConfigFile),
    /// Check this machine against a configuration, and print how to fix it; change nothing
    Doctor(ConfigFile),
    /// Build a lab in network namespaces, send real traffic across it, and remove it
    Demo(demo::Options),
    /// Run a Map-Server and Map-Resolver on ordinary UDP sockets; SIGHUP reloads
    MapServer(Daemon),
    /// Ask the mapping system for the mapping of an EID
    Lig(lig::Options),
    /// Print a table of a running router or Map-Server
    Show(show::Options),
    /// Say what a running router would do with a packet, and why
    Explain(explain::Options),
    /// Send echo requests from a running router, in the underlay or through the overlay
    Ping(ping::Options),
    /// Record a running router's frames, by interface or by drop reason
    Capture(capture::Options),
    /// Watch a running router's rates, drops, load and locators
    Top(top::Options),
    /// Have a running router or Map-Server read its configuration again
    Reload(operate::Reload),
    /// Add, remove or load entries of a running router's Map-Cache
    MapCache(map_cache::Options),
    /// Withdraw a locator gracefully, and wait until it is safe to unplug
    Drain(operate::Drain),
    /// Put a drained locator back in service
    Undrain(operate::Locator),
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

#[derive(Args)]
struct ConfigFile {
    /// The YAML configuration
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

#[derive(Args)]
struct Daemon {
    #[command(flatten)]
    file: ConfigFile,
    #[command(flatten)]
    logging: logging::Options,
}

impl Cli {
    pub(crate) fn run(self) -> Result<ExitCode> {
        if let Command::Run(daemon) | Command::MapServer(daemon) = &self.command {
            logging::start(&daemon.logging);
        }
        let (mut out, mut live) = (io::BufWriter::new(io::stdout()), io::stdout());
        match self.command {
            Command::Run(daemon) => router::run(&daemon.file.config)?,
            Command::MapServer(daemon) => map_server::run(&daemon.file.config)?,
            Command::Check(file) => {
                locus_config::check(&file.config)?.iter().for_each(|it| eprintln!("warning: {it}"));
                writeln!(out, "{}: ok", file.config.display())?;
            }
            Command::Doctor(file) => doctor::run(&file.config, &mut live)?,
            Command::Demo(options) => demo::run(&options, &mut live)?,
            Command::Lig(options) => lig::run(&options, &mut out)?,
            Command::Show(options) => show::run(options, &mut out)?,
            Command::Explain(options) => explain::run(options, &mut out)?,
            Command::Ping(options) => return ping::run(options, &mut live),
            Command::Capture(options) => capture::run(options)?,
            Command::Top(options) => top::run(&options, &mut out)?,
            Command::Reload(options) => operate::reload(&options, &mut out)?,
            Command::MapCache(options) => map_cache::run(options, &mut out)?,
            Command::Drain(options) => operate::drain(&options, &mut live)?,
            Command::Undrain(locator) => operate::undrain(&locator, &mut out)?,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "locus", &mut script);
                out.write_all(&script)?;
            }
            Command::ManPages { folder } => clap_mangen::generate_to(Self::command(), folder)?,
        }
        out.flush()?;
        Ok(ExitCode::SUCCESS)
    }
}
