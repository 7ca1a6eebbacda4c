//! What one ETR has said about one prefix.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use locus_config::Site;
use locus_wire::control::Key;
use locus_wire::{Locator, Mapping, Rloc, Target};

pub(crate) struct Registration {
    pub(crate) site: Arc<Site>,
    /// Tells the ETR from the site's others.
    pub(crate) registrant: Arc<str>,
    pub(crate) sender: IpAddr,
    pub(crate) mapping: Mapping,
    pub(crate) proxy_reply: bool,
    pub(crate) merge: bool,
    /// What it was signed with.
    pub(crate) key: Key,
    pub(crate) renewed: Instant,
    pub(crate) lifetime: Duration,
    /// Whether probes since then have failed to confirm it.
    pub(crate) is_stale: bool,
}

impl Registration {
    pub(crate) fn expires(&self) -> Instant {
        self.renewed + self.lifetime
    }

    pub(crate) fn hops(&self) -> usize {
        Locator::hop_count(&self.mapping.locators).max(1)
    }

    /// Whether it says nothing that `old`, from the same ETR, has not.
    pub(crate) fn only_renews(&self, old: &Self) -> bool {
        let terms =
            |it: &Self| (it.sender, it.proxy_reply, it.merge, it.key.id, it.lifetime, it.is_stale);
        self.mapping == old.mapping && terms(self) == terms(old)
    }

    /// The locators that have the L bit, or if none has, those that end at the sender.
    pub(crate) fn own_locators(&self) -> impl Iterator<Item = &Locator> {
        let is_marked = self.mapping.locators.iter().any(|it| it.is_local);
        let sender = Some(Rloc(self.sender));
        self.mapping
            .locators
            .iter()
            .filter(move |it| if is_marked { it.is_local } else { it.target.etr() == sender })
    }

    /// Those of them that it wants used only as the last resort, since it reaches only part of the prefix.
    pub(crate) fn giving_way(&self) -> impl Iterator<Item = &Target> {
        self.own_locators().filter(|it| it.priority == Locator::LAST_RESORT).map(|it| &it.target)
    }

    /// Whether it names a way to the prefix, or means that there is none.
    pub(crate) fn is_deliverable(&self) -> bool {
        self.mapping.locators.is_empty() || self.mapping.locators.iter().any(|it| it.reachable)
    }

    /// Whether the ETR has cleared the R bit of all its own locators.
    pub(crate) fn is_cut_off(&self) -> bool {
        self.own_locators().map(|it| it.reachable).max() == Some(false)
    }

    /// Where requests and probes go. The MAC does not cover the sender's address, so that counts only if
    /// it is a locator or there is nothing better.
    pub(crate) fn etr(&self) -> IpAddr {
        let address = |locator: &Locator| {
            let etr = locator.target.etr()?.0;
            let is_own = locator.is_local || etr == self.sender;
            (is_own && locator.reachable && etr.is_ipv4() == self.sender.is_ipv4()).then_some(etr)
        };
        let candidates = self.mapping.locators.iter().filter_map(address);
        candidates.max_by_key(|&etr| etr == self.sender).unwrap_or(self.sender)
    }
}
