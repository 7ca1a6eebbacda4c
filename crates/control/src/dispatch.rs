//! Which part takes which event, notice and control message.

use std::time::Instant;

use locus_forward::notice::Notice;
use locus_forward::{Buffer, DropReason};
use locus_wire::Rloc;
use locus_wire::control::{MapRequest, Message, Purpose};

use crate::ip::Envelope;
use crate::{Control, ip, map_cache, reachability, site};

impl Control {
    /// Hands on what the parts report, until none has anything left to report.
    ///
    /// The tables are brought up to date before the next packet is looked at. Map-Requests go last,
    /// since anything before them may answer or add one.
    pub(crate) fn dispatch_events(&mut self, now: Instant) {
        loop {
            if let Some(event) = self.site.poll() {
                self.dispatch_site_event(now, event);
            } else if let Some(event) = self.map_cache.poll(now, &mut self.cx) {
                self.dispatch_map_cache_event(now, event);
            } else if let Some(event) = self.reachability.poll(now, &self.map_cache, &mut self.cx) {
                self.dispatch_reachability_event(now, event);
            } else if let Some(event) = self.cx.ip.poll(now) {
                self.dispatch_ip_event(now, event);
            } else if !self.map_cache.send_next_request(now, &self.site, &mut self.cx) {
                return;
            }
        }
    }

    fn dispatch_site_event(&mut self, now: Instant, event: site::Event) {
        match event {
            site::Event::MappingsChanged(changed) => self.map_cache.find_peers(now, changed),
        }
    }

    fn dispatch_map_cache_event(&mut self, now: Instant, event: map_cache::Event) {
        use map_cache::Event::*;
        match event {
            LocatorsUsed(locators, eid) => {
                self.reachability.watch(now, locators.needs(), eid, &mut self.cx);
                self.multicast.join(now, &locators.needs().groups);
            }
            LocatorsReleased(locators, eid) => {
                self.reachability.unwatch(now, locators.needs(), eid, &mut self.cx);
                self.multicast.leave(now, &locators.needs().groups);
            }
            EtrAnswered { rloc, echoes_nonces } => {
                self.reachability.handle_echo_bit(now, rloc, echoes_nonces, &self.cx)
            }
            Solicited(eid) => self.reachability.check(now, eid, &self.map_cache, &mut self.cx),
            PeersFound { peers, changed } => self.site.solicit(now, peers, &changed),
        }
    }

    fn dispatch_reachability_event(&mut self, now: Instant, event: reachability::Event) {
        use reachability::Event::*;
        match event {
            ProbeDue(eid) => {
                let turn = self.map_cache.take_turn(now, eid);
                self.reachability.take_turn(now, eid, turn, &mut self.cx);
            }
            ProbeSent(eid) => self.map_cache.note_use(now, eid),
            Doubt(eid) => self.map_cache.doubt(now, eid),
            Refusal { eid, rloc, refuses } => self.map_cache.set_refusal(eid, rloc, refuses),
            Probed { eid, prober } => self.map_cache.keep_for_prober(now, eid, prober),
        }
    }

    fn dispatch_ip_event(&mut self, now: Instant, event: ip::Event) {
        use ip::Event::*;
        match event {
            RoutesChanged => self.site.review_reach(now, &mut self.cx),
            InterfacesChanged(old) => {
                self.site.follow_rlocs(now, &mut self.cx);
                self.map_cache.set_own_rlocs(now, &self.cx.ip.routing().own_rlocs());
                self.multicast.follow_interfaces(now, &old, &mut self.cx);
            }
            Notice(notice) => self.dispatch_notice(now, notice),
            Miss(packet, host) => self.map_cache.handle_miss(now, packet, host, &mut self.cx),
            NoLocator(host) => self.map_cache.handle_no_locator(now, host),
            ControlMessage(datagram) => {
                let fate = self.dispatch_message(now, datagram.data(), datagram.envelope());
                self.cx.ip.count(datagram.frame(), fate);
            }
            Datagram(datagram) => match self.reachability.receive_service_check(&datagram) {
                true => self.cx.ip.count(datagram.frame(), Ok(())),
                false => self.cx.ip.refuse(now, &datagram),
            },
            Membership { frame, arrival, kernel_has_copy } => {
                let fate = self.multicast.receive(now, arrival, frame.bytes(), &mut self.cx);
                self.cx.ip.count(frame.bytes(), if kernel_has_copy { Ok(()) } else { fate });
            }
        }
    }

