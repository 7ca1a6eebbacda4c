//! Reading all routes of one family, a datagram at a time, while they may be changing.
//!
//! The kernel writes each datagram when the one before is taken, and finds its place again by counting.
//! So a change can make it skip routes, but only between two datagrams. IPv4 counts among the routes
//! to one address, and IPv6 from the start of the table.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::libc;

use super::super::netlink::Netlink;
use super::message::{Change, Message};
use super::notices::{Batch, End};
use super::route::Family;
use super::table::Table;

pub(super) struct Dump {
    kernel: Netlink,
    family: Family,
    table: u32,
    last: Option<IpNet>,
    /// The last prefix of each datagram, and the first of the next. `None` is an end of the table.
    seams: Vec<[Option<IpNet>; 2]>,
    /// Whether the result may be wrong somewhere, so that another dump must follow.
    is_disturbed: bool,
}

impl Dump {
    pub(super) fn start(
        mut kernel: Netlink,
        family: Family,
        table: u32,
        copy: &mut Table,
    ) -> io::Result<Self> {
        kernel.request_routes(family.number(), table)?;
        copy.start_dump(family);
        Ok(Self { kernel, family, table, last: None, seams: Vec::new(), is_disturbed: false })
    }

    pub(super) fn family(&self) -> Family {
        self.family
    }

    pub(super) fn is_disturbed(&self) -> bool {
        self.is_disturbed
    }

    /// Copies one datagram, and returns whether that was the last. `notices` are those that have come
    /// since before it was written, and are to be applied after it.
    pub(super) fn advance(&mut self, copy: &mut Table, notices: &Batch) -> io::Result<bool> {
        let (before, mut listed) = (self.last, Vec::new());
        let outcome = self.kernel.receive(|raw| match Message::parse(raw, self.table) {
            Some(Message::Route(prefix, _, route)) => {
                copy.confirm(prefix, route, self.last.replace(prefix) != Some(prefix));
                listed.push(prefix);
            }
            Some(Message::NarrowRoute(prefix, _)) => listed.push(prefix),
            _ => {}
        });
        let is_last = match outcome {
            // The table has never had a route, or the kernel lacks the family.
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::EOPNOTSUPP)) => {
                true
            }
            other => other?,
        };
        self.seams.extend(listed.first().map(|&first| [before, Some(first)]));
        self.is_disturbed = self.is_disturbed
            || notices.end != End::CaughtUp
            || self.is_disturbed_by(&notices.messages, listed.into_iter().chain(before));
        if is_last {
            self.seams.push([self.last, None]);
            self.finish(copy);
        }
        Ok(is_last)
    }

    fn is_disturbed_by(&self, notices: &[Message], listed: impl Iterator<Item = IpNet>) -> bool {
        if notices.is_empty() {
            return false;
        }
        let listed: HashSet<_> = listed.map(|prefix| prefix.addr()).collect();
        let counts_all = self.family == Family::Ipv6;
        notices.iter().any(|notice| match *notice {
            Message::Route(prefix, change, _) | Message::NarrowRoute(prefix, change) => {
                listed.contains(&prefix.addr())
                    || (counts_all && prefix.addr().is_ipv6() && change == Change::Remove)
            }
            // The kernel announces these first, and then removes their routes unannounced.
            Message::Nexthop(_, ref nexthop) => nexthop.is_none(),
            Message::Link(_, state) => counts_all && state.is_none_or(|it| !it.has_carrier),
            Message::Address { .. } => false,
        })
    }

    fn finish(&mut self, copy: &mut Table) {
        if !self.is_disturbed {
            return copy.finish_dump(self.family, |_| false);
        }
        let places = |seam: &[Option<IpNet>; 2]| seam.map(|end| end.map(place));
        let mut seams = Vec::from_iter(self.seams.iter().map(places));
        seams.sort();
        // An IPv6 dump that lists some routes twice has seams that overlap.
        let mut furthest = seams[0][1];
        for [_, end] in &mut seams {
            furthest = furthest.zip(*end).map(|(a, b)| a.max(b));
            *end = furthest;
        }
        copy.finish_dump(self.family, |prefix| {
            let place = place(prefix);
            let begun = &seams[..seams.partition_point(|&[start, _]| start <= Some(place))];
            begun.last().is_some_and(|[_, end]| end.is_none_or(|end| place <= end))
        });
    }
}

/// The order of a dump: IPv4 by address, and IPv6 with each prefix after all those inside it.
fn place(prefix: IpNet) -> (IpAddr, Reverse<u8>) {
    match prefix {
        IpNet::V4(_) => (prefix.addr(), Reverse(0)),
        IpNet::V6(_) => (prefix.broadcast(), Reverse(prefix.prefix_len())),
    }
}
