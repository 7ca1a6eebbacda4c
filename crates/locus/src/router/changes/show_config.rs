//! `locus show config`, at the router's end. Only this thread knows which configuration is in force.

use anyhow::Result;
use locus_config::Part;
use locus_control::{Origin, Selection};

use super::ChangeThread;
use crate::management::protocol::Listing;
use crate::management::{Cursor, Page};
use crate::router::remote::CHUNK;

impl ChangeThread {
    /// The first page has the settings. The others have the static mappings, as the Map-Cache holds them.
    pub(super) fn show_config(&self, listing: &Listing, after: &Cursor) -> Result<Page> {
        let start = after.in_config(listing, &self.status.reloads)?;
        if after.position == 0 {
            return Page::of_config(
                [self.running.settings()],
                Some(Cursor { position: 1, ..start }),
            );
        }
        let after = after.eid;
        let (entries, last) = self.control.call(move |control, now| {
            let selection =
                Selection { after, count: CHUNK, with_learned: false, ..Selection::ALL };
            control.inspect().map_cache(now, selection)
        })?;
        let statics = entries.iter().filter(|entry| entry.origin == Origin::Static);
        let next = last.map(|last| Cursor { eid: Some(last), ..start });
        Page::of_config(statics.map(|entry| Part::of_static(&entry.mapping)), next)
    }
}
