//! How much of a prefix the routes still lead to (RFC 9300 section 11).

use ipnet::IpNet;
use locus_forward::{Route, Scope};
use locus_tables::Guard;
use locus_wire::{EidPrefix, InstanceId};

use super::{RouteOrigin, Routing, inside, longest};

/// How many of the routes inside a prefix are looked at to tell whether a PETR reaches it.
const SAMPLED: usize = 64;

/// Addresses that never had a route do not count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    Nothing,
    Part,
    Whole,
}

fn leads_on(routes: &[(RouteOrigin, Route)]) -> bool {
    routes.iter().any(|(_, route)| route.interface().is_some())
}

impl Routing {
    /// For a prefix of the database.
    pub(crate) fn reach(&self, eid: EidPrefix) -> Reach {
        let (scope, prefix) = (Scope::Site(eid.instance), eid.prefix);
        if !self.has_failures() || self.rlocs().get(eid, &Guard::pin()).is_some() {
            return Reach::Whole;
        }
        let is_covered =
            longest(|key| self.routes.get(key), scope, prefix).any(|(_, it)| leads_on(it));
        let is_own = |&part: &IpNet| self.owner(scope, part).is_some_and(|it| it.eid == eid);
        let parts =
            self.routed_inside(scope, prefix).filter(is_own).chain(is_covered.then_some(prefix));
        let (working, lost): (Vec<_>, Vec<_>) = parts.partition(|&part| self.works(scope, part));
        match (working.is_empty(), lost.is_empty()) {
            (_, true) => Reach::Whole,
            (false, false) => Reach::Part,
            (true, false) => Reach::Nothing,
        }
    }

    /// Whether a PETR has no way to a prefix. Senders ask about wide ones, which a full table without a
    /// default route covers only in parts.
    pub(crate) fn has_lost_exit(&self, EidPrefix { instance, prefix }: EidPrefix) -> bool {
        let underlay = (instance == InstanceId::DEFAULT).then_some(Scope::Underlay);
        let scopes = || [Scope::Site(instance)].into_iter().chain(underlay);
        if scopes().any(|scope| self.works(scope, prefix)) {
            return false;
        }
        let default = std::iter::successors(Some(prefix), IpNet::supernet).last().unwrap_or(prefix);
        let had_default = scopes().any(|scope| {
            self.routes.get(&(scope, default)).is_some_and(|it| leads_on(it))
                || self.imported_defaults.contains(&(scope, default))
        });
        let parts =
            scopes().flat_map(|scope| self.routes.range(inside((scope, prefix))).take(SAMPLED));
        let (links, remote): (Vec<_>, Vec<_>) = parts
            .filter(|(_, routes)| leads_on(routes))
            .partition(|(_, routes)| routes[0].0 == RouteOrigin::Connected);
        let works = |&(&(scope, part), _): &(&(Scope, IpNet), _)| self.works(scope, part);
        let has_links = remote.is_empty() && !links.is_empty() && links.iter().all(works);
        had_default || !(remote.iter().any(works) || has_links)
    }

    fn routed_inside(&self, scope: Scope, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        let keys = self.configured.range(inside((scope, prefix)));
        keys.filter(|key| leads_on(&self.routes[key])).map(|&(_, part)| part)
    }

    fn works(&self, scope: Scope, prefix: IpNet) -> bool {
        let route = self.route(scope, prefix);
        !matches!(route, Route::Unreachable) && !self.is_silent(&route)
    }
}
