//! Control messages (RFC 9301), with LCAF addresses (RFC 8060) and publish/subscribe (RFC 9437).
//!
//! Parsing takes what deployed routers send, and allocates no more than the message is long.

mod address;
mod auth;
mod ecm;
mod reader;
mod record;
mod register;
mod reply;
mod report;
mod request;

use std::net::IpAddr;
use std::time::Duration;

pub use self::auth::{Algorithm, Key, Secret};
pub use self::ecm::Ecm;
pub use self::record::Record;
pub use self::register::{MapNotify, MapRegister};
pub use self::reply::MapReply;
pub use self::report::PathReport;
pub use self::request::{MapRequest, Query, XtrId};
use crate::{Family, ip, udp};

/// The UDP port of control messages.
pub const PORT: u16 = 4342;

/// The TTL of a negative answer about a site that has not registered (RFC 9301 section 8.3).
pub const UNREGISTERED_TTL: Duration = Duration::from_mins(1);
/// Counts in a message are one byte wide.
pub const MAX_COUNT: usize = 255;

/// The longest message that is sure to reach `destination` in one packet (RFC 9301 section 5).
pub fn size_limit(destination: IpAddr) -> usize {
    if destination.is_ipv4() { 548 } else { 1232 }
}

/// How many such messages a longer one counts as, so that no short request draws more bytes than a
/// limit on answers means to allow.
pub fn packets_for(len: usize, destination: IpAddr) -> u32 {
    len.div_ceil(size_limit(destination)).max(1) as u32
}

/// Why a message cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum Error {
    #[error("it ends too soon")]
    Truncated,
    #[error("message type {0} is not supported")]
    UnknownType(u8),
    #[error("address family {0} is not known")]
    UnknownAfi(u16),
    #[error("its addresses are nested too deeply")]
    TooDeep,
    #[error("{0}")]
    Invalid(&'static str),
}

type Result<T> = std::result::Result<T, Error>;

/// Any control message.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Message {
    Request(MapRequest),
    Reply(MapReply),
    Register(MapRegister),
    Notify(MapNotify),
    NotifyAck(MapNotify),
    Encapsulated(Ecm),
}

/// The top four bits of a message.
mod kind {
    pub(super) const REQUEST: u8 = 1;
    pub(super) const REPLY: u8 = 2;
    pub(super) const REGISTER: u8 = 3;
    pub(super) const NOTIFY: u8 = 4;
    pub(super) const NOTIFY_ACK: u8 = 5;
    pub(super) const ECM: u8 = 8;
}

impl Message {
    /// Reads a UDP payload. Authentication is not checked; see [`Key::verify`].
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        match bytes.first().ok_or(Error::Truncated)? >> 4 {
            kind::REQUEST => MapRequest::parse(bytes).map(Self::Request),
            kind::REPLY => MapReply::parse(bytes).map(Self::Reply),
            kind::REGISTER => MapRegister::parse(bytes).map(Self::Register),
            kind::NOTIFY => MapNotify::parse(bytes).map(Self::Notify),
            kind::NOTIFY_ACK => MapNotify::parse(bytes).map(Self::NotifyAck),
            kind::ECM => Ecm::parse(bytes).map(Self::Encapsulated),
            other => Err(Error::UnknownType(other)),
        }
    }

    /// How many of its records were stepped over, because their EID is not an IP prefix.
    pub fn unknown_records(&self) -> usize {
        match self {
            Self::Request(request) | Self::Encapsulated(Ecm { request, .. }) => {
                request.unknown_records
            }
            Self::Reply(reply) => reply.unknown_records,
            Self::Register(register) => register.unknown_records,
            Self::Notify(notify) | Self::NotifyAck(notify) => notify.unknown_records,
        }
    }
}

/// Whether a packet is UDP to or from the control port. A NAT may have changed the other one.
pub fn is_in<A: Family>(header: &ip::Header<A>, packet: &[u8]) -> bool {
    let udp =
        udp::Header::parse(header.payload(packet)).filter(|_| header.protocol == ip::protocol::UDP);
    udp.is_some_and(|udp| [udp.source_port, udp.destination_port].contains(&PORT))
}

/// What a message is for, as far as its first byte tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// An RLOC probe, or the answer to one.
    Probe,
    /// Any other Map-Reply, or a Map-Notify.
    Answer,
    /// Anything else.
    Request,
}

impl Purpose {
    /// What a UDP payload claims to be.
    pub fn of(bytes: &[u8]) -> Self {
        let word = bytes.first().map_or(0, |&first| u32::from(first) << 24);
        match (word >> 28) as u8 {
            kind::REQUEST if word & request::PROBE != 0 => Self::Probe,
            kind::REPLY if word & reply::PROBE != 0 => Self::Probe,
            kind::REPLY | kind::NOTIFY => Self::Answer,
            _ => Self::Request,
        }
    }
}

/// Starts a message: its type, those of `flags` that are set, its record count and its nonce.
fn begin(kind: u8, flags: &[(u32, bool)], count: usize, nonce: u64) -> Vec<u8> {
    let flags = flags.iter().filter(|(_, is_set)| *is_set).fold(0, |word, (bits, _)| word | bits);
    let mut out = Vec::with_capacity(128);
    out.extend((u32::from(kind) << 28 | flags | count.min(MAX_COUNT) as u32).to_be_bytes());
    out.extend(nonce.to_be_bytes());
    out
}
