//! What the ETR says about reaching its own prefixes. A loss is stated at once, and a return only when
//! it has lasted, so that a flapping link does not move the senders' traffic to and fro.

use std::time::{Duration, Instant};

use hashbrown::HashMap;
use locus_timing::Deadlines;
use locus_wire::EidPrefix;

use crate::ip::Reach;

/// How long a return has to last. It doubles with each recent loss.
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(32);
/// The longest wait if traffic may have no other ETR to go to meanwhile.
const LONGEST_WAIT_ALONE: Duration = Duration::from_secs(2);
/// Losses no longer count once the prefix has been whole for this long.
const STABLE_TIME: Duration = Duration::from_mins(2);

struct Impaired {
    stated: Reach,
    actual: Reach,
    wait: Duration,
}

/// The prefixes that are not whole, or lately were not.
#[derive(Default)]
pub(super) struct Damping {
    impaired: HashMap<EidPrefix, Impaired>,
    deadlines: Deadlines<EidPrefix>,
}

impl Damping {
    /// Takes what the routes say of a prefix. Returns whether that is to be stated now.
    pub(super) fn observe(
        &mut self,
        now: Instant,
        eid: EidPrefix,
        actual: Reach,
        is_alone: impl FnOnce() -> bool,
    ) -> bool {
        if self.impaired.get(&eid).map_or(Reach::Whole, |it| it.actual) == actual {
            return false;
        }
        let whole = Impaired { stated: Reach::Whole, actual: Reach::Whole, wait: FIRST_WAIT / 2 };
        let prefix = self.impaired.entry(eid).or_insert(whole);
        if actual < std::mem::replace(&mut prefix.actual, actual) {
            prefix.wait = LONGEST_WAIT.min(2 * prefix.wait);
        }
        if actual > prefix.stated {
            let longest = if is_alone() { LONGEST_WAIT_ALONE } else { LONGEST_WAIT };
            self.deadlines.set(eid, now + prefix.wait.min(longest));
            return false;
        }
        self.deadlines.cancel(eid);
        std::mem::replace(&mut prefix.stated, actual) != actual
    }

    /// The prefix has left the database.
    pub(super) fn forget(&mut self, eid: EidPrefix) {
        self.impaired.remove(&eid);
        self.deadlines.cancel(eid);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    /// The next return that has lasted.
    pub(super) fn pop_returned(&mut self, now: Instant) -> Option<(EidPrefix, Reach)> {
        loop {
            let eid = self.deadlines.pop_due(now)?;
            let Some(prefix) = self.impaired.get_mut(&eid).filter(|it| it.stated != it.actual)
            else {
                self.impaired.remove(&eid);
                continue;
            };
            prefix.stated = prefix.actual;
            if prefix.stated == Reach::Whole {
                self.deadlines.set(eid, now + STABLE_TIME);
            }
            return Some((eid, prefix.stated));
        }
    }
}
