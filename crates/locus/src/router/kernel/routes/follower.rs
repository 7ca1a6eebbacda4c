//! Applies each notice to the copy of the table, and says when only a dump can tell its effect.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use super::message::{Change, LinkState, Message};
use super::nexthops::Nexthop;
use super::route::{Family, Route};
use super::table::Table;

/// How many unusable routes may come before those that went unannounced are looked for. A larger
/// table takes as many as it has prefixes.
const MOST_UNUSABLE: usize = 1 << 16;

/// Why the routes of a family, or of both, must be read again.
pub(super) struct Doubt {
    pub(super) family: Option<Family>,
    pub(super) reason: &'static str,
}

#[derive(Default)]
pub(super) struct Follower {
    /// The last state of the interfaces that usable routes depend on.
    links: HashMap<u32, LinkState>,
    /// Unusable routes that have come, less those that have gone, since the table had `prefix_count`.
    unusable: usize,
    prefix_count: usize,
}

impl Follower {
    /// After lost notices, the next one for an interface may be its last change undone.
    pub(super) fn forget_links(&mut self) {
        self.links.clear();
    }

    /// `dumping` is the family whose routes are not yet all known.
    pub(super) fn apply(
        &mut self,
        table: &mut Table,
        notice: Message,
        dumping: Option<Family>,
    ) -> Option<Doubt> {
        match notice {
            Message::Route(prefix, change, route) => {
                let family = Family::of(prefix.addr());
                let is_ambiguous =
                    is_ambiguous(table, prefix, change, &route, dumping == Some(family));
                let are_too_many =
                    !table.nexthops().may_use(&route) && self.count_unusable(table, change);
                table.change(prefix, change, route);
                match (are_too_many, is_ambiguous) {
                    (true, _) => {
                        Some(Doubt { family: None, reason: "many unusable routes have come" })
                    }
                    (_, true) => Some(Doubt {
                        family: Some(family),
                        reason: "one of several routes with the same prefix and metric has changed",
                    }),
                    _ => None,
                }
            }
            Message::NarrowRoute(..) => None,
            Message::Nexthop(id, nexthop) => {
                // The routes through a blackhole have not shown their own types.
                let was_blackhole = table.nexthops().is_blackhole(id);
                table.set_nexthop(id, nexthop);
                let nexthops = table.nexthops();
                (was_blackhole && nexthops.get(id).is_some() && !nexthops.is_blackhole(id))
                    .then_some(Doubt { family: None, reason: "a blackhole nexthop has changed" })
            }
            Message::Link(link, state) => self.apply_link(table, link, state),
            Message::Address { link, address, is_added } => {
                affects_routes(table, link, address, is_added).then_some(Doubt {
                    family: Some(Family::of(address)),
                    reason: "an address has changed",
                })
            }
        }
    }

    /// Returns whether it is time to look for those that have gone.
    fn count_unusable(&mut self, table: &Table, change: Change) -> bool {
        self.unusable = match change {
            Change::Remove => self.unusable.saturating_sub(1),
            Change::Replace => self.unusable,
            _ => self.unusable + 1,
        };
        let is_time = self.unusable > self.prefix_count.max(MOST_UNUSABLE);
        if is_time {
            (self.unusable, self.prefix_count) = (0, table.prefix_count());
        }
        is_time
    }

    fn apply_link(
        &mut self,
        table: &mut Table,
        link: u32,
        state: Option<LinkState>,
    ) -> Option<Doubt> {
        let (old, is_used) = (self.links.remove(&link), is_used(table, link));
        self.links.extend(state.filter(|_| is_used).map(|state| (link, state)));
        if state.is_none_or(|it| !it.is_up || !it.has_carrier) {
            let is_on_it = |_, it: &_| matches!(it, Nexthop::Single(hop) if hop.link == link);
            for id in table.nexthops().ids_where(is_on_it) {
                table.set_nexthop(id, None);
            }
        }
        (is_used && (state.is_none() || state != old))
            .then_some(Doubt { family: None, reason: "an interface has changed" })
    }
}

fn is_used(table: &Table, link: u32) -> bool {
    table.nexthops().is_tap(link)
        || table.has_usable(|route| route.hops.iter().any(|hop| hop.link == link))
}

/// A new address revives dead hops. One that goes takes the routes with it whose source it is, and
/// if it is the last, all routes of its interface.
fn affects_routes(table: &Table, link: u32, address: IpAddr, is_added: bool) -> bool {
    if is_added {
        table.has_usable(|route| route.hops.iter().any(|hop| hop.link == link && hop.is_dead))
    } else {
        is_used(table, link) || table.has_usable(|route| route.source == Some(address))
    }
}

/// Whether the notice leaves open which routes of its prefix and metric remain, or in what order.
fn is_ambiguous(
    table: &Table,
    prefix: IpNet,
    change: Change,
    route: &Route,
    is_dumping: bool,
) -> bool {
    let family = Family::of(prefix.addr());
    let equals = Vec::from_iter(table.routes_to(prefix).filter(|it| it.metric == route.metric));
    let may_use = |route: &Route| table.nexthops().may_use(route);
    if equals.len() < 2 || !(may_use(route) || equals.iter().any(|it| may_use(it))) {
        return false;
    }
    match family {
        // The first is replaced, and an unusable one that seems to be first may be long gone.
        Family::Ipv4 => {
            change == Change::Replace && (is_dumping || !equals.iter().all(|it| may_use(it)))
        }
        // Each hop has its own place in the order, and no message gives it.
        Family::Ipv6 => matches!(change, Change::Replace | Change::Remove),
    }
}
