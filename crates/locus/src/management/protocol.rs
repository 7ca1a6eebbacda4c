//! What is said on the management socket: one request in a line of JSON, and lines of JSON in return.
//!
//! A request has the same fields as its command has arguments. Their names are a promise to users.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use ipnet::IpNet;
use locus_wire::ip::protocol;
use locus_wire::{EidPrefix, InstanceId};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;

pub(crate) const MAX_REQUEST_BYTES: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub(crate) enum Request {
    Show(Listing),
    Explain(Packet),
    Ping(Ping),
    Capture(Capture),
    Reload {
        #[serde(default)]
        dry_run: bool,
    },
    Drain(IpAddr),
    Undrain(IpAddr),
    Add(Vec<Box<RawValue>>),
    /// Each is a [`HexRecord`](crate::record::HexRecord).
    AddRecords(Vec<Box<RawValue>>),
    /// Answered with an [`Objection`] to each record that could not be added.
    CheckRecords(Vec<Box<RawValue>>),
    Restore(Vec<LearnedRecord>),
    Remove(Key),
    Clear(Clearing),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Response {
    Row(Value),
    Warning(String),
    Waiting(bool),
    Done(bool),
    Error(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Table {
    /// A router's mappings of remote prefixes
    MapCache,
    /// A router's own mappings
    Database,
    /// The RLOCs that a router probes
    Locators,
    /// A router's interfaces, with their counters
    Interfaces,
    /// A router's devices and the members of its bonds, with their drivers' counters
    Devices,
    /// The stations on a router's links
    Neighbors,
    /// A router's routes, in the underlay and in its sites
    Routes,
    /// What a router has dropped, by reason
    Drops,
    /// A router's workers, with their counters
    Workers,
    /// The RLOCs that a router has withdrawn
    Drains,
    /// The Explicit Locator Paths that a router uses, from itself on
    Paths,
    /// The multicast groups that a router's links want
    Receivers,
    /// A router's Map-Servers, or a Map-Server's mappings
    Registrations,
    /// A Map-Server's subscribers
    Subscriptions,
    /// The running configuration, with its defaults filled in and without its secrets
    Config,
}

#[derive(Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Listing {
    /// The table
    pub(crate) table: Table,
    /// Only rows of this Instance ID
    #[arg(long, short)]
    pub(crate) instance: Option<u32>,
    /// Only rows that cover this address or prefix, or lie inside it
    #[arg(long, short, value_parser = prefix)]
    pub(crate) prefix: Option<IpNet>,
}

#[derive(Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Key {
    /// The prefix
    #[arg(value_parser = prefix)]
    pub(crate) eid: IpNet,
    /// Its Instance ID
    #[arg(long, short, default_value_t = 0)]
    #[serde(default)]
    pub(crate) instance: u32,
    /// The sources that the entry is for, if not all
    #[arg(long, value_parser = prefix)]
    pub(crate) source: Option<IpNet>,
}

#[derive(Args, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Clearing {
    /// Only those of this Instance ID
    #[arg(long, short)]
    pub(crate) instance: Option<u32>,
    /// Only those inside this prefix, and the learned ones around them
    #[arg(long, short, value_parser = prefix)]
    pub(crate) prefix: Option<IpNet>,
    /// Those that were added too
    #[arg(long)]
    #[serde(default)]
    pub(crate) all: bool,
}

#[derive(Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Packet {
    /// The packet's source
    pub(crate) source: IpAddr,
    /// Its destination
    pub(crate) destination: IpAddr,
    /// Its Instance ID [default: that of --interface, or 0]
    #[arg(long, short)]
    pub(crate) instance: Option<u32>,
    /// Its protocol: tcp, udp, icmp or a number [default: udp]
    #[arg(long, value_parser = protocol)]
    pub(crate) protocol: Option<u8>,
    /// Its source port [default: 49152]
    #[arg(long, value_name = "PORT")]
    pub(crate) source_port: Option<u16>,
    /// Its destination port [default: 443]
    #[arg(long, value_name = "PORT")]
    pub(crate) destination_port: Option<u16>,
    /// Its length from the IP header on [default: 100]
    #[arg(long, value_name = "BYTES")]
    pub(crate) size: Option<u16>,
    /// Where it arrives [default: where it most likely would]
    #[arg(long, value_name = "NAME")]
    pub(crate) interface: Option<String>,
    /// It arrives in a tunnel from this RLOC
    #[arg(long, value_name = "RLOC")]
    pub(crate) sender: Option<IpAddr>,
}

