//! Bonds, with Open vSwitch as the partner for LACP.

use anyhow::Result;
use locus_lab::{Lab, Node, OpenVswitch, Process, wait_for};
use locus_sim::{Frame, Ip};

use crate::support::{Sites, lab, locus, scrape_until, start, stop};
use crate::wire::{Tap, dissect};

const MEMBERS: [&str; 2] = ["left", "right"];
const DEVICES: [&str; 2] = ["net_af_packet1", "net_af_packet2"];
const PLAIN_CORE: &str = "device: 'net_af_packet1,iface=core'";

/// Two sites. The first xTR has the cables `left` and `right` to a switch, and the second has `far`.
struct Cabling {
    hosts: [Node; 2],
    xtrs: [Node; 2],
    switch: Node,
}

impl Cabling {
    fn new(lab: &Lab) -> Result<Self> {
        let (Sites { hosts, xtrs }, switch) = (Sites::new(lab)?, lab.switch("switch")?);
        xtrs[0].ip("link delete core")?;
        MEMBERS.iter().try_for_each(|member| xtrs[0].connect(member, &switch, member))?;
        xtrs[1].connect("core", &switch, "far")?;
        Ok(Self { hosts, xtrs, switch })
    }

    /// Both xTRs, with `core` in place of the first one's core device, and `tag` on both cores.
    fn start(&self, workers: usize, core: &str, tag: &str) -> Result<[Process; 2]> {
        let config = |site, core: &str| {
            Sites::config(site).replace(PLAIN_CORE, &format!("{tag}{core}"))
                + "reachability: {probing: false}"
        };
        let bonded = start(&self.xtrs[0], workers, &config(1, core))?;
        Ok([bonded, start(&self.xtrs[1], 1, &config(2, PLAIN_CORE))?])
    }

    /// Each transfer is a flow of its own.
    fn check_traffic(&self) -> Result<()> {
        let [near, far] = &self.hosts;
        far.await_answer("10.1.0.2")?;
        (0..16).try_for_each(|_| near.transfer(far, "10.2.0.2".parse()?, 10_000).map(drop))
    }

    fn set_link(&self, member: &str, state: &str) -> Result<()> {
        self.switch.ip(&format!("link set dev {member} {state}")).map(drop)
    }
}

fn bond(mode: &str) -> String {
    let [left, right] = DEVICES;
    format!("bond: {{mode: {mode}, members: ['{left},iface=left', '{right},iface=right']}}")
}

/// The metric has a sample for each member, in the order of their names.
fn await_use(router: &Process, expected: [u64; 2]) -> Result<()> {
    let waited = scrape_until(router, &format!("the members' use to be {expected:?}"), |metrics| {
        metrics.series("locus_bond_member_in_use").eq(expected.map(|it| ("bond0", it)))
    });
    waited.map(drop)
}

fn survives_the_loss_of_either_member(workers: usize, tag: &str) -> Result<()> {
    let lab = lab()?;
    let cabling = Cabling::new(&lab)?;
    let switch = OpenVswitch::with_bond(&cabling.switch, &MEMBERS, &["far"])?;
    let routers = cabling.start(workers, &bond("lacp"), tag)?;
    switch.await_members(&MEMBERS)?;
    await_use(&routers[0], [1, 1])?;
    assert_eq!(routers[0].metrics()?.sum("locus_packets_total"), 0);

    let mut taps = [Tap::open(&cabling.switch, "left")?, Tap::open(&cabling.switch, "right")?];
    wait_for("flows to have taken both members", || {
        cabling.check_traffic()?;
        let has_data = |tap: &mut Tap| tap.frames().iter().any(|frame| frame.len() > 1000);
        Ok(taps.iter_mut().all(has_data).then_some(()))
    })?;
    for (lost, in_use) in [("left", [0, 1]), ("right", [1, 0])] {
        cabling.set_link(lost, "down")?;
        await_use(&routers[0], in_use)?;
        cabling.check_traffic()?;
        cabling.set_link(lost, "up")?;
        switch.await_members(&MEMBERS)?;
    }
    routers.into_iter().try_for_each(stop)
}

#[test]
fn lacp_comes_up_without_traffic_and_survives_the_loss_of_either_member() -> Result<()> {
    survives_the_loss_of_either_member(1, "")
}

#[test]
fn lacp_does_so_with_tags_and_with_more_workers_than_queues() -> Result<()> {
    survives_the_loss_of_either_member(2, "vlan: 7, ")
}

