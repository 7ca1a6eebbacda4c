//! How much of a prefix the routes still lead to (RFC 9300 section 11).

use ipnet::IpNet;
use locus_forward::{Route, Scope};
use locus_tables::Guard;
use locus_wire::{EidPrefix, InstanceId};

use super::{RouteOrigin, Routing, inside, longest};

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

    /// Whether a failure has left a PETR without a way to some of a prefix.
    pub(crate) fn has_lost_exit(&self, EidPrefix { instance, prefix }: EidPrefix) -> bool {
        let underlay = (instance == InstanceId::DEFAULT).then_some(Scope::Underlay);
        let scopes = || [Scope::Site(instance)].into_iter().chain(underlay);
        let mut parts = scopes()
            .flat_map(|scope| {
                self.routed_inside(scope, prefix).map(move |it| self.works(scope, it))
            })
            .peekable();
        self.has_failures()
            && !scopes().any(|scope| self.works(scope, prefix))
            && (parts.peek().is_none() || parts.any(|works| !works))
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
