//! The Link Aggregation Control Protocol (IEEE 802.1AX-2014 section 6.4).
//!
//! The router is an active participant, asks for the short timeout, and has one aggregator for each bond.

use std::time::{Duration, Instant};

use locus_timing::RateLimit;
use locus_wire::MacAddr;

use crate::pdu::state::*;
use crate::pdu::{Group, Pdu, PortInfo};
use crate::{Frame, Malformed, Members};

const FAST_PERIOD: Duration = Duration::from_secs(1);
const SLOW_PERIOD: Duration = Duration::from_secs(30);
const TIMEOUT: Duration = Duration::from_secs(3);
/// The middle of the range, as switches have it.
const PRIORITY: u16 = 0x8000;

pub(crate) struct Lacp {
    ports: Vec<Port>,
    /// What the ports that are in use lead to.
    aggregator: Option<PartnerId>,
}

/// The partner's group, and its port if that will not be grouped with any other.
type PartnerId = (Group, Option<u16>);

/// What is known of the other end.
#[derive(Clone, Copy)]
enum Partner {
    LinkDown,
    /// Nothing has been heard.
    Defaulted,
    /// `is_in_sync` says that it knows who we are, and has put the port in the right group.
    Current {
        info: PortInfo,
        is_in_sync: bool,
        until: Instant,
    },
    /// It has been silent for the timeout, and is remembered for another.
    Expired {
        info: PortInfo,
        until: Instant,
    },
}

struct Port {
    mac: MacAddr,
    /// As it was last stated.
    actor: PortInfo,
    partner: Partner,
    last_sent: Option<Instant>,
    needs_to_send: bool,
    send_limit: RateLimit,
    marker: Option<[u8; 12]>,
    marker_limit: RateLimit,
}

impl Lacp {
    pub(crate) fn new(key: u16, macs: &[MacAddr]) -> Self {
        let system = macs.first().copied().unwrap_or_default().octets();
        let group = Group { system_priority: PRIORITY, system, key };
        let port = |(&mac, at): (&MacAddr, u16)| Port {
            mac,
            // Numbers differ throughout a system.
            actor: PortInfo { group, priority: PRIORITY, number: key << 8 | at, state: 0 },
            partner: Partner::LinkDown,
            last_sent: None,
            needs_to_send: false,
            send_limit: RateLimit::per_second(2, 2),
            marker: None,
            marker_limit: RateLimit::per_second(5, 5),
        };
        Self { ports: macs.iter().zip(1..).map(port).collect(), aggregator: None }
    }

    pub(crate) fn handle_link(&mut self, now: Instant, member: usize, is_up: bool) {
        let port = &mut self.ports[member];
        port.partner = if is_up { Partner::Defaulted } else { Partner::LinkDown };
        (port.needs_to_send, port.marker) = (is_up, None);
        self.update(now);
    }

    pub(crate) fn handle_frame(
        &mut self,
        now: Instant,
        member: usize,
        frame: &[u8],
    ) -> Result<(), Malformed> {
        let port = &mut self.ports[member];
        match Pdu::parse(frame)? {
            _ if matches!(port.partner, Partner::LinkDown) => {}
            Some(Pdu::Lacp { actor, partner }) => port.record(now, actor, partner),
            Some(Pdu::Marker(request)) => port.marker = Some(request),
            Some(Pdu::MarkerResponse(_)) | None => {}
        }
        self.update(now);
        Ok(())
    }

    pub(crate) fn poll(&mut self, now: Instant) -> Option<(usize, Frame)> {
        self.update(now);
        let mut ports = self.ports.iter_mut().enumerate();
        ports.find_map(|(member, port)| Some((member, port.next_pdu(now)?.to_frame(port.mac))))
    }

    pub(crate) fn collecting(&self) -> Members {
        self.with_state(COLLECTING)
    }

    pub(crate) fn distributing(&self) -> Members {
        self.with_state(DISTRIBUTING)
    }

    pub(crate) fn partner(&self, member: usize) -> Option<MacAddr> {
        self.ports[member].partner_id().map(|(group, _)| group.system.into())
    }

