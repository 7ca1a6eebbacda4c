//! VRRP, DHCP and router advertisements, by Linux daemons on the TAPs.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};
use nix::sys::signal::Signal;

use crate::mesh::{FAST_PROBES, Mesh, example, xtr};
use crate::support::{examples, start, stop};

/// Starts a command line beside the node's program, in a folder that has these files.
fn daemon(node: &Node, line: &str, files: &[(&str, &str)]) -> Result<Process> {
    let mut words = line.split_whitespace();
    let program = words.next().unwrap();
    let node = node.beside(program)?;
    for (name, text) in files {
        let (file, mode) =
            (node.folder.join(name), if text.starts_with("#!") { 0o755 } else { 0o644 });
        fs::write(&file, text)?;
        fs::set_permissions(file, PermissionsExt::from_mode(mode))?;
    }
    let words = words.map(|word| word.replace("./", &format!("{}/", node.folder.display())));
    Process::spawn(&node, node.command(program).args(words))
}

fn recipe(name: &str) -> Result<String> {
    Ok(fs::read_to_string(examples().join("linux").join(name))?)
}

/// It offers one address, and serves no DNS.
fn dhcp_server(node: &Node, address: &str, gateway: &str) -> Result<Process> {
    let line = format!(
        "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro --dhcp-authoritative \
         --dhcp-range={address},{address},255.255.255.0 --dhcp-option=3,{gateway}"
    );
    daemon(node, &line, &[]).and_then(|server| server.await_log("IP range").map(|()| server))
}

/// The usual script would also write the machine's `resolv.conf`.
fn dhcp_client(node: &Node, interface: &str) -> Result<Process> {
    let script = r#"#!/bin/sh
case $1 in
deconfig) ip -4 address flush dev "$interface" ;;
bound) ip address add "$ip/$mask" dev "$interface" && ip route replace default via "$router" ;;
esac"#;
    daemon(
        node,
        &format!("busybox udhcpc -f -T 1 -t 60 -s ./script -i {interface}"),
        &[("script", script)],
    )
}

fn await_address(node: &Node, prefix: &str) -> Result<()> {
    wait_for(prefix, || Ok(node.ip("address show dev eth0")?.contains(prefix).then_some(())))
}

fn has_address(router: &Process, address: &str) -> Result<bool> {
    Ok(router.table("interfaces")?[0]["addresses"].to_string().contains(address))
}

fn await_master(master: &Process, backup: &Process) -> Result<()> {
    wait_for("the gateways to move", || {
        let has_both = has_address(master, "10.1.0.1/24")? && has_address(master, "fe80::1/64")?;
        Ok((has_both && !has_address(backup, "10.1.0.1/24")?).then_some(()))
    })
}

/// Site 1 with its switch and its host, which has no address yet.
struct Lan {
    switch: Node,
    host: Node,
}

impl Lan {
    fn new(mesh: &Mesh) -> Result<Self> {
        let lan = Self { switch: mesh.lab.switch("lan")?, host: mesh.lab.node("host1")? };
        lan.host.plug("eth0", &lan.switch).map(|()| lan)
    }

    /// Starts the first or second xTR of the example.
    fn gateway(&self, mesh: &Mesh, number: u8) -> Result<Process> {
        let node = mesh.node(10 + number)?;
        node.plug("site", &self.switch)?;
        node.hide_device("site")?;
        node.sysctl("ipv6/conf/default/disable_ipv6", "0")?;
        let config = example("gateway", &["site", "core"])?
            .replace("251/", &format!("25{number}/"))
            .replace("11/24", &format!("1{number}/24"));
        let router = start(&node, 1, &config)?;
        router.await_row("registrations", |row| row["registered"] == 2).map(|_| router)
    }
}

