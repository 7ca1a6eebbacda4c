//! The echo requests of `locus ping`, and what becomes of them.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use locus_forward::{InterfaceId, Route, Scope, Totals};
use locus_tables::{Guard, Key};
use locus_wire::icmp::{self, Failure};
use locus_wire::ip::{self, DEFAULT_TTL, Header};
use locus_wire::{Family, InstanceId, ethernet};

use super::interfaces::{address_toward, addresses_in};
use super::{IpStack, is_ipv4};

/// Longer than a packet waits for a mapping or for a neighbour.
const TIMEOUT: Duration = Duration::from_secs(5);
/// The most requests whose outcome has not been taken. One that nobody asks about goes after this long.
const CAPACITY: usize = 256;
const LIFETIME: Duration = Duration::from_secs(10);

/// An echo request to send.
#[derive(Clone, Copy, Debug)]
pub struct Echo {
    /// Whose routes and mappings it follows.
    pub scope: Scope,
    /// Where it goes.
    pub destination: IpAddr,
    /// One of the router's addresses, if that is not left to the router.
    pub source: Option<IpAddr>,
    /// Its sequence number.
    pub sequence: u16,
}

impl Echo {
    /// How many bytes of data it has.
    pub const DATA_LEN: usize = 56;
}

/// The identifier of an echo request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct EchoId(u16);

/// What has become of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum EchoOutcome {
    /// It has been answered, by an ICMP message of `len` bytes.
    Reply { len: usize, ttl: u8, round_trip: Duration },
    /// The node at this address could not deliver it.
    Failure(IpAddr, Failure),
    /// Nothing has come in time.
    Timeout,
}

/// Why one was not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs)]
pub enum PingError {
    #[error(
        "{0} is not a unicast address that can be routed\n  fix: give one that is, and no link-local one"
    )]
    Unroutable(IpAddr),
    #[error(
        "the router cannot send from {0} here\n  fix: give one of its addresses in the same family and instance, or leave --source out"
    )]
    ForeignSource(IpAddr),
    #[error(
        "the router has no address of that family in instance {0}\n  fix: check --instance against `locus show interfaces`"
    )]
    NoSource(InstanceId),
    #[error(
        "the router has no route or usable mapping for {0}\n  fix: look at `locus show routes` and `locus show map-cache`; an EID needs --instance"
    )]
    NoRoute(IpAddr),
    #[error("too many pings are under way\n  fix: stop some")]
    Busy,
}

struct Request {
    instance: InstanceId,
    source: IpAddr,
    destination: IpAddr,
    sequence: u16,
    sent: Instant,
    outcome: Option<EchoOutcome>,
}

#[derive(Default)]
pub(super) struct Pings(BTreeMap<EchoId, Request>);

impl Pings {
    /// The request between these addresses whose body starts like this, if it still waits.
    fn waiting<A: Family>(
        &mut self,
        instance: InstanceId,
        ends: [A; 2],
        body: &[u8],
    ) -> Option<&mut Request> {
        let &[a, b, c, d] = body.first_chunk()?;
        self.0.get_mut(&EchoId(u16::from_be_bytes([a, b]))).filter(|it| {
            it.outcome.is_none()
                && (it.instance, it.sequence) == (instance, u16::from_be_bytes([c, d]))
                && [it.source, it.destination] == ends.map(Into::<IpAddr>::into)
        })
    }

    /// Returns `None` if the reply is to none of the requests.
    pub(super) fn receive_reply<A: Family>(
        &mut self,
        now: Instant,
        instance: InstanceId,
        reply: &Header<A>,
        body: &[u8],
    ) -> Option<()> {
        let request = self.waiting(instance, [reply.destination, reply.source], body)?;
        let (len, round_trip) = (reply.len - reply.payload_at, now - request.sent);
        request.outcome = Some(EchoOutcome::Reply { len, ttl: reply.ttl, round_trip });
        Some(())
    }

    /// The same for an error from `reporter`.
    pub(super) fn receive_failure<A: Family>(
        &mut self,
        instance: InstanceId,
        reporter: IpAddr,
        failure: Failure,
        quoted: &[u8],
    ) -> Option<()> {
        let header = A::parse_quoted(quoted).ok()?;
        let body = icmp::echo_body(&header, quoted)?;
        let request = self.waiting(instance, [header.source, header.destination], body)?;
        request.outcome = Some(EchoOutcome::Failure(reporter, failure));
        Some(())
    }

    /// Takes a packet of the router's own whose next hop does not answer.
    fn give_up<A: Family>(&mut self, instance: InstanceId, packet: &[u8]) -> Option<()> {
        let own = A::parse(packet).ok()?.source.into();
        self.receive_failure::<A>(instance, own, Failure::host_unreachable::<A>(), packet)
    }
}

