//! A router as Locus's configuration.

use serde::Serialize;
use serde_json::{Value, json};

use super::mapping::Mapping;
use super::router::{Interface, Neighbor, Port, ROUTER_MAC, Router, Side, mac_text};

/// A Map-Cache with more entries is filled by `locus map-cache load`.
const MOST_STATIC: usize = 4096;

impl Router {
    /// Its configuration with these two devices. That has no `dpdk` section.
    pub(crate) fn to_yaml(&self, devices: [&str; 2]) -> String {
        let lists = [
            (
                "interfaces:",
                list(self.interfaces.iter().map(|it| interface(it, devices, self.clamps_mss))),
            ),
            ("routes:", list(&self.routes)),
            ("neighbors:", list(self.neighbors.iter().map(neighbor))),
            ("database:", list(&self.database)),
            ("map_cache:\n  static:", list(self.static_and_loaded().0)),
        ];
        // Nothing here answers probes.
        let mut text = format!("roles: {}\nreachability: {{probing: false}}\n", json!(self.roles));
        text.extend(self.settings.iter().map(|(section, value)| format!("{section}: {value}\n")));
        text.extend(lists.map(|(heading, entries)| format!("{heading}\n{entries}")));
        text
    }

    /// The mappings that its configuration leaves out.
    pub(crate) fn mappings_to_load(&self) -> &[Mapping] {
        self.static_and_loaded().1
    }

    fn static_and_loaded(&self) -> (&[Mapping], &[Mapping]) {
        let all = &self.mappings[..];
        if all.len() <= MOST_STATIC { (all, &[]) } else { (&[], all) }
    }
}

/// An entry on each line, as JSON, which YAML includes.
fn list(entries: impl IntoIterator<Item: Serialize>) -> String {
    entries.into_iter().map(|entry| format!("    - {}\n", json!(entry))).collect()
}

fn interface(interface: &Interface, devices: [&str; 2], clamps_mss: bool) -> Value {
    let Interface { port, vlan, side, instance, addresses } = interface;
    let (name, device) = (interface.name(), devices[*port as usize]);
    let mut entry = json!({"name": name, "side": side, "device": device, "addresses": addresses});
    match side {
        Side::Site => entry["instance"] = json!(instance),
        // Room for a tunnel around 1,500 bytes.
        Side::Core => entry["mtu"] = json!(1600),
    }
    if let Some(vlan) = vlan {
        entry["vlan"] = json!(vlan);
    }
    if clamps_mss {
        entry["tcp_mss"] = json!("auto");
    }
    if *port == Port::In {
        entry["mac"] = json!(mac_text(ROUTER_MAC));
    }
    entry
}

fn neighbor(neighbor: &Neighbor) -> Value {
    let (interface, mac) = (neighbor.interface.name(), mac_text(neighbor.mac()));
    json!({"interface": interface, "address": neighbor.address, "mac": mac})
}
