//! From a list of locators to what the workers choose among: each becomes this router's next hop.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use locus_config::{Config, PreviousHop, Role};
use locus_forward::{Choice, LocatorSet, Locators, MAX_REPLICAS, Onward, Place};
use locus_wire::{EidPrefix, Hop, InstanceId, Locator, Rloc, Target};

use super::view::{Position, View, Way};
use crate::hops::{self, Hops};
use crate::interner::Interner;
use crate::ip::IpStack;

/// All that a mapping's locators are compiled from.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Input {
    pub(super) announced: Vec<Locator>,
    /// What status bits, lookups or PETRs have made of them, if anything.
    pub(super) effective: Option<Vec<Locator>>,
    /// The hops whose mappings that rests on.
    pub(super) looked_up: Vec<Rloc>,
    /// Where this router was until lately, if that was elsewhere.
    pub(super) former: Option<Position>,
    /// The routers that cannot deliver its packets.
    pub(super) refusing: Vec<Rloc>,
}

impl Input {
    pub(super) fn locators(&self) -> &[Locator] {
        self.effective.as_ref().unwrap_or(&self.announced)
    }

    pub(super) fn visits_any(&self, rlocs: &[Rloc]) -> bool {
        let mut targets = self.locators().iter().flat_map(|it| it.target.branches());
        targets.any(|target| rlocs.iter().any(|&rloc| target.visits(rloc)))
    }
}

/// Shared by all mappings that have the same input.
pub(crate) struct Compiled {
    pub(super) input: Input,
    set: Arc<LocatorSet>,
    needs: Needs,
    /// How many learned mappings have it.
    pub(super) learned_uses: AtomicUsize,
}

impl Compiled {
    /// What the workers choose from.
    pub(crate) fn set(&self) -> &Arc<LocatorSet> {
        &self.set
    }

    pub(crate) fn needs(&self) -> &Needs {
        &self.needs
    }
}

/// What has to be kept up for as long as a mapping is cached.
#[derive(Default)]
pub(crate) struct Needs {
    /// The next hops to probe, each with the prefix to name if not the mapping's.
    pub(crate) probed: Vec<(Rloc, Option<EidPrefix>)>,
    /// The next hops that traffic could do without, each with whether it is among those.
    pub(crate) alternatives: Vec<(Rloc, bool)>,
    /// The paths to follow the health of, likewise.
    pub(crate) paths: Vec<(Arc<Onward>, Option<EidPrefix>)>,
    /// The delivery groups to be a member of.
    pub(crate) groups: Vec<Rloc>,
    /// The routers of its paths whose probes show that it is wanted.
    pub(super) upstream: Vec<Rloc>,
}

pub(super) struct Compiler {
    own_rlocs: Vec<Rloc>,
    previous_hop: PreviousHop,
    is_rtr: bool,
    is_recursive: bool,
    is_for_groups: bool,
    compiled: Interner<Input, Compiled>,
    onward: Interner<Arc<[Hop]>, Onward>,
}

impl Compiler {
    pub(super) fn new(config: &Config, own_rlocs: Vec<Rloc>, is_for_groups: bool) -> Self {
        Self {
            own_rlocs,
            previous_hop: config.traffic_engineering.previous_hop,
            is_rtr: config.is(Role::Rtr),
            is_recursive: config.traffic_engineering.is_recursive,
            is_for_groups,
            compiled: Interner::default(),
            onward: Interner::default(),
        }
    }

    pub(super) fn own_rlocs(&self) -> &[Rloc] {
        &self.own_rlocs
    }

    /// Returns the RLOCs that have come or gone, if anything was compiled with one of them.
    pub(super) fn set_own_rlocs(&mut self, rlocs: &[Rloc]) -> Option<Vec<Rloc>> {
        let old = std::mem::replace(&mut self.own_rlocs, rlocs.into());
        let both = old.iter().chain(rlocs).copied();
        let changed = Vec::from_iter(both.filter(|it| old.contains(it) != rlocs.contains(it)));
        self.compiled.forget_where(|input| input.visits_any(&changed)).then_some(changed)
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
        let mut paths: Vec<(Vec<_>, _)> =
            targets.map(|(it, locator)| (it.hops().collect(), locator)).collect();
        if self.is_for_groups {
            paths.sort_by(|(a, _), (b, _)| b.len().cmp(&a.len()).then_with(|| a.cmp(b)));
            hops::graft(paths.iter_mut().filter(|(_, it)| it.is_usable()).map(|(hops, _)| hops));
        }
        paths
            .into_iter()
            .map(|(hops, locator)| (Hops::of(hops, &self.own_rlocs), locator))
            .collect()
    }

