//! Each kind of change to the kernel's table.

use anyhow::Result;
use nix::sys::signal::Signal;

use super::{Importing, NO_DEVICE, Routes};
use crate::support::{lab, stop};

fn follows(steps: &[(&str, &str)]) -> Result<()> {
    let lab = lab()?;
    let it = Importing::start(lab.node("router")?, NO_DEVICE, "")?;
    it.follow(steps)?;
    stop(it.router)
}

#[test]
fn the_first_usable_ipv4_route_of_the_lowest_metric_is_imported() -> Result<()> {
    follows(&[
        ("route add 10.0.0.0/8 via 192.0.2.9 metric 9", "10.0.0.0/8 192.0.2.9"),
        ("route add 10.0.0.0/8 via 192.0.2.2 metric 5", "10.0.0.0/8 192.0.2.2"),
        ("route prepend 10.0.0.0/8 via 192.0.2.3 metric 5", "10.0.0.0/8 192.0.2.3"),
        (
            "route append 10.0.0.0/8 via 192.0.2.4 metric 5;
             route replace 10.0.0.0/8 via 192.0.2.5 metric 5",
            "10.0.0.0/8 192.0.2.5",
        ),
        ("route replace 10.0.0.0/8 dev lo metric 5", "10.0.0.0/8 192.0.2.2"),
        ("route replace blackhole 10.0.0.0/8 metric 5", "10.0.0.0/8"),
        ("route del blackhole 10.0.0.0/8", "10.0.0.0/8 192.0.2.2"),
        ("route del 10.0.0.0/8 via 192.0.2.2", "10.0.0.0/8 192.0.2.4"),
        ("route del 10.0.0.0/8 via 192.0.2.4", "10.0.0.0/8 192.0.2.9"),
        ("route del 10.0.0.0/8", ""),
    ])
}

#[test]
fn the_hops_of_an_ipv6_route_come_and_go_one_by_one() -> Result<()> {
    follows(&[
        ("route add fd00::/16 via fe80::2 dev locus0", "fd00::/16 fe80::2"),
        ("route append fd00::/16 via fe80::3 dev locus0", "fd00::/16 fe80::2 fe80::3"),
        (
            "route append fd00::/16 nexthop via fe80::4 dev locus1 weight 2",
            "fd00::/16 fe80::2 fe80::3 fe80::4 fe80::4",
        ),
        ("route del fd00::/16 via fe80::2 dev locus0", "fd00::/16 fe80::3 fe80::4 fe80::4"),
        (
            "route replace fd00::/16 nexthop via fe80::5 dev locus0 nexthop via fe80::6 dev locus0",
            "fd00::/16 fe80::5 fe80::6",
        ),
        ("route add fd00::/16 via fe80::7 dev locus0 metric 7", "fd00::/16 fe80::7"),
        ("route del fd00::/16 metric 7", "fd00::/16 fe80::5 fe80::6"),
        ("route del fd00::/16", ""),
    ])
}

/// Without `nexthop_compat_mode`, a route names only its object, and no notice tells of its new hops.
#[test]
fn routes_follow_their_nexthop_objects() -> Result<()> {
    for compat_mode in ["1", "0"] {
        let lab = lab()?;
        let it = Importing::start(lab.node("router")?, NO_DEVICE, "")?;
        it.node.sysctl("ipv4/nexthop_compat_mode", compat_mode)?;
        let both = |gateways| format!("10.0.0.0/8 {gateways}; fd00::/16 {gateways}");
        it.follow(&[
            (
                "nexthop add id 1 via fe80::1 dev locus0; nexthop add id 2 via fe80::2 dev locus0;
                 nexthop add id 3 via fe80::3 dev locus1; nexthop add id 9 group 1,2/2;
                 route add 10.0.0.0/8 nhid 9; route add fd00::/16 nhid 9",
                &both("fe80::1 fe80::1 fe80::2"),
            ),
            ("nexthop replace id 9 group 1/2/3", &both("fe80::1 fe80::2 fe80::3")),
            ("nexthop replace id 2 via fe80::4 dev locus0", &both("fe80::1 fe80::4 fe80::3")),
            ("nexthop del id 1", &both("fe80::4 fe80::3")),
            ("link set locus1 down", &both("fe80::4")),
            ("nexthop del id 2", ""),
            ("nexthop add id 4 blackhole; route add 10.0.0.0/8 nhid 4", "10.0.0.0/8"),
            ("nexthop replace id 4 via 192.0.2.2 dev locus0", "10.0.0.0/8 192.0.2.2"),
        ])?;
        stop(it.router)?;
    }
    Ok(())
}

