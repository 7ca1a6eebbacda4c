//! Where this router has been on a mapping's paths until lately.
//!
//! The routers of a path hear of a change one after the other. So for a while an RTR still accepts
//! packets from its former senders, and takes the routers that were before it as passed. One that has
//! been taken off the path lets their packets finish the old one.

use std::time::Instant;

use hashbrown::HashMap;
use locus_timing::Deadlines;
use locus_wire::MappingKey;

use super::view::Position;
use crate::hops::TRANSITION;

#[derive(Default)]
pub(super) struct Transitions {
    former: HashMap<MappingKey, Position>,
    ends: Deadlines<MappingKey>,
}

impl Transitions {
    /// Takes the position that has just been `lost`, if one has, and returns the one to honour.
    pub(super) fn note(
        &mut self,
        now: Instant,
        key: MappingKey,
        lost: Option<Position>,
    ) -> Option<Position> {
        if let Some(lost) = lost {
            self.former.insert(key, lost);
            self.ends.set(key, now + TRANSITION);
        }
        self.former.get(&key).cloned()
    }

    pub(super) fn cancel(&mut self, key: MappingKey) {
        self.former.remove(&key);
        self.ends.cancel(key);
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.ends.next()
    }

    pub(super) fn pop_ended(&mut self, now: Instant) -> Option<MappingKey> {
        self.ends.pop_due(now).inspect(|key| drop(self.former.remove(key)))
    }
}
