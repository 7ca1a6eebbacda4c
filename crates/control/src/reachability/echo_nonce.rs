//! The echo-nonce algorithm (RFC 9300 section 10.1), once for each RLOC.
//!
//! Silence proves nothing, since traffic may go one way. A path is down only if, for several seconds
//! in a row, packets went out with a request and others came in that could have held the echo.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_forward::{Listen, OutgoingNonce};
use locus_tables::{Table, TableReader};
use locus_timing::Deadlines;
use locus_wire::lisp::Nonce;
use locus_wire::{EidPrefix, InstanceId, Rloc};

use crate::nonces::Nonces;

const ROUND: Duration = Duration::from_secs(1);
/// How many rounds without an echo take a path down.
const MISSES: u32 = 3;
/// How many rounds the router asks for, if they bring no result.
const ROUNDS: u32 = 10;
/// The time between one test and the next.
const PAUSE: Duration = Duration::from_secs(10);
/// A path that is down carries nothing that could be echoed, so after this long it is tried again.
const HOLD_DOWN: Duration = Duration::from_secs(30);
/// How long an echo waits for a packet to carry it.
const ECHO_LIFETIME: Duration = Duration::from_mins(1);

/// What the algorithm wants done to a tunnel.
pub(super) enum Action {
    Carry(Rloc, Option<Arc<OutgoingNonce>>),
    SetAlive(Rloc, bool),
}

enum Phase {
    /// The peer has not said that it echoes.
    Passive,
    Paused(Instant),
    /// Until a packet shows that there is traffic which could carry an echo.
    Listening,
    Asking(Test),
    Down(Instant),
}

struct Test {
    nonce: u32,
    request: Arc<OutgoingNonce>,
    round_ends: Instant,
    has_heard: bool,
    rounds: u32,
    misses: u32,
}

/// An echo that the peer has asked for. It goes before any request of ours.
struct OwedEcho {
    nonce: u32,
    echo: Arc<OutgoingNonce>,
    next_look: Instant,
    lapses: Instant,
}

struct Peer {
    /// The RLOC that our packets to it come from.
    own: IpAddr,
    phase: Phase,
    owed: Option<OwedEcho>,
}

#[derive(Default)]
pub(super) struct EchoNonce {
    peers: HashMap<Rloc, Peer>,
    listening: Table<Listen>,
    deadlines: Deadlines<Rloc>,
    actions: VecDeque<Action>,
}

impl EchoNonce {
    pub(super) fn listening(&self) -> &TableReader<Listen> {
        self.listening.reader()
    }

    pub(super) fn is_down(&self, rloc: Rloc) -> bool {
        self.peers.get(&rloc).is_some_and(|peer| matches!(peer.phase, Phase::Down(_)))
    }

    fn peer(&mut self, rloc: Rloc, own: IpAddr) -> &mut Peer {
        self.peers.entry(rloc).or_insert(Peer { own, phase: Phase::Passive, owed: None })
    }

    /// Takes the E bit of a Map-Reply, for an RLOC that the tunnel from `own` leads to.
    pub(super) fn offered(&mut self, now: Instant, rloc: Rloc, own: IpAddr, echoes: bool) {
        let peer = self.peer(rloc, own);
        match (&peer.phase, echoes) {
            (Phase::Passive, true) => peer.phase = Phase::Listening,
            (_, true) => return,
            (Phase::Down(_), false) => {
                peer.phase = Phase::Passive;
                self.actions.push_back(Action::SetAlive(rloc, true));
            }
            (_, false) => peer.phase = Phase::Passive,
        }
        self.publish(now, rloc);
    }

    pub(super) fn asked(&mut self, now: Instant, rloc: Rloc, own: IpAddr, nonce: u32) {
        let peer = self.peer(rloc, own);
        if let Phase::Asking(test) = &mut peer.phase {
            // While it asks, its packets have no room for an echo.
            (test.misses, test.has_heard) = (0, true);
            test.request.take_used();
        }
        if peer.owed.as_ref().is_none_or(|owed| owed.nonce != nonce) {
            let echo = Arc::new(OutgoingNonce::new(Nonce::Plain(nonce)));
            peer.owed =
                Some(OwedEcho { nonce, echo, next_look: now + ROUND, lapses: now + ECHO_LIFETIME });
            self.publish(now, rloc);
        }
    }