#[derive(Args, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Capture {
    /// What this interface receives and sends; repeat it for several [default: all]
    #[arg(long = "interface", short, value_name = "NAME")]
    #[serde(default)]
    pub(crate) interfaces: Vec<String>,
    /// Instead, what is dropped for these reasons, or for any
    #[arg(long, value_name = "REASON", num_args = 0.., value_delimiter = ',', conflicts_with = "interfaces")]
    pub(crate) drops: Option<Vec<String>>,
    /// Stop after so many frames, up to a million [default: 1000]
    #[arg(long, short)]
    pub(crate) count: Option<u32>,
    /// Stop after so long, up to 1h [default: 1m]
    #[arg(long = "duration", value_name = "DURATION", value_parser = seconds)]
    pub(crate) seconds: Option<f64>,
    /// Keep so many bytes of each frame [default: all]
    #[arg(long, value_name = "BYTES")]
    pub(crate) snap_length: Option<u16>,
}

/// One echo request.
#[derive(Args, Clone, Copy, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Ping {
    /// The address to ping
    pub(crate) address: IpAddr,
    /// Ping an EID of this Instance ID, through the overlay or in the site [default: the underlay]
    #[arg(long, value_name = "N")]
    pub(crate) instance: Option<u32>,
    /// Send from this address of the router
    #[arg(long, value_name = "ADDRESS")]
    pub(crate) source: Option<IpAddr>,
    #[arg(skip)]
    #[serde(default)]
    pub(crate) sequence: u16,
}

/// A row of the answer to a [`Ping`]. One of the others follows `Sent`.
#[derive(Serialize, Deserialize)]
#[serde(tag = "result", rename_all = "snake_case")]
pub(crate) enum Pinged {
    Sent {
        source: IpAddr,
    },
    Reply {
        bytes: usize,
        ttl: u8,
        round_trip_ms: f64,
    },
    IcmpError {
        from: IpAddr,
        message: String,
    },
    Timeout,
    /// It comes in place of `Sent`. A later request may fare better.
    NoRoute {
        message: String,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct LearnedRecord {
    pub(crate) record: Box<RawValue>,
    pub(crate) ttl_seconds: u32,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Objection {
    /// The record's place in the request, counting from 0.
    pub(crate) index: usize,
    /// There is none if the configuration has the very same entry.
    pub(crate) refusal: Option<String>,
}

/// A row of the answer to a [`Capture`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Captured {
    pub(crate) unix_micros: u64,
    pub(crate) interface: Option<String>,
    pub(crate) direction: Direction,
    pub(crate) reason: Option<String>,
    pub(crate) length: usize,
    #[serde(with = "hex")]
    pub(crate) frame: Vec<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Direction {
    In,
    Out,
}

impl Listing {
    pub(crate) fn admits(&self, eid: EidPrefix) -> bool {
        self.instance.is_none_or(|it| it == eid.instance.get()) && self.overlaps(eid.prefix)
    }

    /// The same for a row of any table, by the fields that say what it is about.
    pub(crate) fn admits_row(&self, row: &Value) -> bool {
        let keys = ["eid", "prefix", "group", "rloc", "address", "addresses", "path", "server"];
        let fields = keys.iter().map(|&key| &row[key]);
        let values =
            fields.flat_map(|it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice));
        let mut prefixes = values.filter_map(|value| prefix(value.as_str()?).ok());
        self.instance.is_none_or(|instance| row["instance"] == instance)
            && (self.prefix.is_none() || prefixes.any(|it| self.overlaps(it)))
    }

    fn overlaps(&self, other: IpNet) -> bool {
        self.prefix.is_none_or(|prefix| prefix.contains(&other) || other.contains(&prefix))
    }
}

pub(crate) fn instance(number: u32) -> Result<InstanceId> {
    InstanceId::new(number)
        .with_context(|| format!("an Instance ID is at most {}", InstanceId::MAX))
}

pub(crate) fn prefix(text: &str) -> Result<IpNet> {
    let host = |_| text.parse::<IpAddr>().map(Into::into);
    text.parse().or_else(host).context("expected an IP address or prefix")
}

fn protocol(text: &str) -> Result<u8> {
    Ok(match text {
        "icmp" => protocol::ICMP,
        "tcp" => protocol::TCP,
        "udp" => protocol::UDP,
        number => number.parse().context("expected tcp, udp, icmp or a number")?,
    })
}

fn seconds(text: &str) -> Result<f64> {
    Ok(Duration::as_secs_f64(&humantime::parse_duration(text)?))
}
