//! Who may subscribe.

use std::net::IpAddr;

use locus_config::Subscriber;
use locus_tables::PrefixMap;
use locus_wire::{EidPrefix, InstanceId};

#[derive(Default)]
pub(crate) struct Subscribers {
    /// In the order of the configuration, where the first that fits wins.
    listed: Vec<Subscriber>,
    /// The places in that list of those that have each prefix of RLOCs.
    by_rlocs: PrefixMap<Vec<usize>>,
}

impl Subscribers {
    pub(crate) fn new(listed: &[Subscriber]) -> Self {
        let mut by_rlocs = PrefixMap::<Vec<_>>::default();
        for (place, subscriber) in listed.iter().enumerate() {
            for &rlocs in &subscriber.rlocs {
                by_rlocs.entry(EidPrefix::new(InstanceId::DEFAULT, rlocs)).or_default().push(place);
            }
        }
        Self { listed: listed.into(), by_rlocs }
    }

    /// Whether these are its subscribers, as they are.
    pub(crate) fn are(&self, listed: &[Subscriber]) -> bool {
        self.listed == listed
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.listed.is_empty()
    }

    /// The subscriber at `address`. Without `xtr`, its xTR-ID does not matter.
    pub(crate) fn find(&self, address: IpAddr, xtr: Option<u128>) -> Option<&Subscriber> {
        let fits =
            |&&place: &&usize| self.listed[place].xtr_id.zip(xtr).is_none_or(|(a, b)| a == b);
        let covers = self.by_rlocs.covers(EidPrefix::host(InstanceId::DEFAULT, address));
        covers
            .filter_map(|(_, places)| places.iter().find(fits))
            .min()
            .map(|&place| &self.listed[place])
    }
}
