//! `locus ping`.

use std::io::Write;
use std::process::ExitCode;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;
use locus_control::Echo;
use signal_hook::consts::SIGINT;

use super::client::Client;
use crate::logging;
use crate::management::protocol::{Ping, Pinged, Request};
use crate::signals::Flag;

const INTERVAL: Duration = Duration::from_secs(1);
/// How often it looks for Ctrl-C.
const POLL: Duration = Duration::from_millis(20);

const NO_ANSWER: u8 = 1;
const ERROR: u8 = 2;

#[derive(Args)]
pub(super) struct Options {
    #[command(flatten)]
    ping: Ping,
    /// Stop after so many echo requests [default: at Ctrl-C]
    #[arg(long, short, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    #[command(flatten)]
    client: Client,
}

/// Exits as ping(8) does, which tells a silent host from a ping that could not be made.
pub(super) fn run(options: Options, out: &mut impl Write) -> Result<ExitCode> {
    match ping(options, out) {
        Ok(true) => Ok(ExitCode::SUCCESS),
        Ok(false) => Ok(NO_ANSWER.into()),
        Err(error) if crate::is_closed_pipe(&error) => Err(error),
        Err(error) => {
            logging::fatal(&error);
            Ok(ERROR.into())
        }
    }
}

/// Returns whether any request was answered.
fn ping(Options { ping, count, client }: Options, out: &mut impl Write) -> Result<bool> {
    let (interrupt, client, count) =
        (Flag::on(&[SIGINT])?, Arc::new(client), count.unwrap_or(u64::MAX));
    let (sender, rows) = mpsc::channel();
    let (mut tally, mut started, began) = (Tally::default(), 0, Instant::now());
    let mut next = began;
    while !interrupt.is_raised() && tally.ended < count {
        if started < count && Instant::now() >= next {
            (started, next) = (started + 1, Instant::now() + INTERVAL);
            let (client, sender, sequence) = (Arc::clone(&client), sender.clone(), started as u16);
            // An answer may take longer than the interval, so each request has a connection of its own.
            thread::spawn(move || {
                let relay = |row: Result<_>| {
                    Ok(sender.send(Ok((sequence, serde_json::from_value::<Pinged>(row?)?)))?)
                };
                let rows = client.ask(&Request::Ping(Ping { sequence, ..ping }));
                if let Err(error) = rows.and_then(|mut rows| rows.try_for_each(relay)) {
                    let _ = sender.send(Err(error));
                }
            });
        }
        let wait = if started < count { POLL.min(next - Instant::now()) } else { POLL };
        if let Ok(row) = rows.recv_timeout(wait) {
            let (sequence, row) = row?;
            tally.print(&ping, sequence, row, out)?;
        }
    }
    tally.print_summary(&ping, began.elapsed(), out)?;
    Ok(tally.received > 0)
}

#[derive(Default)]
struct Tally {
    transmitted: u64,
    /// The requests whose outcome is known.
    ended: u64,
    received: u64,
    errors: u64,
    /// Of the round trips, in milliseconds.
    range: Option<(f64, f64)>,
    sum: f64,
    sum_of_squares: f64,
}

impl Tally {
    fn print(
        &mut self,
        ping: &Ping,
        sequence: u16,
        row: Pinged,
        out: &mut impl Write,
    ) -> Result<()> {
        let (address, is_first, data) = (ping.address, self.transmitted == 0, Echo::DATA_LEN);
        self.transmitted += u64::from(matches!(row, Pinged::Sent { .. } | Pinged::NoRoute { .. }));
        self.ended += u64::from(!matches!(row, Pinged::Sent { .. }));
        match row {
            Pinged::Sent { source } if is_first => {
                let size = match address.is_ipv4() {
                    true => format!("{data}({}) bytes of data.", data + 28),
                    false => format!("{data} data bytes"),
                };
                writeln!(out, "PING {address} ({address}) from {source} : {size}")?;
            }
            Pinged::Sent { .. } | Pinged::Timeout => {}
            Pinged::NoRoute { message } if is_first => bail!("{message}"),
            Pinged::NoRoute { message } => {
                self.errors += 1;
                eprintln!("icmp_seq={sequence} {}", message.lines().next().unwrap_or_default());
            }
            Pinged::IcmpError { from, message } => {
                self.errors += 1;
                writeln!(out, "From {from} icmp_seq={sequence} {message}")?;
            }
            Pinged::Reply { bytes, ttl, round_trip_ms: time } => {
                self.received += 1;
                self.range = Some(
                    self.range.map_or((time, time), |(min, max)| (min.min(time), max.max(time))),
                );
                self.sum += time;
                self.sum_of_squares += time * time;
                let decimals = [1.0, 10.0, 100.0].iter().filter(|&&limit| time < limit).count();
                writeln!(
                    out,
                    "{bytes} bytes from {address}: icmp_seq={sequence} ttl={ttl} time={time:.decimals$} ms"
                )?;
            }
        }
        Ok(())
    }

    fn print_summary(&self, ping: &Ping, elapsed: Duration, out: &mut impl Write) -> Result<()> {
        let &Self { transmitted, received, errors, .. } = self;
        let loss =
            (1e6 * (transmitted - received) as f64 / transmitted.max(1) as f64).round() / 1e4;
        let errors = if errors > 0 { format!(" +{errors} errors,") } else { String::new() };
        writeln!(out, "\n--- {} ping statistics ---", ping.address)?;
        write!(out, "{transmitted} packets transmitted, {received} received,{errors} ")?;
        writeln!(out, "{loss}% packet loss, time {}ms", elapsed.as_millis())?;
        if let Some((min, max)) = self.range {
            let mean = self.sum / received as f64;
            let deviation = (self.sum_of_squares / received as f64 - mean * mean).max(0.0).sqrt();
            writeln!(out, "rtt min/avg/max/mdev = {min:.3}/{mean:.3}/{max:.3}/{deviation:.3} ms")?;
        }
        Ok(())
    }
}
