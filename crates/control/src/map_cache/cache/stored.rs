//! What the control thread keeps of a mapping, and how that becomes an entry for the workers.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use locus_forward::{CacheEntry, Handling, Provenance};
use locus_tables::Guard;
use locus_wire::lisp::{self, StatusBits};
use locus_wire::{Locator, MapVersion, Mapping, MappingKey, NegativeAction, Rloc};

use super::compile::{Compiled, Input};
use super::{Action, Cache, Origin};
use crate::ip::IpStack;

/// It is small, because there may be millions.
#[derive(Clone)]
pub(super) struct Stored {
    pub(super) compiled: Option<Arc<Compiled>>,
    pub(super) version: MapVersion,
    action: NegativeAction,
    pub(super) origin: Origin,
    /// The status bits that its site has sent last, and how many there are.
    status: (u32, u8),
}

impl Stored {
    /// The locators as they were announced.
    pub(super) fn locators(&self) -> &[Locator] {
        self.compiled.as_ref().map_or(&[], |compiled| &compiled.input.announced)
    }

    /// Whether it is the operator's, and has the action `resolve`.
    pub(super) fn is_to_resolve(&self) -> bool {
        self.origin.is_provisioned() && self.action == NegativeAction::SendRequest
    }

    /// What it does with packets, if it has no locators.
    pub(super) fn negative_action(&self) -> Option<NegativeAction> {
        self.locators().is_empty().then_some(self.action)
    }

    /// The routers that cannot deliver its packets.
    pub(super) fn refusing(&self) -> &[Rloc] {
        self.compiled.as_ref().map_or(&[], |compiled| &compiled.input.refusing)
    }

    /// Whether one of those has said so to the mapping system too, which therefore knows no better.
    pub(super) fn has_known_refusal(&self) -> bool {
        let mut last_resorts =
            self.locators().iter().filter(|it| it.priority == Locator::LAST_RESORT);
        last_resorts.any(|it| self.refusing().iter().any(|&rloc| it.target.visits(rloc)))
    }

    pub(super) fn status(&self) -> Option<StatusBits> {
        let (up, count) = self.status;
        (count != 0).then(|| StatusBits { up, room: u32::MAX >> (u32::BITS - u32::from(count)) })
    }

    /// Whether it has locators, and none of them works.
    pub(super) fn is_unreachable(&self) -> bool {
        !self.locators().is_empty()
            && self.compiled.as_ref().is_some_and(|it| !it.set().is_usable(&Guard::pin()))
    }

    /// What it adds to [`Cache::bulk`] when it comes, or takes away when it goes. Locators that several
    /// mappings share count once.
    fn bulk(&self, (_, source): MappingKey, is_coming: bool) -> usize {
        if self.origin.is_provisioned() {
            return 0;
        }
        let alone = self.compiled.as_ref().filter(|compiled| match is_coming {
            true => compiled.learned_uses.fetch_add(1, Relaxed) == 0,
            false => compiled.learned_uses.fetch_sub(1, Relaxed) == 1,
        });
        let lists = alone.into_iter().flat_map(|it| [&it.input.announced[..], it.input.locators()]);
        usize::from(source.is_some()) + lists.map(Locator::hop_count).max().unwrap_or(0)
    }

    /// The mapping as it was announced.
    pub(super) fn to_mapping(&self, (eid, source): MappingKey, ttl: Duration) -> Mapping {
        Mapping {
            eid,
            source,
            version: self.version,
            ttl,
            locators: self.locators().into(),
            action: self.action,
        }
    }
}

pub(super) fn reported_down(
    locators: &mut [Locator],
    status: Option<StatusBits>,
) -> impl Iterator<Item = &mut Locator> {
    let down = status.map_or(0, |status| status.room & !status.up);
    locators
        .iter_mut()
        .zip(0..u32::BITS)
        .filter(move |(_, at)| down >> at & 1 == 1)
        .map(|(locator, _)| locator)
}

