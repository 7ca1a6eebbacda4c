//! Progress through the routes, when more of them need publishing than one round has time for.

use std::ops::Bound::{self, Excluded, Unbounded};

use ipnet::IpNet;
use locus_forward::Scope;

#[derive(Default)]
pub(super) struct Republishing {
    /// Where the pass that is under way goes on.
    next: Option<Bound<(Scope, IpNet)>>,
    needs_another_pass: bool,
}

impl Republishing {
    /// A pass that is under way ends first, or a flapping link would keep it from the last routes.
    pub(super) fn request(&mut self) {
        self.needs_another_pass = self.next.is_some_and(|next| next != Unbounded);
        self.next.get_or_insert(Unbounded);
    }

    pub(super) fn next(&self) -> Option<Bound<(Scope, IpNet)>> {
        self.next
    }

    /// Takes the last prefix that has been published, or `None` at the end of the routes.
    pub(super) fn advance(&mut self, last: Option<(Scope, IpNet)>) {
        self.next = match last {
            Some(last) => Some(Excluded(last)),
            None => std::mem::take(&mut self.needs_another_pass).then_some(Unbounded),
        };
    }
}
