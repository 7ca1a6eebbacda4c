//! A router's file. A key that the router's roles or other keys rule out is left out.

use hashbrown::HashMap;
use locus_wire::control::XtrId;
use locus_wire::{EidPrefix, Mapping, Rloc, TcpMss};
use serde_json::{Value, json};

use super::Part;
use super::values::{self, duration, eid, key, list, section, text};
use crate::{
    Bond, BondMode, Config, Device, Dpdk, Gateway, Hugepages, Idle, Interface, InterfaceLocator,
    Kernel, MappingSystem, Multicast, Neighbor, PreviousHop, Probing, Proxy, Reachability,
    Receiver, Role, Route, Server, Service, Side, TrafficEngineering, Versioning,
};

impl Part {
    /// The part for one of a router's static mappings.
    pub fn of_static(mapping: &Mapping) -> Self {
        Self::Entry { list: "map_cache.static".into(), entry: values::mapping(mapping) }
    }
}

impl Config {
    /// The first part. A running router has its static mappings only in the Map-Cache, so those are given to
    /// [`Part::of_static`] one by one.
    pub fn settings(&self) -> Part {
        let Self {
            roles,
            trusted_underlay,
            dpdk,
            devices,
            interfaces,
            interface_ids: _,
            loopbacks,
            native_inbound,
            hides_underlay,
            routes,
            neighbors,
            database,
            interface_locators,
            static_mappings: _,
            map_cache_capacity,
            recheck_interval,
            mapping_system,
            probing,
            reachability,
            versioning,
            proxy,
            traffic_engineering,
            services,
            multicast,
            kernel,
            management,
        } = self;
        let forwarding = json!({
            "roles": list(roles, role),
            "trusted_underlay": trusted_underlay,
            "dpdk": self::dpdk(dpdk),
            "interfaces": list(interfaces, |it| interface(it, devices)),
            "loopbacks": list(loopbacks, text),
            "native": {"inbound": native_inbound},
            "hide_underlay": hides_underlay,
            "routes": list(routes, |it| route(it, self)),
            "neighbors": list(neighbors, |it| neighbor(it, self)),
            "database": self::database(database, interface_locators),
            "mapping_system": self::mapping_system(mapping_system),
            "reachability": section([self::probing(probing.as_ref()), self::reachability(reachability)]),
            "versioning": self::versioning(versioning),
            "proxy": self::proxy(proxy, roles),
            "traffic_engineering": self::traffic_engineering(traffic_engineering),
            "services": list(services, |it| service(it, self)),
            "multicast": self::multicast(multicast, self),
            "host": self::kernel(kernel),
        });
        // It comes last, since it may be very long.
        let map_cache = section([json!({
            "capacity": map_cache_capacity,
            "recheck_interval": recheck_interval.as_ref().map(duration),
            "static": [],
        })]);
        let parts = [forwarding, values::management(management), json!({"map_cache": map_cache})];
        Part::Settings { settings: section(parts) }
    }
}

fn role(role: &Role) -> Value {
    json!(match role {
        Role::Itr => "itr",
        Role::Etr => "etr",
        Role::Rtr => "rtr",
        Role::Pitr => "pitr",
        Role::Petr => "petr",
    })
}

fn dpdk(Dpdk { control_core, worker_cores, hugepages, mbufs, idle, eal_args }: &Dpdk) -> Value {
    section([json!({
        "control_core": control_core,
        "worker_cores": worker_cores,
        "hugepages": match hugepages {
            Hugepages::Auto => json!("auto"),
            Hugepages::Required => json!(true),
            Hugepages::Off => json!(false),
        },
        "mbufs": mbufs,
        "idle": match idle {
            Idle::Adaptive => "adaptive",
            Idle::Poll => "poll",
        },
        "eal_args": eal_args,
    })])
}

fn instance(side: Side) -> Option<u32> {
    match side {
        Side::Site(instance) => Some(instance.get()),
        Side::Core => None,
    }
}

fn interface(interface: &Interface, devices: &[Device]) -> Value {
    let Interface { id: _, name, side, device: position, vlan, mac, mtu, addresses, tap, tcp_mss } =
        interface;
    let device_key = if devices[*position].bond.is_some() { "bond" } else { "device" };
    section([json!({
        "name": name,
        "side": if *side == Side::Core { "core" } else { "site" },
        "instance": instance(*side),
        device_key: device(&devices[*position]),
        "vlan": vlan.map(u16::from),
        "mac": mac.as_ref().map(text),
        "mtu": mtu,
        "addresses": list(addresses, text),
        "tap": tap,
        "tcp_mss": match tcp_mss {
            TcpMss::Off => json!("off"),
            TcpMss::Auto => json!("auto"),
            TcpMss::Fixed(bytes) => json!(bytes),
        },
    })])
}

fn device(Device { name, arguments, is_pci: _, bond }: &Device) -> Value {
    match bond {
        None if arguments.is_empty() => text(name),
        None => format!("{name},{arguments}").into(),
        Some(Bond { mode, members }) => json!({
            "mode": match mode {
                BondMode::Lacp => "lacp",
                BondMode::ActiveBackup => "active-backup",
            },
            "members": list(members, device),
        }),
    }
}

fn route(Route { side, prefix, gateways }: &Route, config: &Config) -> Value {
    let (links, via): (Vec<_>, Vec<_>) =
        gateways.iter().map(|Gateway { interface, address }| (*interface, text(address))).unzip();
    // The key names one link for all gateways. Those on several links are found by their addresses.
    let link = links.first().filter(|first| links.iter().all(|link| link == *first));
    section([json!({
        "prefix": text(prefix),
        "instance": instance(*side),
        "via": via,
        "interface": link.map(|&link| config.name_of(link)),
    })])
}

