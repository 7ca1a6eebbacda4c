//! The neighbour cache: one state machine for ARP and Neighbor Discovery, after RFC 4861 section 7.3.
//!
//! ```text
//! Resolving --answer--> Reachable --30 s--> Stale --used--> Probing --answer--> Reachable
//!     |                                       | idle           | 3 unicast tries, then 3 to all
//!     v 3 tries                               v                v
//!  forgotten                              forgotten        forgotten
//! ```
//!
//! A neighbour that traffic could do without is *watched*. While it is in use it is asked every second.
//! After two questions without an answer it is *silent*, and is asked on until it answers.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::{HashMap, HashSet};
use locus_config::Neighbor;
use locus_forward::punt::Arrival;
use locus_forward::{Adjacency, Departure, DropReason, HeapBuffer, InterfaceId};
use locus_timing::Deadlines;
use locus_wire::MacAddr;
use strum::IntoStaticStr;

use super::routing::{Routing, Station};

const RETRANSMIT: Duration = Duration::from_secs(1);
const TRIES: u8 = 3;
const REACHABLE_TIME: Duration = Duration::from_secs(30);
/// How often a stale entry is checked for use.
const STALE_CHECK: Duration = Duration::from_secs(5);
/// How many questions in a row a watched neighbour may leave unanswered.
const SILENT_AFTER: u8 = 2;
const IDLE_TIME: Duration = Duration::from_mins(5);

const MAX_ENTRIES: usize = 65_536;
/// A scan of a subnet fills only this much of the cache.
const MAX_RESOLVING: usize = 1024;
/// Room for what several hosts have had waiting for one mapping.
const MAX_HELD_EACH: usize = 256;
const MAX_HELD: usize = 8192;

/// A frame that lacks only its destination.
pub(super) struct Held {
    pub(super) frame: HeapBuffer,
    pub(super) departure: Departure,
    pub(super) arrival: Option<Arrival>,
}

/// What the cache wants done.
pub(super) enum Action {
    /// Ask for a station's address: the station itself, or everyone.
    Solicit(Station, Option<MacAddr>),
    Send(Held, MacAddr),
    Discard(Held, DropReason),
    SetSilent(Station, bool),
}

/// What a message says about its sender.
#[derive(Clone, Copy)]
pub(super) struct Evidence {
    pub(super) mac: Option<MacAddr>,
    /// It answers our question, so both directions work.
    pub(super) confirms: bool,
    /// It may replace a known address.
    pub(super) overrides: bool,
    /// It is worth a new entry, since the sender is about to talk to us.
    pub(super) introduces: bool,
}

/// A station that the router knows, or is asking for.
#[derive(Clone, Copy, Debug)]
pub struct NeighborStatus {
    /// Its link and its IP address.
    pub station: Station,
    /// Its link-layer address.
    pub mac: Option<MacAddr>,
    /// How sure that is.
    pub state: &'static str,
}

#[derive(Clone, Copy, PartialEq, Eq, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum State {
    Static(MacAddr),
    Resolving { tries: u8 },
    Reachable(MacAddr),
    Stale { mac: MacAddr, since: Instant },
    Probing { mac: MacAddr, tries: u8 },
}

impl State {
    fn mac(self) -> Option<MacAddr> {
        match self {
            Self::Resolving { .. } => None,
            Self::Static(mac)
            | Self::Reachable(mac)
            | Self::Stale { mac, .. }
            | Self::Probing { mac, .. } => Some(mac),
        }
    }
}

struct Entry {
    adjacency: Arc<Adjacency>,
    state: State,
}

#[derive(Default)]
pub(super) struct Neighbors {
    entries: BTreeMap<Station, Entry>,
    /// Has a key for exactly the entries that are resolving.
    held: HashMap<Station, Vec<Held>>,
    held_total: usize,
    silent: HashSet<Station>,
    deadlines: Deadlines<Station>,
    actions: VecDeque<Action>,
}

impl Neighbors {
    /// Replaces the static neighbours. One that no longer is keeps its address until that is checked.
    pub(super) fn configure(&mut self, now: Instant, listed: &[Neighbor], routing: &mut Routing) {
        let former = self.entries.iter().filter_map(|(&station, entry)| match entry.state {
            State::Static(mac) => Some((station, State::Stale { mac, since: now })),
            _ => None,
        });
        let new = listed
            .iter()
            .map(|it| ((InterfaceId(it.interface as u16), it.address), State::Static(it.mac)));
        for (station, state) in former.chain(new).collect::<BTreeMap<_, _>>() {
            self.enter(now, station, state, routing);
        }
    }

