//! A reload: all that can fail comes first, and then what is new goes in before what is old goes out.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use locus_config::{Config, Difference, Gateway, Interface, Loaded, Route, Verb};
use locus_control::Origin;
use locus_control::versions::{Change, Outcome};
use locus_forward::InterfaceId;
use locus_wire::{Mapping, MappingKey};

use super::{ChangeThread, log};
use crate::management::Page;
use crate::router::saved_map_cache::SaveRequest;
use crate::rows;

/// The most changes of static mappings that a report names.
const MAX_LISTED: usize = 1000;
/// The most gateways, and next hops toward RLOCs, that are resolved ahead of their use.
const MAX_PREPARED: usize = 512;

pub(super) struct Plan {
    config: Arc<Config>,
    database: Outcome,
    statics: Statics,
    pub(super) report: Page,
}

/// How the static mappings differ.
#[derive(Default)]
struct Statics {
    set: Vec<(Mapping, Verb)>,
    removed: Vec<MappingKey>,
    /// Whether one takes the place of an entry that was added.
    takes_over: bool,
}

impl ChangeThread {
    pub(super) fn plan_reload(&self) -> Result<Plan> {
        let Loaded { mut config, warnings } = (self.read_config)()?;
        config.carry_over(&self.running);
        let keys = self.running.restart_keys(&config).join(", ");
        ensure!(
            keys.is_empty(),
            "only a restart can change {keys}\n  fix: put that back as it was, or restart"
        );
        self.check_mtus(&config)?;
        self.kernel.check(&config)?;
        let statics = self.compare(std::mem::take(&mut config.static_mappings))?;
        let config = Arc::new(config);
        let (database, mut report) = self.versions.plan(Change::Reload(Arc::clone(&config)))?;
        report.warnings.extend(warnings.iter().map(ToString::to_string));
        statics.describe(&mut report);
        report.rows.extend(
            self.running.differences(&config).iter().map(|it| rows::change(it, Default::default())),
        );
        Ok(Plan { config, database, statics, report })
    }

    /// A device's MTU and its buffers are set when it starts.
    fn check_mtus(&self, config: &Config) -> Result<()> {
        for Interface { id, name, device, mtu, .. } in &config.interfaces {
            let (most, is_as_before) = (
                self.ports[*device].mtu,
                self.running.interface(*id).is_some_and(|it| it.mtu >= *mtu),
            );
            ensure!(
                *mtu <= most || is_as_before,
                "only a restart can raise the MTU of {} above {most}\n  fix: give {name} `mtu: {most}`, or restart",
                config.devices[*device].name
            );
        }
        Ok(())
    }

    /// Goes through both lists in order of their keys.
    fn compare(&self, mut new: Vec<Mapping>) -> Result<Statics> {
        for mapping in &mut new {
            mapping.sort_locators();
            mapping.ttl = Duration::ZERO;
        }
        new.sort_by_key(Mapping::key);
        let (mut new, mut statics) = (new.into_iter().peekable(), Statics::default());
        for old in self.control.entries(false) {
            let (old, is_added) = old.map(|old| (old.mapping, old.origin == Origin::Added))?;
            let earlier = std::iter::from_fn(|| new.next_if(|new| new.key() < old.key()));
            statics.set.extend(earlier.map(|new| (new, Verb::Added)));
            match new.next_if(|new| new.key() == old.key()) {
                Some(new) if is_added || new != old => {
                    statics.takes_over |= is_added;
                    statics.set.push((new, Verb::Changed));
                }
                None if !is_added => statics.removed.push(old.key()),
                _ => {}
            }
        }
        statics.set.extend(new.map(|new| (new, Verb::Added)));
        Ok(statics)
    }

    pub(super) fn reload(
        &mut self,
        Plan { config, database, statics, mut report }: Plan,
    ) -> Result<Page> {
        let taps = (config.interfaces != self.running.interfaces)
            .then(|| self.kernel.open(&config))
            .transpose()?;
        self.commit(database)?;
        let old = std::mem::replace(&mut self.running, Arc::clone(&config));
        if let Some(taps) = taps {
            let new = Arc::clone(&config);
            let interfaces =
                self.control.call(move |control, now| control.set_interfaces(now, &new))?;
            let failure = self.kernel.apply(taps, &interfaces).err();
            report.warnings.extend(failure.map(|error| format!("{error:#}")));
        }
        let interim = Arc::new(with_routes_of(&old, &config));
        // A gateway that has been idle is as unknown as a new one.
        let gateways = config
            .routes
            .iter()
            .flat_map(|route| &route.gateways)
            .filter(|_| config.routes != old.routes);
        let gateways =
            BTreeSet::from_iter(gateways.map(|it| (InterfaceId(it.interface as u16), it.address)));
        self.resolve_neighbors(gateways.into_iter().take(MAX_PREPARED).collect(), Vec::new())?;
        self.reconfigure(old, Arc::clone(&interim))?;

        let locators = statics.set.iter().flat_map(|(mapping, _)| &mapping.locators);
        let rlocs =
            BTreeSet::from_iter(locators.flat_map(|it| it.target.hops()).map(|hop| hop.rloc));
        self.resolve_neighbors(Vec::new(), rlocs.into_iter().take(MAX_PREPARED).collect())?;
        // More-specifics go in before their covers, and out after them.
        let set = statics.set.into_iter().rev().map(|(mapping, _)| mapping);
        self.control
            .call_each(set, |control, now, it| control.provision(now, it, Origin::Static))?;
        self.publish_database()?;
        self.control.call_each(statics.removed, |control, now, key| control.delete(now, key))?;
        self.reconfigure(interim, config)?;
        let _ = statics.takes_over.then(|| self.saver.send(SaveRequest::Changed));
        log(&report);
        Ok(report)
    }

    fn reconfigure(&self, old: Arc<Config>, new: Arc<Config>) -> Result<()> {
        self.control.call(move |control, now| control.reconfigure(now, &old, &new))
    }
}

/// `new`, and the routes that it removes, which old mappings may still need.
fn with_routes_of(old: &Config, new: &Config) -> Config {
    let (kept, mut both) =
        (HashSet::<_>::from_iter(new.routes.iter().map(|it| (it.side, it.prefix))), new.clone());
    let still_works = |route: &&Route| {
        route.gateways.iter().all(|&Gateway { interface, address }| {
            new.interface(interface)
                .is_some_and(|it| it.side == route.side && it.is_on_link(address))
        })
    };
    let removed = old.routes.iter().filter(|it| !kept.contains(&(it.side, it.prefix)));
    both.routes.extend(removed.filter(still_works).cloned());
    both
}

impl Statics {
    fn describe(&self, report: &mut Page) {
        let set = self.set.iter().map(|(mapping, verb)| (mapping.key(), *verb, mapping.version));
        let removed = self.removed.iter().map(|&key| (key, Verb::Removed, Default::default()));
        for ((eid, source), verb, version) in set.chain(removed).take(MAX_LISTED) {
            let entry =
                Some(source.map_or(eid.to_string(), |source| format!("{eid} from {source}")));
            report
                .rows
                .push(rows::change(&Difference { key: "map_cache.static", entry, verb }, version));
        }
        let count = self.set.len() + self.removed.len();
        let warning =
            format!("{count} static mappings change, of which the first {MAX_LISTED} are listed");
        report.warnings.extend((count > MAX_LISTED).then_some(warning));
    }
}