    pub(super) fn echoed(&mut self, now: Instant, rloc: Rloc) {
        if let Some(peer @ Peer { phase: Phase::Asking(_), .. }) = self.peers.get_mut(&rloc) {
            peer.phase = Phase::Paused(now + PAUSE);
            self.publish(now, rloc);
        }
    }

    pub(super) fn heard(&mut self, now: Instant, rloc: Rloc, nonces: &mut Nonces) {
        let Some(peer) = self.peers.get_mut(&rloc) else { return };
        match &mut peer.phase {
            Phase::Listening => {
                let nonce = nonces.random() as u32 & Nonce::MASK;
                let request = Arc::new(OutgoingNonce::new(Nonce::Request(nonce)));
                let round_ends = now + ROUND;
                peer.phase = Phase::Asking(Test {
                    nonce,
                    request,
                    round_ends,
                    has_heard: false,
                    rounds: 0,
                    misses: 0,
                });
            }
            Phase::Asking(test) => test.has_heard = true,
            _ => return,
        }
        self.publish(now, rloc);
    }

    pub(super) fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// `source_toward` gives the near end of the tunnel to an RLOC, for as long as there is one.
    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        source_toward: impl Fn(Rloc) -> Option<IpAddr>,
    ) {
        while let Some(rloc) = self.deadlines.pop_due(now) {
            let Some(peer) = self.peers.get_mut(&rloc) else { continue };
            let was_down = matches!(peer.phase, Phase::Down(_));
            peer.advance(now);
            match source_toward(rloc) {
                Some(own) => peer.own = own,
                None => (peer.phase, peer.owed) = (Phase::Passive, None),
            }
            if was_down != matches!(peer.phase, Phase::Down(_)) {
                self.actions.push_back(Action::SetAlive(rloc, was_down));
            }
            self.publish(now, rloc);
        }
    }

    /// Tells the workers what to send to a peer and what to listen for, and sets its timer.
    fn publish(&mut self, now: Instant, rloc: Rloc) {
        let Peer { own, phase, owed } = &self.peers[&rloc];
        let (request, listen, due) = match phase {
            Phase::Passive => (None, None, None),
            Phase::Paused(until) | Phase::Down(until) => (None, None, Some(*until)),
            Phase::Listening => {
                (None, Some(Listen { echo: None, any_to: Some(*own) }), Some(now + PAUSE))
            }
            Phase::Asking(test) => {
                let listen =
                    Listen { echo: Some(test.nonce), any_to: (!test.has_heard).then_some(*own) };
                (Some(&test.request), Some(listen), Some(test.round_ends))
            }
        };
        self.listening.set(EidPrefix::host(InstanceId::DEFAULT, rloc.0), listen);
        let outgoing = owed.as_ref().map(|owed| &owed.echo).or(request);
        self.actions.push_back(Action::Carry(rloc, outgoing.cloned()));
        match due.into_iter().chain(owed.as_ref().map(|owed| owed.next_look)).min() {
            Some(due) => self.deadlines.set(rloc, due),
            None => {
                self.deadlines.cancel(rloc);
                self.peers.remove(&rloc);
            }
        }
    }
}

impl Peer {
    fn advance(&mut self, now: Instant) {
        if let Some(owed) = self.owed.as_mut().filter(|owed| now >= owed.next_look) {
            owed.next_look = now + ROUND;
            self.owed.take_if(|owed| owed.echo.take_used() || now >= owed.lapses);
        }
        match &mut self.phase {
            Phase::Paused(until) | Phase::Down(until) if now >= *until => {
                self.phase = Phase::Listening
            }
            Phase::Asking(test) if now >= test.round_ends => {
                let is_miss = test.request.take_used() & std::mem::take(&mut test.has_heard);
                test.misses = if is_miss { test.misses + 1 } else { 0 };
                (test.rounds, test.round_ends) = (test.rounds + 1, now + ROUND);
                if test.misses == MISSES {
                    self.phase = Phase::Down(now + HOLD_DOWN);
                } else if test.rounds >= ROUNDS && !is_miss {
                    self.phase = Phase::Paused(now + PAUSE);
                }
            }
            _ => {}
        }
    }
}