impl Cache {
    /// Puts a mapping in the workers' table, in the place of `old` if there is one.
    pub(super) fn publish(
        &mut self,
        now: Instant,
        (mapping, status): (&Mapping, Option<StatusBits>),
        origin: Origin,
        old: Option<&Stored>,
        ip: &mut IpStack,
    ) -> Stored {
        let (key, is_learned) = (mapping.key(), !origin.is_provisioned());
        let (input, is_complete) = self.input(now, mapping, status, is_learned, old);
        let compiled = (!input.locators().is_empty() || !input.announced.is_empty())
            .then(|| self.compiler.compile(input, ip));
        let version = if self.uses_versions { mapping.version } else { MapVersion::NULL };
        let handling = match &compiled {
            _ if !is_complete => Handling::Negative(NegativeAction::SendRequest),
            Some(compiled) => Handling::Tunnelled {
                locators: Arc::clone(compiled.set()),
                header: lisp::Header::new(mapping.eid.instance, version),
            },
            None => Handling::Negative(mapping.action),
        };
        // While hops are looked up, packets go the old way if there is one, and otherwise wait.
        if is_complete || old.is_none() {
            let usual = StatusBits::in_instance(
                mapping.eid.instance,
                Locator::status_bits(&mapping.locators),
            );
            let provenance = match is_learned {
                false => Provenance::Provisioned,
                true if self.resolved_cover(key.0).is_some() => Provenance::Resolved,
                true => Provenance::Learned,
            };
            self.entries.set(
                key.0,
                key.1,
                Some(CacheEntry::new(handling, provenance, status.unwrap_or(usual).up)),
            );
        }
        if let Some(compiled) = &compiled {
            self.lookups.depend(now, key, &compiled.input.looked_up);
            // Nobody is probed on the word of a data packet.
            self.actions.extend(
                (origin != Origin::Gleaned).then(|| Action::Keep(Arc::clone(compiled), key.0)),
            );
        }
        let status = status.map_or((0, 0), |bits| (bits.up, bits.room.count_ones() as u8));
        let stored =
            Stored { compiled, version: mapping.version, action: mapping.action, origin, status };
        self.bulk += stored.bulk(key, true);
        stored
    }

    /// Lets go of what a mapping has needed.
    pub(super) fn release(&mut self, key: MappingKey, old: &Stored) {
        self.bulk -= old.bulk(key, false);
        if let Some(compiled) = &old.compiled {
            self.lookups.release(key, &compiled.input.looked_up);
            self.actions.extend(
                (old.origin != Origin::Gleaned)
                    .then(|| Action::Release(Arc::clone(compiled), key.0)),
            );
        }
    }

    /// Has the mappings compiled again that name an RLOC which the router has gained or lost.
    pub(super) fn set_own_rlocs(&mut self, rlocs: &[Rloc]) {
        let Some(changed) = self.compiler.set_own_rlocs(rlocs) else { return };
        let learned = self.learned.iter().map(|(eid, entry)| (eid, &entry.mappings));
        for (&eid, mappings) in self.provisioned.iter().chain(learned) {
            let outdated = mappings.iter().filter(|(_, stored)| {
                stored.compiled.as_ref().is_some_and(|it| it.input.visits_any(&changed))
            });
            self.actions.extend(outdated.map(|(source, _)| Action::Republish((eid, source))));
        }
    }

    /// Compiles a cached mapping again, with other status bits if any are given.
    pub(crate) fn republish(
        &mut self,
        now: Instant,
        key: MappingKey,
        status: Option<StatusBits>,
        ip: &mut IpStack,
    ) {
        self.note_use(now, key.0);
        let Some(old) = self.stored_mut(key).cloned() else {
            return;
        };
        let mapping = old.to_mapping(key, Duration::ZERO);
        let new =
            self.publish(now, (&mapping, status.or(old.status())), old.origin, Some(&old), ip);
        self.release(key, &old);
        self.stored_mut(key).into_iter().for_each(|stored| stored.clone_from(&new));
    }

    /// Also says whether every hop that has to be looked up has been.
    fn input(
        &mut self,
        now: Instant,
        mapping: &Mapping,
        status: Option<StatusBits>,
        is_learned: bool,
        old: Option<&Stored>,
    ) -> (Input, bool) {
        let mut list = mapping.locators.clone();
        if is_learned && list.is_empty() && mapping.action == NegativeAction::Native {
            list.clone_from(&self.petrs);
        }
        // A locator that is reported down stays as a last resort, since it may return when its site has
        // nothing to send and so no way to say so.
        for down in reported_down(&mut list, status).filter(|down| down.is_usable()) {
            (down.priority, down.weight) = (Locator::LAST_RESORT, 0);
        }
        let (list, looked_up, is_complete) = match mapping.eid.is_group() {
            true => (list, Vec::new(), true),
            false => self.expand(list),
        };
        let was =
            old.and_then(|old| self.compiler.position(old.compiled.as_ref()?.input.locators()));
        let is = if was.is_some() { self.compiler.position(&list) } else { None };
        let former =
            self.transitions.note(now, mapping.key(), was.filter(|was| Some(was) != is.as_ref()));
        let effective = (list != mapping.locators).then_some(list);
        let refusing = self.refusals.get(&mapping.eid).cloned().unwrap_or_default();
        let announced = mapping.locators.clone();
        (Input { announced, effective, looked_up, former, refusing }, is_complete)
    }
}
