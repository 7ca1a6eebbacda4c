//! The control thread's logic: the one writer of the tables that the workers read.
//!
//! It does no I/O and reads no clock. [`Control`] takes the time with every event, and gives back
//! frames to send and its next deadline. It has one part for each role, each in a folder:
//!
//! ```text
//! inspect -> reachability -> map_cache -> site -> ip
//!         -> multicast ----------------->
//! ```
//!
//! A part may read those to its right, and sends through `ip`. It changes no other part. It reports
//! what has happened as an `Event`, and `dispatch` hands that to whichever part it concerns.

mod context;
mod dispatch;
mod forwarder;
mod hops;
mod inspect;
mod interner;
mod ip;
mod map_cache;
mod multicast;
mod nonces;
mod reachability;
mod site;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ipnet::IpNet;
use locus_config::Config;
use locus_forward::notice::Notice;
use locus_forward::punt::Punt;
use locus_forward::{
    Buffer, Counters, Departure, DropReason, Forwarder, HeapBuffer, Interface, InterfaceId,
    Interfaces, PortId,
};
use locus_wire::{EidPrefix, Mapping, MappingKey, Rloc};

use crate::context::{Context, Log};
pub use crate::inspect::{ExamplePacket, Explanation, Fate, Inspector, SentFrame, Summary};
pub use crate::ip::{
    AddedRlocs, Echo, EchoId, EchoOutcome, NeighborStatus, PingError, PortFacts, RouteChange,
    RouteOrigin, RouteStatus, Station,
};
use crate::ip::{InterfaceSource, IpStack, Routing};
use crate::map_cache::MapCache;
pub use crate::map_cache::{CachedMapping, Origin, ProvisionError, Selection};
use crate::multicast::Multicast;
pub use crate::multicast::ReceiverStatus;
use crate::nonces::Nonces;
pub use crate::nonces::Seeds;
use crate::reachability::Reachability;
pub use crate::reachability::{Fault, LocatorStatus, PathStatus};
use crate::site::Site;
use crate::site::versions::DatabaseSnapshot;
pub use crate::site::{DrainStatus, OwnMapping, RegistrationStatus, versions};

/// Everything that a router does besides forwarding.
pub struct Control {
    cx: Context,
    site: Site,
    map_cache: MapCache,
    reachability: Reachability,
    multicast: Multicast,
}

impl Control {
    /// Builds the tables. `ports` describes each of the configuration's devices. All links start up.
    pub fn new(
        now: Instant,
        config: &Config,
        database: DatabaseSnapshot,
        ports: &[PortFacts],
        seeds: Seeds,
    ) -> Self {
        let interfaces = InterfaceSource::new(config, ports);
        let mut routing = Routing::new(config, interfaces.build());
        let site = Site::new(config, &routing);
        let map_cache = MapCache::new(now, config, &routing);
        let reachability = Reachability::new(now, config, &mut routing);
        let multicast = Multicast::new(now, config, &routing);
        let forwarder = forwarder::build(config, &routing, &map_cache, &reachability, &multicast);
        let mut nonces = Nonces::new(now, seeds);
        let ip = IpStack::new(now, config, interfaces, routing, forwarder, nonces.random());
        let cx = Context { ip, nonces, log: Log::default() };

        let mut control = Self { cx, site, map_cache, reachability, multicast };
        control.set_database(now, database);
        for mapping in &config.static_mappings {
            control.provision(now, mapping.clone(), Origin::Static);
        }
        control
    }

    /// The pipeline over this router's tables. Each worker takes a clone.
    pub fn forwarder(&self) -> &Forwarder {
        self.cx.ip.forwarder()
    }

    /// What became of the packets that workers handed over.
    pub fn counters(&self) -> &Arc<Counters> {
        self.cx.ip.counters()
    }

