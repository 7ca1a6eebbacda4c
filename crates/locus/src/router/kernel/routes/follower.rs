//! Applies each notice to the copy of the table, and says when only a dump can tell its effect.

use std::collections::HashMap;

use ipnet::IpNet;

use super::message::{Change, LinkState, Message};
use super::route::{Family, Route};
use super::table::Table;

/// Why the routes of a family, or of both, must be read again.
pub(super) struct Reread {
    pub(super) family: Option<Family>,
    pub(super) reason: &'static str,
}

#[derive(Default)]
pub(super) struct Follower {
    /// The last state of each interface, since most notices about one change nothing for its routes.
    links: HashMap<u32, LinkState>,
}

impl Follower {
    /// After lost notices, the next one for an interface may be its last change undone.
    pub(super) fn forget_links(&mut self) {
        self.links.clear();
    }

    pub(super) fn apply(&mut self, table: &mut Table, notice: Message) -> Option<Reread> {
        match notice {
            Message::Route(prefix, change, route) => {
                let is_ambiguous = is_ambiguous(table, prefix, change, &route);
                table.change(prefix, change, route);
                is_ambiguous.then_some(Reread {
                    family: Some(Family::Ipv6),
                    reason: "one of several routes with the same prefix and metric has changed",
                })
            }
            Message::NarrowRoute(..) => None,
            Message::Nexthop(id, nexthop) => {
                // The routes through a blackhole have not shown their own types.
                let was_blackhole = table.nexthops().is_blackhole(id);
                table.set_nexthop(id, nexthop);
                let nexthops = table.nexthops();
                (was_blackhole && nexthops.get(id).is_some() && !nexthops.is_blackhole(id))
                    .then_some(Reread { family: None, reason: "a blackhole nexthop has changed" })
            }
            // Routes and nexthop objects go with their interface, and no notice says so.
            Message::Link(link, state) => {
                let old = self.links.remove(&link);
                self.links.extend(state.map(|state| (link, state)));
                (state.is_none() || state != old)
                    .then_some(Reread { family: None, reason: "an interface has changed" })
            }
            // An address takes with it the routes whose source it is, and if it is the last, all routes
            // of its interface. A new IPv4 address revives the dead hops there.
            Message::Address { family, is_added } => (!is_added || family == Family::Ipv4)
                .then_some(Reread { family: Some(family), reason: "an address has changed" }),
        }
    }
}

/// Whether the notice leaves open which routes of its prefix and metric remain, or in what order. In
/// IPv6 each hop has its own place in that order, and no message gives it.
fn is_ambiguous(table: &Table, prefix: IpNet, change: Change, route: &Route) -> bool {
    prefix.addr().is_ipv6()
        && matches!(change, Change::Replace | Change::Remove)
        && table.routes_to(prefix).filter(|it| it.metric == route.metric).count() > 1
}