    /// Starts asking for a station that packets are about to need. Returns whether it is known.
    pub(super) fn prepare(
        &mut self,
        now: Instant,
        station: Station,
        routing: &mut Routing,
    ) -> bool {
        if !self.entries.contains_key(&station) && routing.is_up(station.0) {
            self.enter(now, station, State::Resolving { tries: 1 }, routing);
        }
        !self.held.contains_key(&station)
    }

    /// Has a neighbour that is known looked at soon, since it has come to be watched.
    pub(super) fn hasten(&mut self, now: Instant, station: Station) {
        let state = self.entries.get(&station).map(|entry| entry.state);
        if matches!(state, Some(State::Reachable(_) | State::Stale { .. })) {
            self.deadlines.advance(station, now + RETRANSMIT);
        }
    }

    pub(super) fn silent_count(&self) -> usize {
        self.silent.len()
    }

    /// The neighbours after `last`, in order.
    pub(super) fn statuses(&self, last: Option<Station>) -> impl Iterator<Item = NeighborStatus> {
        let entries = self.entries.range((last.map_or(Unbounded, Excluded), Unbounded));
        entries.map(|(&station, Entry { state, .. })| NeighborStatus {
            station,
            mac: state.mac(),
            state: if self.silent.contains(&station) { "silent" } else { state.into() },
        })
    }

    /// Sends a frame to a station as soon as its address is known.
    pub(super) fn send(
        &mut self,
        now: Instant,
        station: Station,
        frame: Held,
        routing: &mut Routing,
    ) {
        if let Some(mac) =
            self.entries.get(&station).and_then(|entry| entry.adjacency.mac_for_use())
        {
            return self.actions.push_back(Action::Send(frame, mac));
        }
        // Gateways and locators are few, and must get through while a scan has used up the room.
        let is_privileged = !self.entries.contains_key(&station) && routing.refers_to(station);
        let has_room = self.held.len() < MAX_RESOLVING && self.entries.len() < MAX_ENTRIES;
        if is_privileged || (has_room && !self.entries.contains_key(&station)) {
            self.enter(now, station, State::Resolving { tries: 1 }, routing);
        }
        match self.held.get_mut(&station) {
            Some(held)
                if is_privileged || (held.len() < MAX_HELD_EACH && self.held_total < MAX_HELD) =>
            {
                held.push(frame);
                self.held_total += 1;
            }
            _ => self.actions.push_back(Action::Discard(frame, DropReason::NeighborOverflow)),
        }
    }

    pub(super) fn observe(
        &mut self,
        now: Instant,
        station: Station,
        evidence: Evidence,
        routing: &mut Routing,
    ) {
        let state = self.entries.get(&station).map(|entry| entry.state);
        let known = state.and_then(State::mac);
        let Some(mac) = evidence.mac.or(known) else { return };
        let stale = |mac| State::Stale { mac, since: now };
        let next = match (state, known) {
            (Some(State::Static(_)), _) => return,
            // Half the cache is kept for neighbours that the router itself asks for.
            (None, _) if evidence.introduces && self.entries.len() < MAX_ENTRIES / 2 => stale(mac),
            (None, _) => return,
            (Some(State::Reachable(_)), Some(known)) if known != mac && !evidence.overrides => {
                stale(known)
            }
            (_, Some(known)) if known != mac && !evidence.overrides => return,
            _ if evidence.confirms => State::Reachable(mac),
            _ if known != Some(mac) => stale(mac),
            _ => return,
        };
        self.enter(now, station, next, routing);
    }

    pub(super) fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub(super) fn handle_timeout(&mut self, now: Instant, routing: &mut Routing) {
        while let Some(station) = self.deadlines.pop_due(now) {
            let Entry { adjacency, state } = &self.entries[&station];
            let next = match *state {
                State::Resolving { tries } if tries < TRIES => {
                    Some(State::Resolving { tries: tries + 1 })
                }
                State::Probing { mac, tries } if tries < 2 * TRIES => {
                    Some(State::Probing { mac, tries: tries + 1 })
                }
                // A silent one gets no traffic.
                State::Reachable(mac) | State::Stale { mac, .. }
                    if adjacency.take_used() || self.silent.contains(&station) =>
                {
                    Some(State::Probing { mac, tries: 1 })
                }
                State::Reachable(mac) => Some(State::Stale { mac, since: now }),
                stale @ State::Stale { since, .. } if now < since + IDLE_TIME => Some(stale),
                _ => None,
            };
            match next {
                Some(next) => self.enter(now, station, next, routing),
                None if self.silent.contains(&station) && routing.is_watched(station) => {
                    self.discard(station, routing);
                    self.enter(now, station, State::Resolving { tries: 1 }, routing);
                }
                None => self.forget(station, routing),
            }
        }
    }

