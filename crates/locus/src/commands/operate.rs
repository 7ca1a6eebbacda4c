//! `locus reload`, `locus drain` and `locus undrain`.

use std::io::Write;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::Value;

use super::client::Client;
use super::table::cell;
use crate::management::protocol::{Request, Table};
use crate::rows;

const POLLING: Duration = Duration::from_millis(200);

#[derive(Args)]
pub(super) struct Locator {
    /// The RLOC
    rloc: IpAddr,
    #[command(flatten)]
    client: Client,
}

#[derive(Args)]
pub(super) struct Drain {
    #[command(flatten)]
    locator: Locator,
    /// How long to wait until it is safe to unplug; 0s returns at once
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = humantime::parse_duration)]
    wait: Duration,
}

#[derive(Args)]
pub(super) struct Reload {
    /// Print what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    client: Client,
}

pub(super) fn reload(&Reload { dry_run, ref client }: &Reload, out: &mut impl Write) -> Result<()> {
    change(client, &Request::Reload { dry_run }, out)?;
    Ok(writeln!(
        out,
        "{}",
        if dry_run { "A reload would succeed. Nothing is changed." } else { "Reloaded." }
    )?)
}

pub(super) fn undrain(Locator { rloc, client }: &Locator, out: &mut impl Write) -> Result<()> {
    change(client, &Request::Undrain(*rloc), out)?;
    Ok(writeln!(out, "{rloc} is back in service.")?)
}

pub(super) fn drain(options: &Drain, out: &mut impl Write) -> Result<()> {
    let Drain { locator: Locator { rloc, client }, wait } = options;
    change(client, &Request::Drain(*rloc), out)?;
    let (started, mut shown) = (Instant::now(), String::new());
    loop {
        let drains = client.table(Table::Drains)?;
        let drain = drains.into_iter().find(|drain| drain["rloc"] == rloc.to_string());
        let drain = drain.with_context(|| format!("{rloc} has been undrained meanwhile"))?;
        let verdict = match drain["safe_to_unplug"].as_bool() {
            Some(true) => "has no traffic left, and is safe to unplug.",
            None => {
                "is withdrawn. Its traffic cannot be seen from here, so watch the counters of its own router."
            }
            Some(false) if wait.is_zero() => "is withdrawn. Follow it with `locus show drains`.",
            Some(false) => {
                let line = progress(&drain);
                if line != shown {
                    writeln!(out, "  {line}")?;
                    shown = line;
                }
                ensure!(
                    started.elapsed() < *wait,
                    "{rloc} stays withdrawn, but is not safe to unplug yet\n  fix: run this again to go on waiting"
                );
                std::thread::sleep(POLLING);
                continue;
            }
        };
        return Ok(writeln!(out, "{rloc} {verdict}")?);
    }
}

fn progress(drain: &Value) -> String {
    let rate = match &drain["packets_per_second"] {
        Value::Null => "measuring the rate".into(),
        rate => format!("{rate} packets/s"),
    };
    let stale = match &*cell(&drain["stale_itrs"]) {
        "-" => "no ITR on an old version".into(),
        itrs => format!("lately on an old version: {itrs}"),
    };
    let unheard =
        if drain["registered"] == true { "" } else { "; a Map-Server has yet to acknowledge" };
    format!("{rate}; {stale}{unheard}")
}

/// Makes a change, and prints what it has done.
fn change(client: &Client, request: &Request, out: &mut impl Write) -> Result<()> {
    client.ask(request)?.try_for_each(|row| Ok(writeln!(out, "{}", rows::change_in_words(&row?))?))
}