#[test]
fn routes_that_the_kernel_removes_without_a_notice_go() -> Result<()> {
    let spread = "10.0.0.0/8 192.0.2.2 203.0.113.2";
    follows(&[
        (
            "route add 10.0.0.0/8 nexthop via 192.0.2.2 nexthop via 203.0.113.2;
             route add 10.1.0.0/16 via 203.0.113.2; route add fd00::/16 via 2001:db8:1::2",
            &format!("{spread}; 10.1.0.0/16 203.0.113.2; fd00::/16 2001:db8:1::2"),
        ),
        ("link set locus1 down", "10.0.0.0/8 192.0.2.2"),
        ("link set locus1 up", spread),
        (
            "address add 172.16.0.1/32 dev lo; route add 10.2.0.0/16 via 192.0.2.2 src 172.16.0.1",
            &format!("{spread}; 10.2.0.0/16 192.0.2.2"),
        ),
        ("address del 172.16.0.1/32 dev lo", spread),
        ("address del 203.0.113.1/24 dev locus1", "10.0.0.0/8 192.0.2.2"),
        ("address add 203.0.113.1/24 dev locus1", spread),
    ])
}

#[test]
fn only_the_configured_table_is_imported_also_from_before_the_start() -> Result<()> {
    let lab = lab()?;
    let node = lab.node("router")?;
    node.ip("route add blackhole 10.1.0.0/16 table 1000")?;
    node.ip("route add blackhole 10.2.0.0/16")?;
    let it = Importing::start(node, NO_DEVICE, "host: {route_table: 1000}")?;
    it.follow(&[(
        "route add 10.3.0.0/16 via 192.0.2.2 table 1001; route add fd00::/16 via 2001:db8::2;
         route add 10.4.0.0/16 tos 0x10 via 192.0.2.2 table 1000;
         route add fd01::/16 via 2001:db8::2 table 1000",
        "10.1.0.0/16; fd01::/16 2001:db8::2",
    )])?;
    stop(it.router)
}

#[test]
fn the_table_is_read_again_when_notices_are_lost_and_not_for_a_change_of_route() -> Result<()> {
    let lab = lab()?;
    let it = Importing::start(lab.node("router")?, NO_DEVICE, "")?;
    it.reread("")?;
    let rereads = || it.router.log().matches("reading the kernel's routes again").count();
    let before = rereads();
    it.follow(&[
        ("route add 11.0.0.0/8 via 192.0.2.2", "11.0.0.0/8 192.0.2.2"),
        ("route replace 11.0.0.0/8 via 192.0.2.3", "11.0.0.0/8 192.0.2.3"),
        ("route del 11.0.0.0/8; route add blackhole fd00::/16", "fd00::/16"),
        ("route replace fd00::/16 via 2001:db8::2", "fd00::/16 2001:db8::2"),
    ])?;
    assert_eq!(rereads(), before);

    // The socket holds fewer notices than these, so the removal at the end is among the lost.
    let prefixes = (0..40_000).map(|n| format!("10.{}.{}.0/24", n / 256, n % 256));
    let additions = prefixes.clone().map(|prefix| format!("route add {prefix} via 192.0.2.2"));
    it.router.signal(Signal::SIGSTOP)?;
    it.node.ip_batch(additions.chain(["route del fd00::/16".into()]))?;
    it.router.signal(Signal::SIGCONT)?;
    let expected = Routes::from_iter(prefixes.map(|prefix| (prefix, vec!["192.0.2.2".into()])));
    it.await_routes(|| Ok(expected.clone()))?;
    assert!(it.router.log().contains("notices were lost"));
    stop(it.router)
}