impl IpStack {
    pub(crate) fn ping(&mut self, now: Instant, echo: Echo) -> Result<(EchoId, IpAddr), PingError> {
        let Echo { scope, destination, sequence, .. } = echo;
        self.pings.0.retain(|_, request| now - request.sent < LIFETIME);
        if !ip::is_routable(destination) {
            return Err(PingError::Unroutable(destination));
        }
        if self.pings.0.len() >= CAPACITY {
            return Err(PingError::Busy);
        }
        let (source, mut id) = (self.source_of(echo)?, EchoId(self.pipeline.random_id()));
        while self.pings.0.contains_key(&id) {
            id.0 = id.0.wrapping_add(1);
        }
        let mut body = [id.0.to_be_bytes(), sequence.to_be_bytes()].concat();
        body.extend(0..Echo::DATA_LEN as u8);
        let packet = match (source, destination) {
            (IpAddr::V4(source), IpAddr::V4(to)) => icmp::echo_request(source, to, &body),
            (IpAddr::V6(source), IpAddr::V6(to)) => icmp::echo_request(source, to, &body),
            _ => return Err(PingError::ForeignSource(source)),
        };
        let outcome = self.is_own(scope, destination).then_some(EchoOutcome::Reply {
            len: 4 + body.len(),
            ttl: DEFAULT_TTL,
            round_trip: Duration::ZERO,
        });
        if outcome.is_none() && !self.try_originate(scope, &packet) {
            return Err(PingError::NoRoute(destination));
        }
        let instance = scope.instance();
        self.pings
            .0
            .insert(id, Request { instance, source, destination, sequence, sent: now, outcome });
        Ok((id, source))
    }

    pub(crate) fn take_echo_outcome(&mut self, now: Instant, id: EchoId) -> Option<EchoOutcome> {
        if self.pings.0.get(&id).is_some_and(|it| it.outcome.is_none() && now - it.sent < TIMEOUT) {
            return None;
        }
        Some(self.pings.0.remove(&id).and_then(|it| it.outcome).unwrap_or(EchoOutcome::Timeout))
    }

    /// Takes a frame of the router's own whose next hop does not answer, in case it is a ping.
    pub(super) fn give_up_ping(&mut self, interface: InterfaceId, frame: &[u8]) {
        let instance = self.interfaces()[interface].scope.instance();
        let packet = ethernet::Header::parse(frame).map_or(&[][..], |(_, at)| &frame[at..]);
        match is_ipv4(packet) {
            true => self.pings.give_up::<Ipv4Addr>(instance, packet),
            false => self.pings.give_up::<Ipv6Addr>(instance, packet),
        };
    }

    /// Returns whether the packet has left, or waits for a mapping or a neighbour.
    fn try_originate(&mut self, scope: Scope, packet: &[u8]) -> bool {
        let unsent = |it: &Self| Totals(&[it.counters()]).own_unsent();
        let before = unsent(self);
        self.pipeline.originate(scope, packet);
        unsent(self) == before
    }

    fn route_to(&self, scope: Scope, address: IpAddr) -> Option<Route> {
        let router = self.forwarder();
        let routes = if scope == Scope::Underlay { &router.underlay } else { &router.sites };
        Some(routes.find(&Key::new(scope.instance(), address), &Guard::pin())?.value.route.clone())
    }

    fn is_own(&self, scope: Scope, address: IpAddr) -> bool {
        matches!(self.route_to(scope, address), Some(Route::Local))
    }

    fn source_of(
        &self,
        Echo { scope, destination, source, .. }: Echo,
    ) -> Result<IpAddr, PingError> {
        // Answers to an RLOC come back through the underlay, which only instance 0 can reach.
        let may_use_rloc = scope.instance() == InstanceId::DEFAULT;
        let is_ours =
            |own| self.is_own(scope, own) || may_use_rloc && self.is_own(Scope::Underlay, own);
        match (source, scope) {
            (Some(own), _) if ip::is_routable(own) && is_ours(own) => Ok(own),
            (Some(other), _) => Err(PingError::ForeignSource(other)),
            (None, _) if self.is_own(scope, destination) => Ok(destination),
            (None, Scope::Underlay) => {
                self.routing.source_toward(destination).ok_or(PingError::NoRoute(destination))
            }
            (None, Scope::Site(instance)) => {
                let rlocs = self.routing.own_rlocs().into_iter().map(|rloc| rloc.0);
                let rloc =
                    rlocs.filter(|_| may_use_rloc).find(|it| it.is_ipv4() == destination.is_ipv4());
                self.source_in_site(instance, destination)
                    .or(rloc)
                    .ok_or(PingError::NoSource(instance))
            }
        }
    }

    /// The address that faces a host of the site. Any other host can answer only to an EID.
    fn source_in_site(&self, instance: InstanceId, destination: IpAddr) -> Option<IpAddr> {
        let (router, guard) = (self.forwarder(), Guard::pin());
        let entry = router.sites.find(&Key::new(instance, destination), &guard).map(|it| it.value);
        let link = entry.filter(|it| it.claim.is_some()).and_then(|it| it.route.interface());
        let facing = link.and_then(|id| address_toward(&self.interfaces()[id], destination));
        let own = addresses_in(self.interfaces(), Scope::Site(instance));
        let is_no_eid =
            |own: &IpAddr| router.database.find(&Key::new(instance, *own), &guard).is_none();
        facing.or_else(|| {
            own.filter(|own| own.is_ipv4() == destination.is_ipv4()).min_by_key(is_no_eid)
        })
    }
}
