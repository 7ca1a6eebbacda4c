//! `locus top`.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;
use crossterm::event::{self, Event, KeyCode, KeyEvent, KeyModifiers};
use crossterm::terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen};
use crossterm::{cursor, execute, queue};
use serde_json::{Value, json};

use super::client::Client;
use super::table;
use crate::management::protocol::Table;

/// The most rows of one table.
const ROWS: usize = 10;

#[derive(Args)]
pub(super) struct Options {
    /// The time between pictures
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration)]
    interval: Duration,
    /// Print so many pictures one after the other, and stop; without a terminal the default is 1
    #[arg(long, short = 'n')]
    count: Option<u32>,
    #[command(flatten)]
    client: Client,
}

pub(super) fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let mut before = Sample::take(&options.client)?;
    let mut picture = || {
        let now = Sample::take(&options.client)?;
        let text = now.draw(&before);
        before = now;
        text
    };
    if let Some(count) = options.count.or((!io::stdout().is_terminal()).then_some(1)) {
        for _ in 0..count {
            std::thread::sleep(options.interval);
            writeln!(out, "{}", picture()?).and_then(|()| out.flush())?;
        }
        return Ok(());
    }
    let _screen = Screen::take()?;
    let mut wait = options.interval / 10;
    while !wants_to_quit(std::mem::replace(&mut wait, options.interval))? {
        let (width, height) = terminal::size()?;
        for (line, row) in format!("locus top; q quits\n\n{}", picture()?).lines().zip(0..height) {
            queue!(out, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            write!(out, "{line:.0$}", width.into())?;
        }
        execute!(out, Clear(ClearType::FromCursorDown))?;
    }
    Ok(())
}

fn wants_to_quit(wait: Duration) -> Result<bool> {
    let end = Instant::now() + wait;
    while event::poll(end.saturating_duration_since(Instant::now()))? {
        if let Event::Key(KeyEvent { code, modifiers, .. }) = event::read()?
            && (matches!(code, KeyCode::Char('q') | KeyCode::Esc)
                || (code, modifiers) == (KeyCode::Char('c'), KeyModifiers::CONTROL))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The terminal, which is put back as it was when this is dropped.
struct Screen;

impl Screen {
    fn take() -> Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(io::stdout(), EnterAlternateScreen, cursor::Hide)?;
        Ok(Self)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
        let _ = terminal::disable_raw_mode();
    }
}

struct Sample {
    taken: Instant,
    interfaces: Vec<Value>,
    workers: Vec<Value>,
    drops: Vec<Value>,
    locators: Vec<Value>,
}

impl Sample {
    fn take(client: &Client) -> Result<Self> {
        Ok(Self {
            taken: Instant::now(),
            interfaces: client.table(Table::Interfaces)?,
            workers: client.table(Table::Workers)?,
            drops: client.table(Table::Drops)?,
            locators: client.table(Table::Locators)?,
        })
    }

    fn draw(&self, before: &Self) -> Result<String> {
        let seconds = (self.taken - before.taken).as_secs_f64();
        let rate = |row: &Value, old: Option<&Value>, key: &str| {
            let count = |row: &Value| row[key].as_f64().unwrap_or(0.0);
            (count(row) - old.map_or(0.0, count)).max(0.0) / seconds
        };
        let interfaces = self.interfaces.iter().zip(&before.interfaces).map(|(row, old)| {
            let [rx, rx_bytes, tx, tx_bytes] = ["rx_packets", "rx_bytes", "tx_packets", "tx_bytes"]
                .map(|key| rate(row, Some(old), key));
            let shown = json!({
                "interface": row["name"], "link": row["link"],
                "rx_pps": scaled(rx), "rx_bps": scaled(8.0 * rx_bytes),
                "tx_pps": scaled(tx), "tx_bps": scaled(8.0 * tx_bytes),
            });
            (rx + tx, shown)
        });
        let workers = self.workers.iter().zip(&before.workers).map(|(row, old)| {
            let busy = rate(row, Some(old), "busy_seconds").min(1.0);
            let mut shown = json!({"core": row["core"], "busy": format!("{:.0}%", 100.0 * busy)});
            for key in ["received", "encap", "decap", "reencap", "native", "dropped"] {
                shown[format!("{key}/s")] = scaled(rate(row, Some(old), key)).into();
            }
            (busy, shown)
        });
        let drops = self.drops.iter().map(|row| {
            let rate = rate(
                row,
                before.drops.iter().find(|old| old["reason"] == row["reason"]),
                "packets",
            );
            (
                rate,
                json!({"drop": row["reason"], "per_second": scaled(rate), "total": row["packets"]}),
            )
        });
        let locators = self.locators.iter().map(|row| {
            let delay = row["round_trip_ms"].as_f64().unwrap_or(0.0);
            (if row["state"] == "down" { f64::INFINITY } else { delay }, row.clone())
        });
        Ok([section(interfaces)?, section(workers)?, section(drops)?, section(locators)?].concat())
    }
}

/// The rows that matter most, by the number beside each.
fn section(rows: impl Iterator<Item = (f64, Value)>) -> Result<String> {
    let (mut rows, mut text) = (Vec::from_iter(rows), Vec::new());
    if rows.len() > ROWS {
        rows.sort_by(|a, b| b.0.total_cmp(&a.0));
    }
    let hidden = rows.len().saturating_sub(ROWS);
    if !rows.is_empty() {
        table::print(rows.into_iter().take(ROWS).map(|(_, row)| Ok(row)), &mut text)?;
        writeln!(
            text,
            "{}",
            if hidden == 0 { String::new() } else { format!("and {hidden} more\n") }
        )?;
    }
    Ok(String::from_utf8(text)?)
}

fn scaled(rate: f64) -> String {
    let unit = [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|&(size, _)| rate >= size);
    unit.map_or(format!("{rate:.0}"), |(size, name)| format!("{:.2}{name}", rate / size))
}
