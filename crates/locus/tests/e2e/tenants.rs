//! Tenants that come and go by a reload.

use anyhow::Result;
use locus_lab::{Node, OpenVswitch, Process};

use crate::support::{lab, locus, refusal, start};

/// The xTR of site 1 or 2. Each tenant has the VLAN of its instance, and the same addresses as all others.
fn config(site: u8, tenants: &[u8]) -> String {
    let list = |entry: &dyn Fn(u8) -> String| {
        Vec::from_iter(tenants.iter().map(|&it| entry(it))).join(",\n  ")
    };
    let interfaces = list(&|n| {
        format!(
            "{{name: t{n}, side: site, device: 'net_af_packet0,iface=trunk', vlan: {n}, instance: {n}, addresses: 10.{site}.0.1/24}}"
        )
    });
    let mappings = |site| {
        list(&|n| {
            format!(
                "{{eid: 10.{site}.0.0/24, instance: {n}, locators: [{{rloc: 192.0.2.{site}}}]}}"
            )
        })
    };
    format!(
        "roles: [itr, etr]
interfaces: [{interfaces},
  {{name: core, side: core, device: 'net_af_packet1,iface=core', addresses: 192.0.2.{site}/24}}]
database: [{}]
map_cache: {{static: [{}]}}
",
        mappings(site),
        mappings(3 - site)
    )
}

/// Replaces the part of the file that [`config`] has made.
fn write(router: &Process, config: &str) -> Result<()> {
    router.edit(|old| {
        let (start, end) = (old.find("roles:").unwrap(), old.find("control_socket").unwrap());
        [&old[..start], config, &old[end..]].concat()
    })
}

fn reload(router: &Process, config: &str) -> Result<String> {
    write(router, config).and_then(|()| router.tell(locus(), &["reload"]))
}

#[test]
fn a_tenant_is_added_changed_and_removed_while_another_loses_nothing() -> Result<()> {
    let lab = lab()?;
    let site = |site: u8| {
        let (xtr, switch) = (lab.node(&format!("xtr{site}"))?, lab.node(&format!("switch{site}"))?);
        xtr.silence().and_then(|()| switch.silence())?;
        xtr.connect("trunk", &switch, "trunk")?;
        let host = |tenant: u8| {
            let host = lab.node(&format!("host{site}-{tenant}"))?;
            host.connect("eth0", &switch, &format!("port{tenant}"))?;
            host.configure("eth0", &[format!("10.{site}.0.2/24")], &[format!("10.{site}.0.1")])
                .map(|()| host)
        };
        let hosts: [Node; 2] = [host(7)?, host(8)?];
        anyhow::Ok((
            xtr,
            hosts,
            OpenVswitch::with_ports(&switch, &["trunk", "port7 tag=7", "port8 tag=8"])?,
        ))
    };
    let ((near, [old, new], _switch), (far, [peer, _], _far_switch)) = (site(1)?, site(2)?);
    near.connect("core", &far, "core")?;
    let (router, _far) = (start(&near, 1, &config(1, &[7]))?, start(&far, 1, &config(2, &[7, 8]))?);
    old.await_answer("10.2.0.2")?;

    let changes = || {
        assert_eq!(new.ping(1, "-W 0.3 10.1.0.1")?.answered, 0);
        // It comes first in the file, and so moves all others.
        let both = config(1, &[8, 7]);
        assert!(reload(&router, &both)?.contains("t8"));
        new.await_answer("10.2.0.2")?;
        let row = router.await_row("interfaces", |row| row["name"] == "t8")?;
        assert!(row["vlan"] == 8 && row["rx_packets"].as_u64() < Some(100), "{row}");

        let changed = both.replace(
            "instance: 8, addresses: 10.1.0.1/24",
            "instance: 8, tap: t8, mtu: 1400, addresses: 10.1.0.9/24",
        );
        reload(
            &router,
            &changed.replace("192.0.2.1/24", "[192.0.2.1/24, 192.0.2.9/24], mtu: 1490"),
        )?;
        new.await_answer("10.1.0.9")?;
        assert_eq!(new.ping(1, "-W 0.3 10.1.0.1")?.answered, 0);
        assert!(near.ip("address show dev t8")?.contains("mtu 1400"));
        near.await_answer("10.1.0.2")?;

        for (from, to, words) in [
            (
                "net_af_packet0,iface=trunk', vlan: 8",
                "net_null0', vlan: 8",
                "the devices of interfaces",
            ),
            ("mtu: 1400", "mtu: 9000", "only a restart can raise the MTU"),
            ("tap: t8", "tap: lo", "cannot make the TAP lo"),
        ] {
            write(&router, &changed.replace(from, to))?;
            assert!(refusal(&router, &["reload"]).contains(words));
        }

        reload(&router, &config(1, &[7]))?;
        assert_eq!(new.ping(1, "-W 0.3 10.1.0.9")?.answered, 0);
        assert!(near.ip("link show dev t8").is_err());
        assert_eq!(router.table("interfaces")?.len(), 2);
        Ok(())
    };
    let (((), inward), outward) =
        old.stream(&peer, "10.2.0.2".parse()?, || peer.stream(&old, "10.1.0.2".parse()?, changes))?;
    assert_eq!((inward.lost, outward.lost), (0, 0));
    router.stop_router()
}
