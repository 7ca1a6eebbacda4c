//! `locus lig`: asks the mapping system about one EID (RFC 6835).

use std::io::{ErrorKind, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::Args;
use ipnet::IpNet;
use locus_wire::control::{Ecm, MapRequest, Message, PORT, Record};
use locus_wire::{EidPrefix, InstanceId, Rloc, Target};
use serde_json::json;

use crate::management::protocol::prefix;
use crate::rows;

const TRIES: usize = 3;
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub(super) struct Options {
    /// An address or a prefix
    #[arg(value_parser = prefix)]
    eid: IpNet,
    /// The Map-Resolver, with a port if that is not 4342
    #[arg(long, short, value_name = "ADDRESS", value_parser = resolver)]
    resolver: SocketAddr,
    /// The Instance ID
    #[arg(long, short, default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=i64::from(InstanceId::MAX)))]
    instance: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn resolver(text: &str) -> Result<SocketAddr> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(|ip| (ip, PORT).into()))
        .context("expected an IP address")
}

struct Answer {
    sender: SocketAddr,
    round_trip: Duration,
    records: Vec<Record>,
}

pub(super) fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let eid = EidPrefix::new(InstanceId::new(options.instance).unwrap_or_default(), options.eid);
    let Answer { sender, round_trip, records } = ask(eid, options.resolver)?;
    if options.json {
        let record = |record: &Record| {
            rows::mapping(
                &record.mapping,
                json!({"ttl_seconds": record.mapping.ttl.as_secs(), "authoritative": record.authoritative}),
            )
        };
        let answer = json!({"from": sender.ip(), "round_trip_ms": rows::millis(round_trip), "records": records.iter().map(record).collect::<Vec<_>>()});
        return Ok(writeln!(out, "{answer:#}")?);
    }
    writeln!(out, "{} answers in {} ms", sender.ip(), rows::millis(round_trip))?;
    records.iter().try_for_each(|record| print(record, out))
}

fn ask(eid: EidPrefix, resolver: SocketAddr) -> Result<Answer> {
    // Connecting finds our address. The socket that listens stays open to all, since an ETR may answer.
    let anywhere: IpAddr = if resolver.is_ipv4() {
        Ipv4Addr::UNSPECIFIED.into()
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let connected = UdpSocket::bind((anywhere, 0))?;
    connected.connect(resolver).with_context(|| format!("cannot reach {resolver}"))?;
    let socket = UdpSocket::bind((connected.local_addr()?.ip(), 0))?;
    let (own, nonce) = (socket.local_addr()?, rand::random());
    let request =
        Ecm { reply_port: own.port(), request: MapRequest::new(nonce, eid, vec![Rloc(own.ip())]) }
            .to_bytes();

    let (mut buffer, mut trouble) = (vec![0; 1 << 16], "no answer".to_owned());
    for _ in 0..TRIES {
        let sent = Instant::now();
        socket.send_to(&request, resolver)?;
        while let Some(left) = TIMEOUT.checked_sub(sent.elapsed()).filter(|left| !left.is_zero()) {
            socket.set_read_timeout(Some(left))?;
            let (len, sender) = match socket.recv_from(&mut buffer) {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                received => received?,
            };
            match Message::parse(&buffer[..len]) {
                Ok(Message::Reply(mut reply)) if reply.nonce == nonce => {
                    let named: Vec<_> =
                        reply.records.iter().map(|record| record.mapping.eid.to_string()).collect();
                    Record::keep_relevant(&mut reply.records, eid);
                    if reply.records.is_empty() {
                        bail!(
                            "{} answers for [{}], which does not cover {eid}",
                            sender.ip(),
                            named.join(", ")
                        );
                    }
                    return Ok(Answer {
                        sender,
                        round_trip: sent.elapsed(),
                        records: reply.records,
                    });
                }
                Ok(_) => {}
                Err(error) => trouble = format!("an answer that cannot be read ({error})"),
            }
        }
    }
    bail!(
        "{trouble} from {resolver} after {TRIES} tries\n  fix: check that the resolver runs, and that it and the site's ETR can reach {}",
        own.ip()
    )
}

fn print(Record { mapping, authoritative }: &Record, out: &mut impl Write) -> Result<()> {
    write!(out, "{}  ttl {}", mapping.eid, humantime::format_duration(mapping.ttl))?;
    if !mapping.version.is_null() {
        write!(out, "  version {}", mapping.version)?;
    }
    writeln!(out, "  {}", if *authoritative { "authoritative" } else { "not authoritative" })?;
    if mapping.locators.is_empty() {
        writeln!(out, "  negative: {}", mapping.action)?;
    }
    for locator in &mapping.locators {
        let state = if locator.reachable { "up" } else { "down" };
        writeln!(
            out,
            "  priority {:<3} weight {:<3} {state:<4} {}",
            locator.priority, locator.weight, locator.target
        )?;
        let Target::Path(path) = &locator.target else { continue };
        for hop in path.hops() {
            let flags = [(" lookup", hop.lookup), (" probe", hop.probe), (" strict", hop.strict)];
            writeln!(
                out,
                "    hop {}{}",
                hop.rloc,
                flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect::<String>()
            )?;
        }
    }
    Ok(())
}