    /// Forgets what was learned on links that are down: other stations may be there afterwards.
    pub(super) fn flush_down_links(&mut self, routing: &mut Routing) {
        let learned =
            self.entries.iter().filter(|(_, entry)| !matches!(entry.state, State::Static(_)));
        let lost: Vec<_> = learned
            .map(|(&station, _)| station)
            .filter(|station| !routing.is_up(station.0))
            .collect();
        for station in lost {
            self.forget(station, routing);
        }
    }

    /// Forgets stations that can no longer be on their interfaces, static ones too.
    pub(super) fn forget_where(
        &mut self,
        is_gone: impl Fn(Station) -> bool,
        routing: &mut Routing,
    ) {
        for station in Vec::from_iter(self.entries.keys().copied().filter(|&it| is_gone(it))) {
            self.forget(station, routing);
        }
    }

    /// Keeps the stations of interfaces that have another MAC address or MTU now.
    pub(super) fn follow_links(&mut self, routing: &mut Routing) {
        for (&station, entry) in &mut self.entries {
            if entry.adjacency.link != routing.interfaces()[station.0].link {
                entry.adjacency = routing.adjacency(station);
                routing.set_host(station, entry.state.mac().is_some());
            }
        }
    }

    fn enter(&mut self, now: Instant, station: Station, state: State, routing: &mut Routing) {
        let adjacency = routing.adjacency(station);
        let entry = Entry { adjacency: Arc::clone(&adjacency), state };
        let known = self.entries.insert(station, entry).and_then(|old| old.state.mac());
        if let Some(mac) = state.mac().filter(|&mac| Some(mac) != known) {
            adjacency.set_mac(Some(mac));
            routing.set_host(station, true);
            self.release(station, |frame| Action::Send(frame, mac));
        }
        let is_watched = routing.is_watched(station);
        match state {
            State::Static(_) | State::Reachable(_) => self.set_silent(station, false),
            State::Resolving { tries } | State::Probing { tries, .. }
                if is_watched && tries > SILENT_AFTER =>
            {
                self.set_silent(station, true)
            }
            _ => {}
        }
        let wait = match state {
            State::Static(_) => return self.deadlines.cancel(station),
            State::Reachable(_) | State::Stale { .. } if is_watched => RETRANSMIT,
            State::Reachable(_) => REACHABLE_TIME,
            State::Stale { .. } => STALE_CHECK,
            State::Resolving { .. } => {
                self.held.entry(station).or_default();
                self.actions.push_back(Action::Solicit(station, None));
                RETRANSMIT
            }
            State::Probing { mac, tries } => {
                // Another station may have taken over its address.
                let direct = if is_watched { SILENT_AFTER - 1 } else { TRIES };
                self.actions.push_back(Action::Solicit(station, (tries <= direct).then_some(mac)));
                RETRANSMIT
            }
        };
        self.deadlines.set(station, now + wait);
    }

    fn set_silent(&mut self, station: Station, is_silent: bool) {
        let is_news =
            if is_silent { self.silent.insert(station) } else { self.silent.remove(&station) };
        if is_news {
            self.actions.push_back(Action::SetSilent(station, is_silent));
        }
    }

    fn forget(&mut self, station: Station, routing: &mut Routing) {
        self.discard(station, routing);
        self.set_silent(station, false);
    }

    fn discard(&mut self, station: Station, routing: &mut Routing) {
        if let Some(entry) = self.entries.remove(&station) {
            entry.adjacency.set_mac(None);
        }
        self.deadlines.cancel(station);
        routing.set_host(station, false);
        self.release(station, |frame| Action::Discard(frame, DropReason::NeighborUnresolved));
    }

    fn release(&mut self, station: Station, fate: impl Fn(Held) -> Action) {
        let held = self.held.remove(&station).unwrap_or_default();
        self.held_total -= held.len();
        self.actions.extend(held.into_iter().map(fate));
    }
}
