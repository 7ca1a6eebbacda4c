//! Which Map-Resolver to ask.

use std::net::IpAddr;
use std::time::{Duration, Instant};

/// How long a resolver that has not answered is passed over.
const PENALTY: Duration = Duration::from_mins(1);

struct Resolver {
    address: IpAddr,
    last_answer: Option<Instant>,
    passed_over_until: Option<Instant>,
}

/// The resolvers, known by their position.
pub(super) struct Resolvers(Vec<Resolver>);

impl Resolvers {
    pub(super) fn new(addresses: &[IpAddr]) -> Self {
        Self(
            addresses
                .iter()
                .map(|&address| Resolver { address, last_answer: None, passed_over_until: None })
                .collect(),
        )
    }

    /// The next that is in favour, from the `first` on and round to the start.
    pub(super) fn choose(&self, now: Instant, first: usize) -> Option<(usize, IpAddr)> {
        let count = self.0.len();
        let mut order = (0..count).map(|step| (first + step) % count);
        let in_favour = order
            .clone()
            .find(|&index| self.0[index].passed_over_until.is_none_or(|until| now >= until));
        in_favour.or_else(|| order.next()).map(|index| (index, self.0[index].address))
    }

    pub(super) fn answered(&mut self, now: Instant, index: usize) {
        (self.0[index].last_answer, self.0[index].passed_over_until) = (Some(now), None);
    }

    /// A request that was sent then has had no answer. If others have, the fault is the ETR's.
    pub(super) fn missed(&mut self, now: Instant, index: usize, sent: Instant) {
        let resolver = &mut self.0[index];
        if resolver.last_answer.is_none_or(|answered| answered < sent) {
            if resolver.passed_over_until.is_none() {
                tracing::warn!(resolver = %resolver.address, "a Map-Request went unanswered");
            }
            resolver.passed_over_until = Some(now + PENALTY);
        }
    }
}