#[test]
fn keepalived_moves_the_gateway_when_an_xtr_loses_its_link_or_dies() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (lan, remote) = (Lan::new(&mesh)?, mesh.site(2, &xtr(2, FAST_PROBES))?);
    lan.host.configure("eth0", &["10.1.0.2/24", "fd00:1::2/64"], &["10.1.0.1"])?;
    lan.host.ip("route add default via fe80::1 dev eth0")?;
    let [first, second] = [lan.gateway(&mesh, 1)?, lan.gateway(&mesh, 2)?];
    let line = "keepalived --dont-fork --log-console --no-syslog --vrrp -f ./conf -p ./main.pid -r ./vrrp.pid";
    let keepalived = |router: &Process, priority| {
        daemon(
            &router.node,
            line,
            &[("conf", &recipe("keepalived.conf")?.replace("200", priority))],
        )
    };
    let daemons = [keepalived(&first, "200")?, keepalived(&second, "100")?];
    let paths_work = || {
        ["10.1.0.1", "fe80::1%eth0", "10.2.0.2", "fd00:2::2"]
            .iter()
            .try_for_each(|it| lan.host.await_answer(it))
    };
    let fail_over = |what: &str, failure: &(dyn Fn() -> Result<()> + Sync)| {
        paths_work()?;
        let (((), inward), outward) = lan.host.stream(&remote.host, "10.2.0.2".parse()?, || {
            remote
                .host
                .stream(&lan.host, "10.1.0.2".parse()?, || failure().and_then(|()| paths_work()))
        })?;
        println!(
            "{what}: {:.2?} without packets outward, {:.2?} inward",
            outward.outage, inward.outage
        );
        anyhow::Ok(())
    };
    let set_link = |state| lan.switch.ip(&format!("link set dev r11 {state}")).map(drop);

    await_master(&first, &second)?;
    fail_over("link lost", &|| set_link("down").and_then(|()| await_master(&second, &first)))?;
    fail_over("link back", &|| set_link("up").and_then(|()| await_master(&first, &second)))?;
    fail_over("xTR killed", &|| {
        first.signal(Signal::SIGKILL)?;
        wait_for("the backup", || Ok(has_address(&second, "10.1.0.1/24")?.then_some(())))
    })?;
    daemons.into_iter().try_for_each(|it| it.stop().map(drop))?;
    wait_for("the gateway to go", || Ok((!has_address(&second, "10.1.0.1/24")?).then_some(())))?;
    assert_eq!(lan.host.ping(1, "-W 0.3 10.1.0.1")?.answered, 0);
    stop(second)
}

#[test]
fn a_host_gets_its_addresses_from_radvd_and_through_a_relay_from_another_site() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (lan, remote) = (Lan::new(&mesh)?, mesh.site(2, &xtr(2, ""))?);
    let router = lan.gateway(&mesh, 1)?;
    let (node, conf) = (&router.node, recipe("radvd.conf")?);
    node.sysctl("ipv6/conf/site0/forwarding", "1")?;
    let _radvd =
        daemon(node, "radvd --nodaemon -m stderr -C ./conf -p ./radvd.pid", &[("conf", &conf)])?;
    await_address(&lan.host, "fd00:1::")?;
    lan.host.await_answer("fd00:2::2")?;

    node.ip("route add 10.2.0.0/24 dev site0")?;
    node.ip("route add fd00:2::/64 dev site0")?;
    node.await_answer("fd00:2::2")?;
    remote.host.transfer(node, "10.1.0.251".parse()?, 100_000)?;
    let _server = dhcp_server(&remote.host, "10.1.0.77", "10.1.0.251")?;
    let _relay = daemon(node, "dhcrelay -4 -d --no-pid -i site0 10.2.0.2", &[])?;
    let _client = dhcp_client(&lan.host, "eth0")?;
    await_address(&lan.host, "10.1.0.77/24")?;
    lan.host.await_answer("10.2.0.2")?;
    stop(router)
}

#[test]
fn peers_follow_an_uplink_to_its_next_lease() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (lan, remote) = (Lan::new(&mesh)?, mesh.site(2, &xtr(2, ""))?);
    let (node, provider) = (mesh.node(1)?, mesh.lab.node("provider")?);
    provider.plug("eth0", &mesh.switch)?;
    provider.configure("eth0", &["192.0.2.254/24"], &[])?;
    node.plug("site", &lan.switch)?;
    node.hide_device("core")?;
    lan.host.configure("eth0", &["10.1.0.2/24"], &["10.1.0.1"])?;
    let router = start(&node, 1, &example("leased-uplink", &["site", "core"])?)?;
    assert_eq!(router.table("database")?.len(), 0);

    let client = dhcp_client(&node, "uplink0")?;
    client.await_log("discover")?;
    for (lease, version) in [("192.0.2.51", 1), ("192.0.2.52", 2)] {
        let _server = dhcp_server(&provider, lease, "192.0.2.254")?;
        // The server refuses to renew the old lease.
        client.signal(Signal::SIGUSR1)?;
        let has_lease = |row: &serde_json::Value| row["locators"][0]["rloc"] == lease;
        assert_eq!(router.await_row("database", has_lease)?["version"], version);
        router.await_row("routes", |row| row["origin"] == "kernel")?;
        router.await_row("registrations", |row| row["registered"] == 1)?;
        remote.host.await_answer("10.1.0.2")?;
        assert_eq!(remote.router.await_row("map-cache", has_lease)?["version"], version);
    }
    stop(router)
}
