//! From a list of locators to what the workers choose among: each becomes this router's next hop.

use std::sync::Arc;

use locus_config::{Config, PreviousHop};
use locus_forward::{Choice, LocatorSet, Locators, MAX_REPLICAS, Onward, Place, Senders, Tunnel};
use locus_wire::{EidPrefix, Hop, InstanceId, Locator, Rloc, Target};

use crate::hops::{self, Hops};
use crate::interner::Interner;

/// Gives the one tunnel to an RLOC.
pub(crate) type TunnelTo<'a> = &'a mut dyn FnMut(Rloc) -> Arc<Tunnel>;

/// An RTR leaves its own paths only when all of them are out (LISP-TE section 7).
const OFF_PATH: u16 = 256;

/// All that a mapping's locators are compiled from.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Recipe {
    pub(super) announced: Vec<Locator>,
    /// What status bits, lookups or PETRs have made of them, if anything.
    pub(super) effective: Option<Vec<Locator>>,
    /// The hops whose mappings that rests on.
    pub(super) looked_up: Vec<Rloc>,
    /// Where this router stood until lately, if that was elsewhere.
    pub(super) former: Option<Standing>,
}

impl Recipe {
    pub(super) fn locators(&self) -> &[Locator] {
        self.effective.as_ref().unwrap_or(&self.announced)
    }
}

/// Where this router stands in a mapping that has it on a path.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Standing {
    /// The routers before it.
    upstream: Vec<Rloc>,
    /// What is left of each of its paths after it.
    downstream: Vec<Vec<Hop>>,
    /// Those that can send to it, if not anyone.
    senders: Option<Vec<Rloc>>,
}

/// Shared by all mappings that have the same recipe.
pub(crate) struct Compiled {
    pub(super) recipe: Recipe,
    pub(crate) set: Arc<LocatorSet>,
    pub(crate) needs: Needs,
}

/// What has to be kept up for as long as a mapping is cached.
#[derive(Default)]
pub(crate) struct Needs {
    /// The next hops to probe, each with the prefix to name if not the mapping's.
    pub(crate) probed: Vec<(Rloc, Option<EidPrefix>)>,
    /// The paths to follow the health of, likewise.
    pub(crate) paths: Vec<(Arc<Onward>, Option<EidPrefix>)>,
    /// The delivery groups to be a member of.
    pub(crate) groups: Vec<Rloc>,
}

pub(super) struct Compiler {
    own_rlocs: Vec<Rloc>,
    previous_hop: PreviousHop,
    is_recursive: bool,
    is_for_groups: bool,
    compiled: Interner<Recipe, Compiled>,
    onward: Interner<Arc<[Hop]>, Onward>,
}

