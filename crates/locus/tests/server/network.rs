//! What the guest is cabled to: a host of its site, and an underlay with a Map-Server and a second site.

use std::path::Path;

use anyhow::{Result, ensure};
use locus_lab::{Lab, Node, Process, dpdk_section, usable_cores};

use crate::guest::{Model, Nic};

const MAP_SERVER: &str = "sites:
  - {name: one, key: change-me-1, prefixes: [10.1.0.0/16, 'fd00:1::/48'], replay_check: true}
  - {name: two, key: change-me-2, prefixes: [10.2.0.0/16, 'fd00:2::/48']}";
const FAR_XTR: &str = "roles: [itr, etr]
interfaces:
  - {name: site, side: site, mtu: 9000, device: 'net_af_packet0,iface=site', addresses: [10.2.0.1/24, 'fd00:2::1/64']}
  - {name: core, side: core, mtu: 9000, device: 'net_af_packet1,iface=core', addresses: 192.0.2.2/24}
database:
  - {eid: 10.2.0.0/16, locators: {rloc: 192.0.2.2}}
  - {eid: 'fd00:2::/48', locators: {rloc: 192.0.2.2}}
mapping_system: {resolvers: 192.0.2.100, servers: {address: 192.0.2.100, key: change-me-2}}
reachability: {probing: false}";

/// Every link takes jumbo frames.
pub(crate) struct Network {
    /// Has the guest's TAP interfaces, and the interfaces `site-host` and `underlay`.
    pub(crate) rack: Node,
    /// 10.1.0.2 in the guest's site, and 10.2.0.2 in the other.
    pub(crate) hosts: [Node; 2],
    /// 192.0.2.100, which is also a host of the underlay.
    pub(crate) map_server: Process,
    _far_xtr: Process,
}

impl Network {
    /// Cables the NIC `site` to the site's host. The others are left for [`bridge`](Self::bridge).
    pub(crate) fn new(lab: &Lab, nics: &[Nic]) -> Result<Self> {
        let (rack, underlay) = (lab.node("rack")?, lab.switch("underlay")?);
        let (hosts, xtr, server) =
            ([lab.node("host1")?, lab.node("host2")?], lab.node("xtr2")?, lab.node("server")?);
        rack.silence()?;
        xtr.silence()?;
        for Nic { name, model } in nics {
            let queues = if *model == Model::Virtio { "multi_queue" } else { "" };
            rack.ip(&format!("tuntap add {name} mode tap vnet_hdr {queues}"))?;
            rack.ip(&format!("link set {name} up mtu 9000"))?;
        }
        let cables = [
            (&rack, "site-host", &hosts[0], "eth0"),
            (&xtr, "site", &hosts[1], "eth0"),
            (&rack, "underlay", &underlay, "rack"),
            (&xtr, "core", &underlay, "xtr2"),
            (&server, "core", &underlay, "server"),
        ];
        for (node, interface, peer, peer_interface) in cables {
            node.connect(interface, peer, peer_interface)?;
            node.ip(&format!("link set {interface} mtu 9000"))?;
            peer.ip(&format!("link set {peer_interface} mtu 9000"))?;
            if peer.name == underlay.name {
                peer.ip(&format!("link set {peer_interface} master bridge"))?;
            }
        }
        for (host, site) in hosts.iter().zip(1..) {
            let addresses = [format!("10.{site}.0.2/24"), format!("fd00:{site}::2/64")];
            host.configure(
                "eth0",
                &addresses,
                &[format!("10.{site}.0.1"), format!("fd00:{site}::1")],
            )?;
            host.ip("link set eth0 mtu 1500")?;
        }
        server.configure("core", &["192.0.2.100/24"], &[])?;

        let (program, core) = (Path::new(env!("CARGO_BIN_EXE_locus")), usable_cores()?[0]);
        let map_server = Process::locus(&server, program, "map-server", MAP_SERVER)?;
        let far_xtr =
            Process::locus(&xtr, program, "run", &(dpdk_section(core, &[core]) + FAR_XTR))?;
        let network = Self { rack, hosts, map_server, _far_xtr: far_xtr };
        network.bridge(&["site-host", "site"])?;
        Ok(network)
    }

    /// Joins interfaces of the rack with a plain switch.
    pub(crate) fn bridge(&self, ports: &[&str]) -> Result<()> {
        let bridge = format!("to-{}", ports[0]);
        self.rack.ip(&format!("link add {bridge} up type bridge mcast_snooping 0"))?;
        ports.iter().try_for_each(|port| {
            self.rack.ip(&format!("link set {port} master {bridge}")).map(drop)
        })
    }

    /// Sends pings and TCP in each direction and family, once a first ping has come through.
    pub(crate) fn check_traffic(&self) -> Result<()> {
        let [near, far] = &self.hosts;
        let flows = [
            (near, far, "10.2.0.2"),
            (near, far, "fd00:2::2"),
            (far, near, "10.1.0.2"),
            (far, near, "fd00:1::2"),
        ];
        for (from, to, address) in flows {
            from.await_answer(address)?;
            let ping = from.ping(5, &format!("-M do -s 1400 {address}"))?;
            ensure!(ping.answered == 5, "pings were lost:\n{}", ping.output);
            from.transfer(to, address.parse()?, 256 << 10)?;
        }
        Ok(())
    }
}
