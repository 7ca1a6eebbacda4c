//! Passing an ICMP Time Exceeded about a tunnel's packet on to the host that sent the packet inside, so
//! that `traceroute` shows the routers of the underlay.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Instant;

use locus_forward::{Forwarder, Handling, Scope};
use locus_tables::{Guard, Key};
use locus_wire::icmp::Failure;
use locus_wire::ip::Header;
use locus_wire::{Family, InstanceId, lisp, udp};

use super::tunnels::has_our_udp_header;
use super::{IpStack, is_ipv4};

/// How much of its payload a host needs in order to recognise a packet (RFC 792).
const LEAST_PAYLOAD: usize = 8;

/// The start of the packet inside a quoted one.
#[derive(Clone, Copy)]
struct Carried<'a> {
    bytes: &'a [u8],
    instance: InstanceId,
    /// The length that the headers around it leave for it.
    len: usize,
}

impl IpStack {
    /// Takes an error from the router `reporter`. Returns `None` unless it quotes enough of a packet that
    /// this router could have sent, and is passed on.
    pub(super) fn pass_on_time_exceeded<A: Family>(
        &mut self,
        now: Instant,
        reporter: IpAddr,
        quoted: &[u8],
    ) -> Option<()> {
        let outer = A::parse_quoted(quoted).ok()?;
        let is_ours = self.tunnels.may_have_sent(&outer, quoted)
            || is_own_inner_tunnel(self.forwarder(), &outer, quoted);
        let data = outer.payload(quoted).get(udp::HEADER_LEN..).filter(|_| is_ours)?;
        let (header, bytes) = lisp::Header::parse(data)?;
        let len = outer.len - outer.payload_at - lisp::OVERHEAD;
        let carried = Carried { bytes, instance: header.instance(), len };
        match is_ipv4(bytes) {
            true => self.tell_sender::<Ipv4Addr>(now, reporter, carried),
            false => self.tell_sender::<Ipv6Addr>(now, reporter, carried),
        }
    }

    fn tell_sender<A: Family>(
        &mut self,
        now: Instant,
        reporter: IpAddr,
        Carried { bytes, instance, len }: Carried<'_>,
    ) -> Option<()> {
        let inner = A::parse_quoted(bytes).ok()?;
        let needed = LEAST_PAYLOAD.min(inner.len - inner.payload_at);
        if inner.len != len || inner.payload(bytes).len() < needed {
            return None;
        }
        if instance == InstanceId::DEFAULT && is_own_inner_tunnel(self.forwarder(), &inner, bytes) {
            return self.pass_on_time_exceeded::<A>(now, reporter, bytes);
        }
        self.pings.receive_failure::<A>(instance, reporter, Failure::TimeExceeded, bytes).or_else(
            || {
                let scope = scope_of_sender(self.forwarder(), instance, &inner, bytes)?;
                self.errors.pass_on::<A>(now, scope, reporter, bytes, &mut self.pipeline)
            },
        )
    }
}

/// Whether a packet could be the inner of two tunnels that start here.
fn is_own_inner_tunnel<A: Family>(router: &Forwarder, header: &Header<A>, bytes: &[u8]) -> bool {
    let source = Key::new(InstanceId::DEFAULT, header.source);
    router.recursion.is_used
        && has_our_udp_header(header, bytes)
        && router.rlocs.find(&source, &Guard::pin()).is_some()
}

/// Whose routes lead back to the sender of a packet, if it is one that the router would put in a tunnel.
fn scope_of_sender<A: Family>(
    router: &Forwarder,
    instance: InstanceId,
    inner: &Header<A>,
    bytes: &[u8],
) -> Option<Scope> {
    let (guard, roles, source) = (Guard::pin(), router.roles, Key::new(instance, inner.source));
    let is_tunnelled = |from: A, to: A| {
        let found = router.map_cache.lookup(instance, from, to, &guard);
        found.is_some_and(|it| matches!(it.value.handling, Handling::Tunnelled { .. }))
    };
    let is_eid = router.database.find(&source, &guard).is_some();
    if !is_tunnelled(inner.source, inner.destination) || !(is_eid || roles.relays()) {
        return None;
    }
    let is_in_site = router.sites.find(&source, &guard).is_some_and(|it| it.value.claim.is_some());
    // An ITR whose tunnel an RTR carries is in the underlay, and so are a PITR's senders.
    let is_outside = lisp::is_data(inner.protocol, inner.payload(bytes))
        || roles.pitr && !(roles.rtr && is_tunnelled(inner.destination, inner.source));
    match instance == InstanceId::DEFAULT && is_outside && !is_in_site {
        true => Some(Scope::Underlay),
        false => Some(Scope::Site(instance)),
    }
}
