//! Giving a configuration that has just been read the numbers of the one in force, so that the routes,
//! neighbours and counters of what it leaves alone stay as they are.

use hashbrown::{HashMap, HashSet};

use crate::{Config, Device, Interface, MAX_INTERFACES};

impl Config {
    /// The interface with this ID, if it has one.
    pub fn interface(&self, id: usize) -> Option<&Interface> {
        let at = self.interfaces.binary_search_by_key(&id, |it| it.id).ok()?;
        Some(&self.interfaces[at])
    }

    pub(crate) fn name_of(&self, id: usize) -> &str {
        self.interface(id).map_or("", |it| &it.name)
    }

    /// An interface keeps its ID while it keeps its name and its device. A device stays open when its last
    /// interface goes. With a device that `running` lacks, nothing is carried over, since that takes a restart.
    pub fn carry_over(&mut self, running: &Self) {
        let find = |device| running.devices.iter().position(|known| is_same(known, device));
        let Some(devices) = self.devices.iter().map(find).collect::<Option<Vec<_>>>() else {
            return;
        };
        self.devices.clone_from(&running.devices);
        self.interfaces.iter_mut().for_each(|it| it.device = devices[it.device]);

        let known: HashMap<_, _> =
            running.interfaces.iter().map(|it| ((&it.name, it.device), it.id)).collect();
        let kept = self.interfaces.iter().map(|it| known.get(&(&it.name, it.device)).copied());
        let kept = Vec::from_iter(kept);
        let taken: HashSet<_> = kept.iter().flatten().copied().collect();
        // The ID of one that has gone still has its counts, and so is the last to be given out.
        let reused = (0..running.interface_ids).filter(|id| !taken.contains(id));
        let mut free = (running.interface_ids..MAX_INTERFACES).chain(reused);
        let ids = Vec::from_iter(kept.into_iter().filter_map(|id| id.or_else(|| free.next())));
        self.interface_ids = ids.iter().map(|id| id + 1).fold(running.interface_ids, usize::max);
        self.ids_mut().for_each(|id| *id = ids[*id]);
        self.interfaces.sort_by_key(|it| it.id);
    }

    /// Every mention of an interface's ID.
    fn ids_mut(&mut self) -> impl Iterator<Item = &mut usize> {
        let gateways = self.routes.iter_mut().flat_map(|route| &mut route.gateways);
        (self.interfaces.iter_mut().map(|it| &mut it.id))
            .chain(gateways.map(|it| &mut it.interface))
            .chain(self.neighbors.iter_mut().map(|it| &mut it.interface))
            .chain(self.services.iter_mut().flat_map(|it| [&mut it.to, &mut it.from]))
            .chain(self.multicast.receivers.iter_mut().map(|it| &mut it.interface))
            .chain(&mut self.multicast.core)
    }
}

/// Bonds are named by their order in the file.
fn is_same(known: &Device, device: &Device) -> bool {
    if known.bond.is_some() { known.bond == device.bond } else { known == device }
}
