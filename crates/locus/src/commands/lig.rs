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
    unknown_records: usize,
}

pub(super) fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let eid = EidPrefix::new(InstanceId::new(options.instance).unwrap_or_default(), options.eid);
    let Answer { sender, round_trip, records, unknown_records } = ask(eid, options.resolver)?;
    if options.json {
        let record = |record: &Record| {
            rows::mapping(
                &record.mapping,
                json!({"ttl_seconds": record.mapping.ttl.as_secs(), "authoritative": record.authoritative}),
            )
        };
        let answer = json!({"from": sender.ip(), "round_trip_ms": rows::millis(round_trip), "records": records.iter().map(record).collect::<Vec<_>>(), "unknown_records": unknown_records});
        return Ok(writeln!(out, "{answer:#}")?);
    }
    writeln!(out, "{} answers in {} ms", sender.ip(), rows::millis(round_trip))?;
    records.iter().try_for_each(|record| print(record, out))?;
    if unknown_records > 0 {
        writeln!(out, "{}", stepped_over(unknown_records))?;
    }
    Ok(())
}

fn stepped_over(count: usize) -> String {
    format!("stepped over {count} record{} of an unknown kind", if count == 1 { "" } else { "s" })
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
                        let more = match reply.unknown_records {
                            0 => String::new(),
                            count => format!("; {}", stepped_over(count)),
                        };
                        bail!(
                            "{} answers for [{}], which does not cover {eid}{more}",
                            sender.ip(),
                            named.join(", ")
                        );
                    }
                    return Ok(Answer {
                        sender,
                        round_trip: sent.elapsed(),
                        records: reply.records,
                        unknown_records: reply.unknown_records,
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
    write!(out, "{}", mapping.eid)?;
    if let Some(source) = mapping.source {
        write!(out, "  source {source}")?;
    }
    write!(out, "  ttl {}", humantime::format_duration(mapping.ttl))?;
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

#[cfg(test)]
mod tests {
    use super::*;

    /// What `lig` prints when a resolver answers with two records for 10.2.0.0/16 and one for a MAC address.
    fn output(json: bool) -> String {
        let resolver = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let (eid, address) = ("10.2.0.2/32".parse().unwrap(), resolver.local_addr().unwrap());
        let answering = std::thread::spawn(move || {
            let mut buffer = [0; 512];
            let (len, sender) = resolver.recv_from(&mut buffer).unwrap();
            let Ok(Message::Encapsulated(ecm)) = Message::parse(&buffer[..len]) else { panic!() };
            let records = "00000001 00102000 0000 0001 0a020000
                00000001 00302000 0000 0006 020000000001
                00000001 00006000 0000 4003 00000c00 0010 00001810 0001 0a010000 0001 0a020000";
            let reply = format!("20000003 {:016x} {records}", ecm.request.nonce);
            let reply = hex::decode(reply.split_whitespace().collect::<String>()).unwrap();
            resolver.send_to(&reply, sender).unwrap();
        });
        let mut out = Vec::new();
        run(&Options { eid, resolver: address, instance: 0, json }, &mut out).unwrap();
        answering.join().unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn lig_prints_a_source_prefix_and_says_what_it_stepped_over() {
        assert_eq!(
            Vec::from_iter(output(false).lines().skip(1)),
            [
                "10.2.0.0/16  ttl 1m  not authoritative",
                "  negative: native",
                "10.2.0.0/16  source 10.1.0.0/24  ttl 1m  not authoritative",
                "  negative: drop",
                "stepped over 1 record of an unknown kind",
            ]
        );
        let json: serde_json::Value = serde_json::from_str(&output(true)).unwrap();
        assert_eq!(json["unknown_records"], 1);
    }
}