    fn with_state(&self, bit: u8) -> Members {
        (0..self.ports.len()).filter(|&member| self.ports[member].actor.has(bit)).collect()
    }

    /// The aggregator keeps its partner while it hears from that, and then takes the one with most ports.
    fn update(&mut self, now: Instant) {
        self.ports.iter_mut().for_each(|port| port.expire(now));
        let heard = self.ports.iter().filter_map(Port::partner_id);
        if !heard.clone().any(|id| Some(id) == self.aggregator) {
            let size = |id: &PartnerId| heard.clone().filter(|other| other == id).count();
            self.aggregator = heard.clone().rev().max_by_key(size);
        }
        self.ports.iter_mut().for_each(|port| port.set_state(self.aggregator));
    }
}

impl Port {
    /// Takes what the partner says of itself, and of us.
    fn record(&mut self, now: Instant, info: PortInfo, of_us: PortInfo) {
        // A cable between two members leads nowhere.
        if info.group == self.actor.group {
            self.partner = Partner::Defaulted;
            return;
        }
        let knows_us = of_us.agrees(self.actor, AGGREGATION) || !info.has(AGGREGATION);
        let is_new = self.partner_info().is_none_or(|old| !old.agrees(info, AGGREGATION));
        self.partner = Partner::Current {
            info,
            is_in_sync: knows_us && info.has(IN_SYNC),
            until: now + TIMEOUT,
        };
        self.needs_to_send |=
            is_new || !of_us.agrees(self.actor, ACTIVE | SHORT_TIMEOUT | AGGREGATION | IN_SYNC);
    }

    fn expire(&mut self, now: Instant) {
        self.partner = match self.partner {
            Partner::Current { info, until, .. } if now >= until => {
                let info = PortInfo { state: info.state & !IN_SYNC | SHORT_TIMEOUT, ..info };
                Partner::Expired { info, until: until + TIMEOUT }
            }
            Partner::Expired { until, .. } if now >= until => Partner::Defaulted,
            other => other,
        }
    }

    fn partner_info(&self) -> Option<PortInfo> {
        match self.partner {
            Partner::Current { info, .. } | Partner::Expired { info, .. } => Some(info),
            Partner::LinkDown | Partner::Defaulted => None,
        }
    }

    fn partner_id(&self) -> Option<PartnerId> {
        let Partner::Current { info, .. } = self.partner else { return None };
        Some((info.group, (!info.has(AGGREGATION)).then_some(info.number)))
    }

    /// A port collects once both ends are in sync, and distributes once the other end collects.
    fn set_state(&mut self, aggregator: Option<PartnerId>) {
        let progress = match self.partner {
            Partner::LinkDown | Partner::Defaulted => DEFAULTED,
            Partner::Expired { .. } => EXPIRED,
            Partner::Current { .. } if self.partner_id() != aggregator => 0,
            Partner::Current { is_in_sync: false, .. } => IN_SYNC,
            Partner::Current { info, .. } if !info.has(COLLECTING) => IN_SYNC | COLLECTING,
            Partner::Current { .. } => IN_SYNC | COLLECTING | DISTRIBUTING,
        };
        let state = ACTIVE | SHORT_TIMEOUT | AGGREGATION | progress;
        self.needs_to_send |= std::mem::replace(&mut self.actor.state, state) != state;
    }

    fn next_pdu(&mut self, now: Instant) -> Option<Pdu> {
        if let Partner::LinkDown = self.partner {
            return None;
        }
        if let Some(request) = self.marker.take().filter(|_| self.marker_limit.allow(now)) {
            return Some(Pdu::MarkerResponse(request));
        }
        let partner = self.partner_info();
        let is_slow = partner.is_some_and(|partner| !partner.has(SHORT_TIMEOUT));
        let period = if is_slow { SLOW_PERIOD } else { FAST_PERIOD };
        let is_due = self.needs_to_send || self.last_sent.is_none_or(|last| now >= last + period);
        (is_due && self.send_limit.allow(now)).then(|| {
            (self.needs_to_send, self.last_sent) = (false, Some(now));
            Pdu::Lacp { actor: self.actor, partner: partner.unwrap_or_default() }
        })
    }
}
