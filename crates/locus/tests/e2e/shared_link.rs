//! The router among other stations on a Linux bridge: MLD snooping, and addresses that are taken.

use anyhow::Result;
use locus_lab::{Lab, Node, wait_for};

use crate::support::{lab, scrape_until, start, stop};

const CONFIG: &str = "roles: [etr]
interfaces:
  - {name: site, side: site, device: 'net_af_packet0,iface=site', addresses: [10.1.0.1/24, 'fd00:1::1/64']}
  - {name: core, side: core, device: 'net_af_packet1,iface=core', addresses: 192.0.2.1/24}
database: {eid: 10.1.0.0/24, locators: {rloc: 192.0.2.1}}
";

/// A router's namespace and a host on a switch.
fn stations(lab: &Lab, switch: &Node) -> Result<(Node, Node)> {
    let (router, host) = (lab.node("router")?, lab.node("host")?);
    router.silence()?;
    router.plug("site", switch)?;
    router.connect("core", &lab.switch("underlay")?, "port")?;
    host.plug("eth0", switch)?;
    Ok((router, host))
}

#[test]
fn a_snooping_switch_learns_the_routers_groups_at_the_start_and_from_its_queries() -> Result<()> {
    for version in [2, 1] {
        let lab = lab()?;
        let switch = lab.node("switch")?;
        switch.ip(&format!(
            "link add bridge up type bridge mcast_snooping 1 mcast_mld_version {version}"
        ))?;
        let (node, host) = stations(&lab, &switch)?;
        host.configure("eth0", &["fd00:1::2/64"], &[])?;
        let router = start(&node, 1, CONFIG)?;
        let is_known = || -> Result<bool> {
            Ok(switch.run("bridge mdb show")?.contains("port router grp ff02::1:ff00:1 "))
        };
        wait_for("the first report", || Ok(is_known()?.then_some(())))?;

        // The switch forgets the groups of a port that leaves it, and the router's link stays up. It does so
        // until the repeated report has passed too.
        wait_for("the group to be forgotten", || {
            switch.ip("link set dev router nomaster")?;
            switch.ip("link set dev router master bridge")?;
            switch.ip("link set dev router type bridge_slave mcast_flood off")?;
            host.ip("neighbor flush all")?;
            Ok((host.ping(1, "-W 2 fd00:1::1")?.answered == 0 && !is_known()?).then_some(()))
        })?;
        let timers = "mcast_query_interval 100 mcast_startup_query_interval 100 mcast_query_response_interval 50";
        switch.ip(&format!("link set dev bridge type bridge {timers}"))?;
        switch.ip("link set dev bridge type bridge mcast_querier 1")?;
        wait_for("the answer to a query", || Ok(is_known()?.then_some(())))?;
        host.await_answer("fd00:1::1")?;
        stop(router)?;
    }
    Ok(())
}

#[test]
fn a_host_that_has_the_routers_addresses_is_named_once_and_counted() -> Result<()> {
    let lab = lab()?;
    let switch = lab.switch("switch")?;
    let (node, host) = stations(&lab, &switch)?;
    // The switch also sends the router's own frames back to it.
    switch.ip("link set dev router type bridge_slave hairpin on")?;
    host.ip("link set dev eth0 address 02:00:00:00:00:77")?;
    host.configure("eth0", &["10.1.0.1/24", "fd00:1::1/64"], &[])?;
    let router = start(&node, 1, CONFIG)?;

    let name = "locus_address_conflicts_total";
    let metrics =
        scrape_until(&router, "each probe to be answered", |it| it.get(name, "site") >= 6)?;
    assert_eq!(metrics.get(name, "core"), 0);
    let log = router.log();
    let lines =
        Vec::from_iter(log.lines().filter(|line| line.contains("another station has our address")));
    assert_eq!(lines.len(), 2, "{log}");
    for address in ["10.1.0.1", "fd00:1::1"] {
        let fields = format!("interface=\"site\" address={address} mac=02:00:00:00:00:77");
        assert!(lines.iter().any(|line| line.ends_with(&fields)), "{log}");
    }
    stop(router)
}
