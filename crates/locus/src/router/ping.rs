//! What the control thread answers to `locus ping`.

use std::time::Instant;

use anyhow::Result;
use locus_control::{Control, Echo, EchoOutcome, PingError};
use locus_forward::Scope;
use locus_wire::icmp::Failure;

use crate::management::protocol::{self, Ping, Pinged};
use crate::management::{Cursor, Page};

/// The first page sends the echo request. The others are empty until its outcome is known.
pub(super) fn answer(
    control: &mut Control,
    now: Instant,
    ping: &Ping,
    after: &Cursor,
) -> Result<Page> {
    let (row, awaited) = match after.echo.map(|id| control.take_echo_outcome(now, id)) {
        Some(Some(outcome)) => (Some(row(outcome, ping.address.is_ipv6())), None),
        Some(None) => (None, after.echo),
        None => {
            let &Ping { address: destination, instance, source, sequence } = ping;
            let scope =
                instance.map(protocol::instance).transpose()?.map_or(Scope::Underlay, Scope::Site);
            match control.ping(now, Echo { scope, destination, source, sequence }) {
                Ok((id, source)) => (Some(Pinged::Sent { source }), Some(id)),
                Err(error @ PingError::NoRoute(_)) => {
                    (Some(Pinged::NoRoute { message: error.to_string() }), None)
                }
                Err(error) => return Err(error.into()),
            }
        }
    };
    let next = awaited.map(|id| Cursor { echo: Some(id), ..Cursor::default() });
    Ok(Page { next, ..Page::whole(row.map(serde_json::to_value).transpose()?) })
}

fn row(outcome: EchoOutcome, is_ipv6: bool) -> Pinged {
    match outcome {
        EchoOutcome::Reply { len, ttl, round_trip } => {
            Pinged::Reply { bytes: len, ttl, round_trip_ms: round_trip.as_micros() as f64 / 1e3 }
        }
        EchoOutcome::Failure(from, failure) => {
            Pinged::IcmpError { from, message: message(failure, is_ipv6) }
        }
        EchoOutcome::Timeout => Pinged::Timeout,
    }
}

/// In the words that users know from Linux.
fn message(failure: Failure, is_ipv6: bool) -> String {
    let words = match (failure, is_ipv6) {
        (Failure::TimeExceeded, false) => "Time to live exceeded",
        (Failure::TimeExceeded, true) => "Time exceeded: Hop limit",
        (Failure::Unreachable(0), false) => "Destination Net Unreachable",
        (Failure::Unreachable(1), false) => "Destination Host Unreachable",
        (Failure::Unreachable(2), false) => "Destination Protocol Unreachable",
        (Failure::Unreachable(3), false) => "Destination Port Unreachable",
        (Failure::Unreachable(9), false) => "Destination Net Prohibited",
        (Failure::Unreachable(10), false) => "Destination Host Prohibited",
        (Failure::Unreachable(13), false) => "Packet filtered",
        (Failure::Unreachable(0), true) => "Destination unreachable: No route",
        (Failure::Unreachable(1), true) => "Destination unreachable: Administratively prohibited",
        (Failure::Unreachable(3), true) => "Destination unreachable: Address unreachable",
        (Failure::Unreachable(4), true) => "Destination unreachable: Port unreachable",
        (Failure::Unreachable(code), _) => return format!("Destination unreachable: code {code}"),
    };
    words.into()
}