    /// The tables and figures, as `show` and `explain` read them.
    pub fn inspect(&self) -> Inspector<'_> {
        Inspector::new(
            &self.cx.ip,
            &self.site,
            &self.map_cache,
            &self.reachability,
            &self.multicast,
        )
    }

    /// Takes a frame from a worker.
    pub fn handle_punt(&mut self, now: Instant, Punt { frame, cause, peer }: Punt<impl Buffer>) {
        self.cx.ip.queue_punt(Punt { frame: HeapBuffer::new(frame.bytes()), cause, peer });
        self.dispatch_events(now);
    }

    /// Takes a notice from a worker.
    pub fn handle_notice(&mut self, now: Instant, notice: Notice) {
        self.dispatch_notice(now, notice);
        self.dispatch_events(now);
    }

    /// Takes the state of a port's link: when it is first known, whenever it changes, and when a bond has
    /// moved to another cable.
    pub fn handle_link(&mut self, now: Instant, port: PortId, is_up: bool) {
        self.cx.ip.handle_link(now, port, is_up);
        self.site.handle_link(now, port, is_up, &self.cx);
        self.multicast.handle_link(now, port, is_up, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Takes a frame that the kernel has sent on the TAP of an interface.
    pub fn handle_tap(&mut self, now: Instant, interface: InterfaceId, frame: &[u8]) {
        self.cx.ip.handle_tap(now, interface, frame);
        self.dispatch_events(now);
    }

    /// The interfaces as they are now. Any change makes a new table.
    pub fn interfaces(&self) -> &Arc<Interfaces> {
        self.cx.ip.interfaces()
    }

    /// Takes the interfaces of a reload, ahead of all else in it. Returns them without what Linux has added.
    pub fn set_interfaces(&mut self, now: Instant, config: &Config) -> Vec<Interface> {
        let configured = self.cx.ip.configure_interfaces(now, config);
        self.dispatch_events(now);
        configured
    }

    /// Takes the addresses that Linux has added to the TAP of an interface, best first.
    pub fn set_added_addresses(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        addresses: Vec<IpNet>,
    ) {
        self.cx.ip.set_added_addresses(now, interface, addresses);
        self.dispatch_events(now);
    }

    /// The RLOCs among those, for the locators that name an interface.
    pub fn added_rlocs(&self) -> AddedRlocs {
        self.cx.ip.added_rlocs()
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_deadline(&self) -> Option<Instant> {
        locus_timing::earliest([
            self.cx.ip.next_deadline(),
            self.site.next_deadline(),
            self.map_cache.next_deadline(),
            self.reachability.next_deadline(),
            self.multicast.next_deadline(),
        ])
    }

    /// Does what has become due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.cx.ip.handle_timeout(now);
        self.site.handle_timeout(now, &mut self.cx);
        self.map_cache.handle_timeout(now, &mut self.cx);
        // No probe is to go for a mapping that has just expired.
        self.dispatch_events(now);
        self.reachability.handle_timeout(now, &self.map_cache, &mut self.cx);
        self.multicast.handle_timeout(now, &mut self.cx);
        self.dispatch_events(now);
    }

    /// The next frame to send. Whoever sends it, or fails to, counts it.
    pub fn poll_transmit(&mut self) -> Option<(HeapBuffer, Departure)> {
        self.cx.ip.poll_transmit()
    }

    /// The next frame for the TAP of an interface. It has no VLAN tag.
    pub fn poll_tap(&mut self) -> Option<(InterfaceId, Vec<u8>)> {
        self.cx.ip.poll_tap()
    }

    /// The frames that have been dropped here since the last call, if that said to `keep_watching`.
    pub fn take_dropped(&mut self, keep_watching: bool) -> Vec<(Vec<u8>, DropReason)> {
        self.cx.ip.take_dropped(keep_watching)
    }

    /// How long each answer since the last call has taken, from the first request for it.
    pub fn take_resolution_times(&mut self) -> Vec<Duration> {
        self.map_cache.take_resolution_times()
    }

    /// Takes all that a reload can change but interfaces and mappings. `old` is what has been in force.
    pub fn reconfigure(&mut self, now: Instant, old: &Config, new: &Config) {
        self.cx.ip.reconfigure(now, old, new);
        self.site.reconfigure(now, old, new);
        self.map_cache.reconfigure(now, old, new);
        self.reachability.reconfigure(now, new, &mut self.cx);
        self.multicast.reconfigure(now, old, new, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Starts asking for these gateways and for the next hops toward these RLOCs, so that no packet
    /// will have to wait for them. Returns whether all are known.
    pub fn prepare(&mut self, now: Instant, gateways: &[Station], rlocs: &[Rloc]) -> bool {
        self.cx.ip.prepare(now, gateways, rlocs)
    }

    /// Sends one echo request. Returns what to ask for its outcome by, and its source.
    pub fn ping(&mut self, now: Instant, echo: Echo) -> Result<(EchoId, IpAddr), PingError> {
        let sent = self.cx.ip.ping(now, echo);
        self.dispatch_events(now);
        sent
    }

    /// What has become of an echo request, once that is known. It is then forgotten.
    pub fn take_echo_outcome(&mut self, now: Instant, id: EchoId) -> Option<EchoOutcome> {
        self.cx.ip.take_echo_outcome(now, id)
    }

    /// Takes changes to the kernel's routes.
    pub fn import_routes(&mut self, changes: Vec<RouteChange>) {
        self.cx.ip.import_routes(changes);
    }

    /// Takes the database, whose history has been saved.
    pub fn set_database(&mut self, now: Instant, database: DatabaseSnapshot) {
        self.site.set_database(now, database, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Adds or replaces a Map-Cache entry that is `Static` or `Added`.
    pub fn provision(&mut self, now: Instant, mapping: Mapping, origin: Origin) {
        self.map_cache.provision(now, mapping, origin, &mut self.cx);
        self.dispatch_events(now);
    }

    /// Removes a Map-Cache entry of any origin, if it is there.
    pub fn delete(&mut self, now: Instant, key: MappingKey) {
        self.map_cache.delete(now, key);
        self.dispatch_events(now);
    }

    /// Removes what has been learned for a prefix, and leaves any entry of the operator's.
    pub fn forget(&mut self, now: Instant, eid: EidPrefix) {
        self.map_cache.forget(eid);
        self.dispatch_events(now);
    }

    /// Removes a Map-Cache entry for a command, which may not touch those of the configuration.
    pub fn unprovision(&mut self, now: Instant, key: MappingKey) -> Result<(), ProvisionError> {
        self.map_cache.check_unconfigured(key)?.ok_or(ProvisionError::Absent(key.0))?;
        self.delete(now, key);
        Ok(())
    }

    /// Takes what the last run had learned, in order of the keys and with what is left of each TTL.
    pub fn restore(&mut self, now: Instant, mappings: &[Mapping]) {
        for of_one_prefix in mappings.chunk_by(|a, b| a.eid == b.eid).rev() {
            self.map_cache.restore(now, of_one_prefix, &mut self.cx);
            self.dispatch_events(now);
        }
    }
}
