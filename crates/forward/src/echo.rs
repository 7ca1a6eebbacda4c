//! The workers' part in echoing nonces (RFC 9300 section 10.1).

use std::net::IpAddr;

use locus_tables::{Guard, Key};
use locus_wire::Rloc;
use locus_wire::lisp::{self, Nonce};

use crate::Forwarder;
use crate::notice::Notice;
use crate::usage::Usage;

/// A nonce for the packets of one tunnel.
#[derive(Debug)]
pub struct OutgoingNonce {
    nonce: Nonce,
    usage: Usage,
}

impl OutgoingNonce {
    /// One that no packet has carried yet.
    pub fn new(nonce: Nonce) -> Self {
        Self { nonce, usage: Usage::default() }
    }

    #[inline(always)]
    pub(crate) fn use_for_packet(&self) -> Nonce {
        self.usage.mark();
        self.nonce
    }

    /// Whether a packet has carried it since the last call.
    pub fn take_used(&self) -> bool {
        self.usage.take()
    }
}

/// What the control thread wants to know about the packets from one RLOC.
#[derive(Clone, Copy, Debug)]
pub struct Listen {
    /// The echo of this nonce.
    pub echo: Option<u32>,
    /// Any other packet that could have carried an echo to this RLOC of ours.
    pub any_to: Option<IpAddr>,
}

impl Forwarder {
    /// What a packet without versions tells about the path to its `sender`, if that is news.
    #[inline(always)]
    pub(crate) fn hear(
        &self,
        header: lisp::Header,
        sender: &Key,
        receiver: impl FnOnce() -> IpAddr,
        guard: &Guard,
    ) -> Option<Notice> {
        let rloc = || Rloc(sender.address());
        let echo = match header.nonce() {
            Some(Nonce::Request(nonce)) => return Some(Notice::EchoRequest(rloc(), nonce)),
            Some(Nonce::Plain(nonce)) => Some(nonce),
            None => None,
        };
        let listen = self.listening.view(guard).find(sender)?.value;
        if echo.is_some() && echo == listen.echo {
            return Some(Notice::Echo(rloc()));
        }
        (listen.any_to? == receiver()).then(|| Notice::NoEcho(rloc()))
    }
}