#[test]
fn an_lacp_bond_is_up_only_while_a_switch_agrees() -> Result<()> {
    let lab = lab()?;
    let cabling = Cabling::new(&lab)?;
    let mut left = Tap::open(&cabling.switch, "left")?;
    let routers = cabling.start(1, &bond("lacp"), "")?;
    let await_link = |is_up| {
        scrape_until(&routers[0], "the link", |it| it.get("locus_interface_up", "core") == is_up)
    };
    let lacpdu = left.expect("an LACPDU", |frame| frame.ether_type == 0x8809)?;
    let fields = "lacp.version lacp.actor.state.activity lacp.actor.state.distributing";
    assert_eq!(dissect(&[lacpdu.to_bytes()], "lacp", fields)?, ["0x01 1 0"]);
    assert_eq!(routers[0].metrics()?.get("locus_interface_up", "core"), 0);

    left.send(&Frame { payload: vec![1, 1, 9, 9], source: [2; 6], ..lacpdu })?;
    left.send(&Frame::new([2; 6], [0xff; 6], &Ip::udp("192.0.2.2", "192.0.2.1")))?;
    routers[0].await_row("devices", |row| {
        let counters = &row["counters"];
        counters["bond_rx_lacp_dropped"] == 1
            && counters["bond_rx_standby_dropped"].as_u64() > Some(0)
    })?;

    let switch = OpenVswitch::with_bond(&cabling.switch, &MEMBERS, &["far"])?;
    await_link(1)?;
    // Its cables stay up.
    drop(switch);
    await_link(0)?;
    routers.into_iter().try_for_each(stop)
}

#[test]
fn active_backup_moves_to_the_other_member_and_tells_the_switch() -> Result<()> {
    let lab = lab()?;
    let cabling = Cabling::new(&lab)?;
    for port in ["left", "right", "far"] {
        cabling.switch.ip(&format!("link set dev {port} master bridge"))?;
    }
    let routers = cabling.start(1, &bond("active-backup"), "")?;
    await_use(&routers[0], [1, 0])?;
    cabling.check_traffic()?;
    for (lost, other, in_use) in [("left", "right", [0, 1]), ("right", "left", [1, 0])] {
        let mut tap = Tap::open(&cabling.switch, other)?;
        cabling.set_link(lost, "down")?;
        await_use(&routers[0], in_use)?;
        tap.expect("an ARP announcement", |frame| {
            frame.ether_type == 0x0806 && frame.payload[24..28] == [192, 0, 2, 1]
        })?;
        cabling.check_traffic()?;
        cabling.set_link(lost, "up")?;
        scrape_until(&routers[0], "every link", |it| {
            it.series("locus_device_up").all(|it| it.1 == 1)
        })?;
        await_use(&routers[0], in_use)?;
    }
    // The switch floods a broadcast to both members.
    assert!(!cabling.hosts[1].ping(3, "10.1.0.2")?.output.contains("DUP"));
    routers.into_iter().try_for_each(stop)
}

#[test]
fn dpdks_own_bond_sends_lacpdus_while_its_worker_is_idle() -> Result<()> {
    let lab = lab()?;
    let cabling = Cabling::new(&lab)?;
    let switch = OpenVswitch::with_bond(&cabling.switch, &MEMBERS, &["far"])?;
    let [left, right] = DEVICES;
    let dpdk = crate::support::dpdk(1).replace(
        '}',
        &format!(", eal_args: ['--vdev={left},iface=left', '--vdev={right},iface=right']}}"),
    );
    let device = format!("device: 'net_bonding0,mode=4,slave={left},slave={right}'");
    let config = dpdk + &Sites::config(1).replace(PLAIN_CORE, &device);
    let router = Process::locus(&cabling.xtrs[0], locus(), "run", &config)?;
    switch.await_members(&MEMBERS)?;
    let _far = start(&cabling.xtrs[1], 1, &Sites::config(2))?;
    cabling.check_traffic()?;
    router.await_row("devices", |row| row["name"] == right && row["bond"] == "net_bonding0")?;
    router.stop().map(drop)
}

#[test]
fn show_devices_has_a_row_for_each_device_and_member() -> Result<()> {
    let lab = lab()?;
    let cabling = Cabling::new(&lab)?;
    let routers = cabling.start(1, &bond("active-backup"), "")?;
    cabling.hosts[0].ping(2, "10.1.0.1")?;
    routers[0].await_row("devices", |row| {
        row["name"] == "net_af_packet0" && row["counters"]["rx_good_packets"].as_u64() >= Some(2)
    })?;
    let rows = routers[0].table("devices")?.into_iter().map(|row| {
        ["name", "bond", "driver", "link", "in_use", "rx_queues"]
            .map(|it| row[it].to_string())
            .join(" ")
    });
    assert_eq!(
        Vec::from_iter(rows.map(|row| row.replace('"', ""))),
        [
            "net_af_packet0 null net_af_packet up null 1",
            "bond0 null active-backup up null 2",
            "net_af_packet1 bond0 net_af_packet up true 1",
            "net_af_packet2 bond0 net_af_packet up false 1",
        ]
    );
    assert!(routers[0].show(locus(), &["devices"])?.contains("rx_good_packets"));
    routers.into_iter().try_for_each(stop)
}