fn database(mappings: &[Mapping], interface_locators: &[InterfaceLocator]) -> Value {
    let of_one = interface_locators.chunk_by(|a, b| a.mapping == b.mapping);
    let named: HashMap<_, _> = of_one.map(|all| (all[0].mapping, all)).collect();
    let locator = |InterfaceLocator { mapping: _, interface, priority, weight, reachable }: &_| json!({"interface": interface, "priority": priority, "weight": weight, "reachable": reachable});
    list(mappings, |mapping| {
        let mut entry = values::mapping(mapping);
        if let Some(named) = named.get(&mapping.key()) {
            let stated = mapping.locators.iter().map(values::locator);
            entry["locators"] = stated.chain(named.iter().map(locator)).collect();
        }
        entry
    })
}

fn neighbor(Neighbor { interface, address, mac }: &Neighbor, config: &Config) -> Value {
    json!({"interface": config.name_of(*interface), "address": text(address), "mac": text(mac)})
}

fn mapping_system(system: &MappingSystem) -> Value {
    let MappingSystem {
        resolvers,
        servers,
        subscribe,
        source_lookups,
        xtr_id,
        request_rate,
        reply_rate,
        register_interval,
    } = system;
    let server = |Server { address, key: shared, proxy_reply, merge }: &Server| {
        let flags = json!({"proxy_reply": proxy_reply, "merge": merge});
        section([json!({"address": text(address)}), key(shared), flags])
    };
    let (xtr_id, site_id) = xtr_id.map(|XtrId { xtr, site }| (values::xtr_id(xtr), site)).unzip();
    section([json!({
        "resolvers": list(resolvers, text),
        "servers": list(servers, server),
        "subscribe": subscribe.as_ref().map(key),
        "source_lookups": source_lookups,
        "xtr_id": xtr_id,
        "site_id": site_id,
        "request_rate": request_rate,
        "reply_rate": reply_rate,
        "register_interval": duration(register_interval),
    })])
}

fn probing(probing: Option<&Probing>) -> Value {
    let Some(Probing { interval, losses, requires_authority }) = probing else {
        return json!({"probing": false});
    };
    json!({
        "probing": true,
        "probe_interval": duration(interval),
        "probe_losses": losses,
        "require_authoritative": requires_authority,
    })
}

fn reachability(reachability: &Reachability) -> Value {
    let Reachability { status_bits, use_lsb_timer, echo_nonce, gleaning } = reachability;
    json!({
        "status_bits": status_bits,
        "use_lsb_timer": duration(use_lsb_timer),
        "echo_nonce": echo_nonce,
        "gleaning": gleaning,
    })
}

fn versioning(
    &Versioning { auto_increment, drops_unheeded, drops_older_source }: &Versioning,
) -> Value {
    let fate = |drops| if drops { "drop" } else { "deliver" };
    json!({
        "auto_increment": auto_increment,
        "unheeded": fate(drops_unheeded),
        "older_source": fate(drops_older_source),
    })
}

fn proxy(Proxy { destinations, sources, petrs }: &Proxy, roles: &[Role]) -> Value {
    let [is_pitr, is_petr] = [Role::Pitr, Role::Petr].map(|role| roles.contains(&role));
    section([json!({
        "destinations": is_pitr.then(|| list(destinations, eid)),
        "sources": is_petr.then(|| list(sources, eid)),
        "petrs": (!is_pitr && !is_petr).then(|| list(petrs, values::locator)),
    })])
}

fn traffic_engineering(settings: &TrafficEngineering) -> Value {
    let TrafficEngineering {
        previous_hop,
        prefers_low_delay,
        is_recursive,
        tunnel_sources,
        max_headers,
    } = settings;
    let tunnel_source = |(EidPrefix { instance, prefix }, rloc): &(EidPrefix, Rloc)| json!({"source": text(prefix), "instance": instance.get(), "rloc": text(rloc)});
    json!({
        "previous_hop": match previous_hop {
            PreviousHop::Unchecked => "any",
            PreviousHop::Loose => "loose",
            PreviousHop::Strict => "strict",
        },
        "prefer_low_delay": prefers_low_delay,
        "recursive": is_recursive,
        "tunnel_sources": list(tunnel_sources, tunnel_source),
        "max_headers": max_headers,
    })
}

fn service(service: &Service, config: &Config) -> Value {
    // The instance and the addresses of a check follow from the interfaces.
    let Service {
        name,
        instance: _,
        destinations,
        to,
        via,
        from,
        fails_open,
        check_interval,
        check: _,
    } = service;
    json!({
        "name": name,
        "to": config.name_of(*to),
        "via": list(via, text),
        "from": config.name_of(*from),
        "destinations": list(destinations, |it| text(&it.prefix)),
        "on_failure": if *fails_open { "open" } else { "closed" },
        "check_interval": duration(check_interval),
    })
}

fn multicast(multicast: &Multicast, config: &Config) -> Value {
    let Multicast { serves_sites, receivers, locator, delivery_groups, core } = multicast;
    let receiver = |Receiver { interface, group, source }: &Receiver| {
        section([json!({
            "interface": config.name_of(*interface),
            "group": text(group),
            "source": source.as_ref().map(text),
        })])
    };
    section([json!({
        "enabled": serves_sites,
        "receivers": list(receivers, receiver),
        "locator": locator.as_ref().map(values::target),
        "delivery_groups": list(delivery_groups, text),
        "core": core.map(|core| config.name_of(core)),
    })])
}

fn kernel(Kernel { rate, route_table }: &Kernel) -> Value {
    section([
        json!({"rate": rate, "import_routes": route_table.is_some(), "route_table": route_table}),
    ])
}
