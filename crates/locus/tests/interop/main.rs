//! Locus against the Open Overlay Router, whose program `LOCUS_TEST_OOR` names. These tests need root.
//!
//! Every lab has site 1 behind 192.0.2.1, site 2 behind 192.0.2.2, and a Map-Server at 192.0.2.100.

mod oor;
mod ours;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use libtest_mimic::{Arguments, Trial};
use locus_lab::{Lab, Node, Process, wait_for};
use serde_json::Value;

use self::Maker::{Locus, Oor};

const VARIABLE: &str = "LOCUS_TEST_OOR";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Maker {
    Locus,
    Oor,
}

/// Who plays each part. Site 1 is always ours.
#[derive(Clone, Copy)]
struct Setup {
    map_server: Maker,
    proxy_reply: bool,
    site_2: Maker,
    /// With an RTR, at 192.0.2.10, both sites register paths through it.
    rtr: Option<Maker>,
    instance: u32,
}

const PLAIN: Setup =
    Setup { map_server: Locus, proxy_reply: false, site_2: Oor, rtr: None, instance: 0 };

const SETUPS: [(&str, Setup); 9] = [
    ("its_xtr_with_our_map_server", PLAIN),
    ("its_xtr_with_our_proxy_replies", Setup { proxy_reply: true, ..PLAIN }),
    ("its_xtr_with_our_map_server_in_an_instance", Setup { instance: 7, ..PLAIN }),
    ("our_xtr_with_its_map_server_and_xtr", Setup { map_server: Oor, ..PLAIN }),
    ("our_xtr_with_its_proxy_replies", Setup { map_server: Oor, proxy_reply: true, ..PLAIN }),
    ("our_xtr_with_its_map_server_in_an_instance", Setup { map_server: Oor, instance: 7, ..PLAIN }),
    ("its_xtr_through_our_rtr", Setup { rtr: Some(Locus), ..PLAIN }),
    ("our_xtrs_through_its_rtr", Setup { rtr: Some(Oor), site_2: Locus, ..PLAIN }),
    (
        "paths_from_its_map_server",
        Setup { map_server: Oor, proxy_reply: true, rtr: Some(Locus), ..PLAIN },
    ),
];

fn main() -> ExitCode {
    let program = std::env::var_os(VARIABLE).filter(|path| !path.is_empty()).map(PathBuf::from);
    let note =
        if program.is_none() { format!("skipped: {VARIABLE} is not set") } else { String::new() };
    let trial = |(index, (name, setup))| {
        let (peer, lab) = (program.clone(), format!("interop{}-{index}", std::process::id()));
        let run = move || {
            let (lab, peer) = (Lab::new(&lab)?, peer.unwrap_or_default().canonicalize()?);
            run(&lab, &peer, setup)
                .map_err(|error| format!("{error:#}\n{}", lab.log_tails()).into())
        };
        Trial::test(name, run).with_ignored_flag(program.is_none()).with_kind(&note)
    };
    libtest_mimic::run(&Arguments::from_args(), SETUPS.into_iter().enumerate().map(trial).collect())
        .exit_code()
}

/// Sends pings and TCP both ways in both families, and checks that probes are answered.
fn run(lab: &Lab, peer: &std::path::Path, setup: Setup) -> Result<()> {
    let switch = lab.switch("underlay")?;
    // The peer sends everything by way of its default gateway.
    let gateway = lab.node("gateway")?;
    gateway.plug("core", &switch)?;
    gateway.configure("core", &["192.0.2.254/24"], &[])?;
    gateway.sysctl("ipv4/ip_forward", "1")?;
    let plugged = |name: &str, number: u8, has_kernel_address: bool| {
        let node = lab.node(name)?;
        if !has_kernel_address {
            node.silence()?;
        }
        node.plug("core", &switch)?;
        if has_kernel_address {
            node.configure("core", &[&*format!("192.0.2.{number}/24")], &["192.0.2.254"])?;
        }
        anyhow::Ok(node)
    };
    let server = plugged("server", 100, true)?;
    let _server = match setup.map_server {
        Locus => ours::map_server(&server, setup)?,
        Oor => oor::map_server(&server, peer, setup)?,
    };
    let rtr = match setup.rtr {
        Some(Locus) => Some(ours::rtr(&plugged("rtr", 10, false)?)?),
        Some(Oor) => Some(oor::rtr(&plugged("rtr", 10, true)?, peer)?),
        None => None,
    };
    let site = |site: u8, maker| {
        let (host, node) = (
            lab.node(&format!("host{site}"))?,
            plugged(&format!("xtr{site}"), site, maker == Oor)?,
        );
        node.connect("site", &host, "eth0")?;
        let addresses = [format!("10.{site}.0.2/24"), format!("fd00:{site}::2/64")];
        host.configure("eth0", &addresses, &[format!("10.{site}.0.1"), format!("fd00:{site}::1")])?;
        let router = match maker {
            Locus => ours::xtr(&node, site, setup)?,
            Oor => oor::xtr(&node, peer, site, setup)?,
        };
        for eid in [format!("10.{site}.0.2"), format!("fd00:{site}::2")] {
            await_mapping(&server, &eid, setup)?;
        }
        anyhow::Ok((host, router))
    };
    let ((host_1, xtr_1), (host_2, xtr_2)) = (site(1, Locus)?, site(2, setup.site_2)?);

    for (from, to, address) in [(&host_1, &host_2, "10.2.0.2"), (&host_2, &host_1, "fd00:1::2")] {
        // The peer drops packets while it asks for a mapping.
        wait_for(&format!("{address} to answer"), || {
            Ok((from.ping(1, &format!("-W 0.5 {address}"))?.answered == 1).then_some(()))
        })?;
        let ping = from.ping(5, address)?;
        ensure!(ping.answered == 5, "pings were lost:\n{}", ping.output);
        from.transfer(to, address.parse()?, 1 << 20)?;
    }
    let count = |router: &Process, op| anyhow::Ok(router.metrics()?.get("locus_packets_total", op));
    if let Some(rtr) = rtr.as_ref().filter(|_| setup.rtr == Some(Locus)) {
        let tunnelled = count(&xtr_1, "encap")? + count(&xtr_1, "decap")?;
        wait_for("all traffic to have crossed the RTR", || {
            Ok((count(rtr, "reencap")? >= tunnelled).then_some(()))
        })?;
    }
    await_probes(&xtr_1, rtr.as_ref().filter(|_| setup.rtr == Some(Oor)).unwrap_or(&xtr_2))?;
    let drops = xtr_1.metrics()?.get("locus_drops_total", "bad_control_message");
    ensure!(drops == 0, "we could not read a message:\n{}", xtr_1.log());
    Ok(())
}

fn await_mapping(server: &Node, eid: &str, Setup { instance, .. }: Setup) -> Result<()> {
    let lig = format!("{} lig {eid} -i {instance} -r 192.0.2.100", ours::program().display());
    wait_for(&format!("{eid} to be registered"), || {
        Ok(server.run(&lig).is_ok_and(|answer| answer.contains("priority")).then_some(()))
    })
}

fn await_probes(ours: &Process, theirs: &Process) -> Result<()> {
    wait_for("the peer to answer our probes", || {
        let rows: Value = ours.show(ours::program(), &["locators", "--json"])?.parse()?;
        Ok(rows[0]["round_trip_ms"].as_f64())
    })?;
    wait_for("the peer to take our answer to its probe", || {
        Ok(oor::has_probed(theirs).then_some(()))
    })
}
