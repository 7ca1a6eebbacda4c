//! What the routing tables say about the prefixes of the database, and about those that have left it.

use std::sync::Arc;

use ipnet::IpNet;
use locus_forward::{DatabaseEntry, Route, RouteEntry, Scope};
use locus_tables::{Guard, PrefixMap};
use locus_wire::{EidPrefix, InstanceId};

use super::{RouteOrigin, Routing, longest};

/// Where a prefix is listed. The underlay may send packets for instance 0 here without a tunnel, and
/// must not get them back. A default mapping says nothing about the underlay.
fn keys(eid: EidPrefix) -> impl Iterator<Item = (Scope, IpNet)> {
    let is_shared = eid.instance == InstanceId::DEFAULT && eid.prefix.prefix_len() != 0;
    let scopes =
        [Scope::Site(eid.instance)].into_iter().chain(is_shared.then_some(Scope::Underlay));
    scopes.map(move |scope| (scope, eid.prefix))
}

impl Routing {
    /// Adds and removes prefixes of the database.
    pub(in crate::ip) fn set_eids(&mut self, eids: Vec<(EidPrefix, Option<Arc<DatabaseEntry>>)>) {
        let is_news = |(eid, entry): &(EidPrefix, Option<_>)| {
            entry.is_some() != self.eids.contains(&(Scope::Site(eid.instance), eid.prefix))
        };
        let (added, removed): (Vec<_>, Vec<_>) =
            eids.into_iter().filter(is_news).partition(|(_, entry)| entry.is_some());
        let changed = added.iter().chain(&removed).map(|&(eid, _)| (eid, ())).collect();
        // The new come before the old go, so that an address that moves between two is never without.
        for (eid, entry) in added.into_iter().chain(removed) {
            for key in keys(eid) {
                match entry {
                    Some(_) => self.eids.insert(key),
                    None => self.eids.remove(&key),
                };
            }
            self.own_eids.set(eid, entry);
        }
        self.publish_inside(&changed);
    }

    /// Says of each prefix whether it is one that has left the database.
    pub(in crate::ip) fn set_departed(&mut self, eids: &[(EidPrefix, bool)]) {
        let changes = eids.iter().filter(|&&(eid, has_departed)| {
            let key = (Scope::Site(eid.instance), eid.prefix);
            if has_departed { self.departed.insert(key) } else { self.departed.remove(&key) }
        });
        let changed = changes.map(|&(eid, _)| (eid, ())).collect();
        self.publish_inside(&changed);
    }

    fn publish_inside(&mut self, changed: &PrefixMap<()>) {
        if changed.is_empty() {
            return;
        }
        self.publish_where(|scope, it| {
            changed.cover(EidPrefix::new(scope.instance(), it)).is_some()
        });
        for key @ (scope, prefix) in changed.keys().copied().flat_map(keys) {
            if !self.eids.contains(&key) {
                self.publish(scope, prefix);
            }
        }
    }

    /// The longest prefix of the database that covers `prefix`.
    pub(super) fn owner(&self, scope: Scope, prefix: IpNet) -> Option<Arc<DatabaseEntry>> {
        let (eid, guard) = (EidPrefix::new(scope.instance(), prefix), Guard::pin());
        self.database().find_cover(eid, &guard, Some).map(|found| Arc::clone(found.value))
    }

    /// Completes an entry that has only what the routes say.
    pub(super) fn with_eid(
        &self,
        (scope, prefix): (Scope, IpNet),
        routed: RouteEntry,
    ) -> RouteEntry {
        let RouteEntry { route, claim, .. } = routed;
        let eid = self.owner(scope, prefix);
        let owned = eid.as_ref().map(|entry| entry.eid.prefix.prefix_len());
        if scope == Scope::Underlay {
            // A longer route wins, and so does a link of the core that has the very same prefix.
            let is_on_link = || {
                let mut routes = longest(|key| self.routes.get(key), scope, prefix).take(1);
                routes.any(|(_, routes)| routes[0].0 == RouteOrigin::Connected)
            };
            let is_sites = owned > Some(0) && (owned > claim || owned == claim && !is_on_link());
            let claim = if is_sites && self.delivers_native { owned } else { claim };
            return RouteEntry { route, eid: eid.filter(|_| is_sites), claim };
        }
        let departed = (!self.departed.is_empty() && !matches!(route, Route::Local))
            .then(|| longest(|key| self.departed.get(key), scope, prefix).next())
            .flatten();
        let has_departed = departed.map(|(len, _)| len) > owned;
        let is_misdirected = has_departed || eid.is_some() && self.is_silent(&route);
        let route = if is_misdirected { Route::Misdirected(route.into()) } else { route };
        RouteEntry { route, eid, claim: claim.max(owned) }
    }
}