impl Compiler {
    pub(super) fn new(config: &Config, own_rlocs: Vec<Rloc>, is_for_groups: bool) -> Self {
        Self {
            own_rlocs,
            previous_hop: config.traffic_engineering.previous_hop,
            is_recursive: config.traffic_engineering.is_recursive,
            is_for_groups,
            compiled: Interner::default(),
            onward: Interner::default(),
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = Arc<Compiled>> {
        self.compiled.values()
    }

    /// Each path of a list with its locator. A replication list counts only for a group, and a
    /// delivery group only for that.
    fn paths<'a>(&self, list: &'a [Locator]) -> Vec<(Hops, &'a Locator)> {
        let fits = |target: &Target| {
            self.is_for_groups || target.hops().all(|hop| !hop.rloc.0.is_multicast())
        };
        let targets = list.iter().flat_map(|locator| {
            let is_listed = matches!(locator.target, Target::Replication(_));
            locator
                .target
                .branches()
                .filter(move |_| self.is_for_groups || !is_listed)
                .map(move |target| (target, locator))
        });
        let targets = targets.filter(|(target, _)| fits(target)).take(MAX_REPLICAS);
        targets.map(|(target, locator)| (Hops::new(target, &self.own_rlocs), locator)).collect()
    }

    pub(super) fn standing(&self, list: &[Locator]) -> Option<Standing> {
        let paths = self.paths(list);
        let ours = || {
            paths
                .iter()
                .filter(|(hops, locator)| locator.is_usable() && hops.is_ours())
                .map(|(hops, _)| hops)
        };
        ours().next().map(|_| Standing {
            upstream: ours().flat_map(Hops::before).map(|hop| hop.rloc).collect(),
            downstream: ours().map(|hops| hops.after().into()).collect(),
            senders: hops::senders(ours()),
        })
    }

    pub(super) fn compile(&mut self, recipe: Recipe, tunnel_to: TunnelTo<'_>) -> Arc<Compiled> {
        self.compiled.get(&recipe).unwrap_or_else(|| {
            let (set, needs) = self.build(&recipe, tunnel_to);
            self.compiled.insert(recipe.clone(), Compiled { recipe, set: Arc::new(set), needs })
        })
    }

    /// An ITR may take any locator. An RTR takes the paths that it is on (LISP-TE section 5). Failing
    /// those it joins others, after any router that the packet may have passed already, and only those
    /// that rank lower than its own, or else the RTRs of two dead paths would pass packets in circles.
    fn build(&mut self, recipe: &Recipe, tunnel_to: TunnelTo<'_>) -> (LocatorSet, Needs) {
        let mut paths = self.paths(recipe.locators());
        let routers = paths.iter().flat_map(|(hops, _)| &hops.all).map(|hop| hop.rloc).collect();
        paths.retain(|(_, locator)| locator.is_usable());
        let standings = [self.standing(recipe.locators()), recipe.former.clone()];
        let passed: Vec<_> =
            standings.iter().flatten().flat_map(|it| &it.upstream).copied().collect();
        let relays = paths.iter().any(|(hops, _)| hops.is_ours() && !hops.ends_here());
        let ends_here = paths.iter().any(|(hops, _)| hops.ends_here());
        let place = match (relays, ends_here, &recipe.former) {
            (false, true, _) => Place::End,
            (false, false, None) => Place::Off,
            _ => Place::Transit,
        };
        let senders = self.senders(&paths, &standings, &passed);
        let ours = || paths.iter().filter(|(hops, _)| relays && hops.is_ours());
        let lowest = ours().map(|(hops, locator)| (locator.priority, &hops.all)).max();
        let is_first = relays && ours().all(|(hops, _)| hops.before().is_empty());
        let mut set =
            Locators { routers, place, ends_here, is_first, senders, ..Locators::default() };
        let (mut needs, mut transit) = (Needs::default(), Vec::new());
        for (hops, locator) in paths.iter().filter(|(hops, _)| !hops.after().is_empty()) {
            let (rest, next) = (&hops.all[hops.before().len()..], hops.after());
            let is_aside = relays && !hops.is_ours();
            let mut choice =
                |rest, ahead| self.choice(locator, rest, ahead, is_aside, &mut needs, tunnel_to);
            set.ingress.push(choice(rest, next));
            if hops.is_ours() {
                let previous = hops.before().last().map(|hop| hop.rloc);
                transit.push((previous, choice(rest, next)));
            } else {
                let unpassed = next.rsplit(|hop| passed.contains(&hop.rloc)).next().unwrap_or(next);
                let is_safe = unpassed.len() == 1 || lowest < Some((locator.priority, &hops.all));
                if !unpassed.is_empty() && is_safe && !self.is_for_groups {
                    let mut fallback =
                        self.choice(locator, unpassed, unpassed, is_aside, &mut needs, tunnel_to);
                    fallback.priority += OFF_PATH;
                    transit.push((None, fallback));
                }
            }
        }
        // Packets on a path that is no more finish it, as long as it leads to one of the ETRs.
        let former = recipe.former.as_ref().filter(|_| !relays && !self.is_for_groups);
        for ahead in former.into_iter().flat_map(|former| &former.downstream) {
            let etr = ahead.last().map(|hop| hop.rloc);
            if let Some((_, locator)) = paths.iter().find(|(_, it)| it.target.etr() == etr) {
                transit
                    .push((None, self.choice(locator, ahead, ahead, true, &mut needs, tunnel_to)));
            }
        }
        if self.is_for_groups {
            // Nobody answers a probe about a group.
            needs = Needs::default();
            needs.groups.extend(
                transit
                    .iter()
                    .filter_map(|&(previous, _)| previous)
                    .filter(|hop| hop.0.is_multicast()),
            );
            set.branches = transit;
        } else if place == Place::Transit && paths.iter().any(|(hops, _)| !hops.is_ours()) {
            set.transit = Some(transit.into_iter().map(|(_, choice)| choice).collect());
        }
        (set.into(), needs)
    }

    /// The choice for a path of which `rest` is left, and of that `ahead` is after this router. A path
    /// `is_aside` if the router is on others.
    fn choice(
        &mut self,
        locator: &Locator,
        rest: &[Hop],
        ahead: &[Hop],
        is_aside: bool,
        needs: &mut Needs,
        tunnel_to: TunnelTo<'_>,
    ) -> Choice {
        let (host, etr) = (
            |rloc: Rloc| EidPrefix::host(InstanceId::DEFAULT, rloc.0),
            ahead[ahead.len() - 1].rloc,
        );
        // An RTR looks up what its probes name. So two must not keep each other's entries alive, and one
        // that steers on RLOCs must not be given EIDs.
        let subject = self.is_recursive.then(|| host(etr));
        for hop in hops::candidates(ahead).iter().filter(|hop| hop.probe) {
            let subject = if is_aside { Some(host(hop.rloc)) } else { subject };
            needs.probed.push((hop.rloc, subject.filter(|_| hop.rloc != etr)));
        }
        let onward = matches!(locator.target, Target::Path(_)).then(|| {
            let (hops, next) = (Arc::<[_]>::from(rest), rest.len() - ahead.len());
            let new = Onward { hops: Arc::clone(&hops), next, is_broken: false.into() };
            self.onward.get(&hops).unwrap_or_else(|| self.onward.insert(hops, new))
        });
        needs.paths.extend(onward.clone().filter(|_| !is_aside).map(|onward| (onward, subject)));
        Choice {
            tunnels: hops::candidates(ahead).iter().map(|hop| tunnel_to(hop.rloc)).collect(),
            onward,
            priority: locator.priority.into(),
            weight: locator.weight,
            is_slow: false.into(),
        }
    }

    fn senders(
        &self,
        paths: &[(Hops, &Locator)],
        standings: &[Option<Standing>],
        passed: &[Rloc],
    ) -> Senders {
        let later =
            paths.iter().filter(|(hops, _)| hops.is_ours()).flat_map(|(hops, _)| hops.after());
        let never = later.map(|hop| hop.rloc).filter(|rloc| !passed.contains(rloc)).collect();
        let only: Option<Vec<_>> =
            standings.iter().flatten().map(|it| it.senders.clone()).collect();
        match self.previous_hop {
            PreviousHop::Unchecked => Senders::default(),
            PreviousHop::Loose => Senders::new(None, never),
            PreviousHop::Strict => Senders::new(
                only.filter(|_| standings[0].is_some()).map(|only| only.concat()),
                never,
            ),
        }
    }
}