    pub(crate) fn dispatch_notice(&mut self, now: Instant, notice: Notice) {
        let cx = &mut self.cx;
        match notice {
            Notice::Stale(stale) => self.site.handle_stale(now, stale, cx),
            Notice::Misdirected(packet) => self.site.handle_misdirected(now, packet, cx),
            Notice::Outdated(eid, held) => self.map_cache.handle_outdated(now, eid, held),
            Notice::Status(eid, version, bits) => {
                self.map_cache.handle_status_bits(now, eid, version, bits, cx)
            }
            Notice::Unmapped { source, destination, sender } => {
                self.map_cache.glean(now, source, destination, sender, cx)
            }
            Notice::EchoRequest(rloc, nonce) => {
                self.reachability.handle_echo_request(now, rloc, nonce, cx)
            }
            Notice::Echo(rloc) => self.reachability.handle_echo(now, rloc),
            Notice::NoEcho(rloc) => self.reachability.handle_no_echo(now, rloc, cx),
            Notice::Dropped { reason, sender, held: (eid, held), versions } => {
                if cx.log.allows_drop(now, reason) {
                    tracing::warn!(
                        reason = <&str>::from(reason),
                        %sender,
                        source_version = %versions.source,
                        destination_version = %versions.destination,
                        "dropped a packet; {eid} is at version {held}"
                    );
                }
            }
        }
    }

    fn dispatch_message(
        &mut self,
        now: Instant,
        bytes: &[u8],
        envelope: Envelope,
    ) -> Result<(), DropReason> {
        let (cx, sender) = (&mut self.cx, envelope.sender);
        let message = Message::parse(bytes).map_err(|error| {
            if cx.log.allows(now) {
                tracing::warn!(%sender, "dropped a control message: {error}");
            }
            if Purpose::of(bytes) == Purpose::Probe {
                self.reachability.handle_unreadable_reply(now, Rloc(sender.ip()));
            }
            DropReason::BadControlMessage
        })?;
        cx.ip.count_unknown_records(message.unknown_records());
        match message {
            Message::Request(request) => self.dispatch_request(now, &request, envelope),
            // Probes do not go through the mapping system (RFC 9301 section 5.2).
            Message::Encapsulated(ecm) if !ecm.request.is_probe && !ecm.request.is_smr => {
                let sender = (sender.ip(), ecm.reply_port).into();
                self.site.answer_request(now, &ecm.request, Envelope { sender, ..envelope }, cx)
            }
            Message::Reply(reply) if reply.is_probe => {
                let sender = Rloc(sender.ip());
                self.reachability.receive_probe_reply(now, &reply, sender, &self.map_cache, cx)
            }
            Message::Reply(reply) => self.map_cache.receive_reply(now, reply, sender.ip(), cx),
            Message::Notify(notify) => {
                let fate =
                    (self.site.receive_notify(now, &notify, bytes, cx)).unwrap_or_else(|| {
                        self.map_cache.receive_notify(now, notify, bytes, sender, cx)
                    });
                if fate == Err(DropReason::Unauthenticated) && cx.log.allows(now) {
                    tracing::warn!(%sender, "a Map-Notify fails authentication");
                }
                fate
            }
            Message::Encapsulated(_) | Message::Register(_) | Message::NotifyAck(_) => {
                Err(DropReason::BadControlMessage)
            }
        }
    }

    /// One Map-Request can be both an SMR and a probe.
    fn dispatch_request(
        &mut self,
        now: Instant,
        request: &MapRequest,
        envelope: Envelope,
    ) -> Result<(), DropReason> {
        let Self { cx, site, map_cache, reachability, .. } = self;
        let as_smr = request.is_smr.then(|| map_cache.receive_smr(now, request));
        if !request.is_probe {
            return as_smr.unwrap_or_else(|| site.answer_request(now, request, envelope, cx));
        }
        let as_probe = reachability.answer_probe(now, request, envelope, site, map_cache, cx);
        as_smr.map_or(as_probe, |as_smr| as_probe.or(as_smr))
    }
}