    pub(super) fn position(&self, list: &[Locator]) -> Option<Position> {
        let paths = self.paths(list);
        Position::on(paths.iter().filter(|(_, locator)| locator.is_usable()).map(|(hops, _)| hops))
    }

    pub(super) fn compile(&mut self, input: Input, ip: &mut IpStack) -> Arc<Compiled> {
        self.compiled.get(&input).unwrap_or_else(|| {
            let (set, needs) = self.build(&input, ip);
            self.compiled.insert(
                input.clone(),
                Compiled { input, set: Arc::new(set), needs, learned_uses: 0.into() },
            )
        })
    }

    /// An ITR may take any locator. An RTR takes the paths that it is on (LISP-TE section 5).
    fn build(&mut self, input: &Input, ip: &mut IpStack) -> (LocatorSet, Needs) {
        let mut paths = self.paths(input.locators());
        let routers = paths.iter().flat_map(|(hops, _)| &hops.all).map(|hop| hop.rloc).collect();
        paths.retain(|(_, locator)| locator.is_usable());
        let view = View::new(paths, self.position(input.locators()), input.former.as_ref());
        let mut needs = Needs::default();
        let mut set = Locators {
            routers,
            place: view.place(),
            senders: view.senders(self.previous_hop, self.is_for_groups, self.is_rtr),
            stands_in: input.announced.is_empty(),
            is_first: view.relays() && view.ours().all(|hops| hops.before().is_empty()),
            ends_here: view.ours().any(|hops| hops.ends_here() && hops.group_before().is_none()),
            ends_from: view
                .ours()
                .filter(|it| it.ends_here())
                .filter_map(Hops::group_before)
                .collect(),
            ..Locators::default()
        };
        let is_for_groups = self.is_for_groups;
        let has_better =
            input.locators().iter().any(|it| it.is_usable() && it.priority < Locator::LAST_RESORT);
        // An RTR keeps to its own path whatever the priorities, unless its ETR has asked to be spared.
        let is_refused = |&Way { locator, rest, ahead, .. }: &Way<'_>| {
            ahead.iter().any(|hop| input.refusing.contains(&hop.rloc))
                || has_better
                    && rest.len() > ahead.len()
                    && locator.priority == Locator::LAST_RESORT
        };
        let mut choice = |way: &Way<'_>| Choice {
            is_refused: is_refused(way),
            ..self.choice(way, &mut needs, ip)
        };
        set.ingress = view.ways().map(|(_, way)| choice(&way)).collect();
        let own = view.ways().filter(|(hops, _)| hops.is_ours());
        if is_for_groups {
            set.branches = own.map(|(hops, way)| (hops.previous(), choice(&way))).collect();
            // Nobody answers a probe about a group.
            let groups = view.ours().filter_map(Hops::group_before).collect();
            return (set.into(), Needs { groups, ..Needs::default() });
        }
        if set.place == Place::Transit && view.has_others() {
            let ways = own.map(|(_, way)| way).chain(view.detours());
            let former = view.former_ways().filter(|_| !view.relays());
            set.transit = Some(ways.chain(former).map(|way| choice(&way)).collect());
        }
        for (sender, way) in
            view.overtaken().filter_map(|it| Some((it, view.former_ways().next()?)))
        {
            set.branches.push((Some(sender), choice(&way)));
        }
        // A locator that is of no use now may be again when the mapping is next asked for.
        let has_one_hop =
            needs.alternatives.iter().all(|&(rloc, _)| rloc == needs.alternatives[0].0);
        if has_one_hop && input.locators().len() == 1 {
            needs.alternatives = Vec::new();
        }
        (set.into(), Needs { upstream: view.passed.clone(), ..needs })
    }

    fn choice(&mut self, way: &Way<'_>, needs: &mut Needs, ip: &mut IpStack) -> Choice {
        let &Way { locator, rest, ahead, is_aside, priority } = way;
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
        needs.alternatives.extend(hops::candidates(ahead).iter().map(|hop| (hop.rloc, hop.probe)));
        let onward = matches!(locator.target, Target::Path(_)).then(|| {
            let (hops, next) = (Arc::<[_]>::from(rest), rest.len() - ahead.len());
            let new = Onward { hops: Arc::clone(&hops), next, is_broken: false.into() };
            self.onward.get(&hops).unwrap_or_else(|| self.onward.insert(hops, new))
        });
        needs.paths.extend(onward.clone().filter(|_| !is_aside).map(|onward| (onward, subject)));
        Choice {
            tunnels: hops::candidates(ahead).iter().map(|hop| ip.tunnel_to(hop.rloc)).collect(),
            onward,
            priority,
            weight: locator.weight,
            is_refused: false,
            is_slow: false.into(),
        }
    }
}
