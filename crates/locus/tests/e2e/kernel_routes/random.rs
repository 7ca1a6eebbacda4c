//! Random changes, after which the router must have what `ip route` lists.

use anyhow::{Context, Result};
use rand::prelude::*;
use serde_json::Value;

use super::{Importing, NO_DEVICE, Routes};
use crate::support::{lab, stop};

#[test]
fn the_router_agrees_with_the_kernel_after_each_random_change() -> Result<()> {
    check(0, 1000, 1)
}

/// The table takes many datagrams to read, and changes meanwhile.
#[test]
fn the_router_agrees_with_the_kernel_after_changes_that_overlap_its_reading() -> Result<()> {
    check(2000, 15, 60)
}

fn check(size: u32, rounds: usize, changes: usize) -> Result<()> {
    let lab = lab()?;
    let it = Importing::start(lab.node("router")?, NO_DEVICE, "")?;
    it.ip("link add other up type veth peer name another; link set another up")?;
    it.node.ip_batch((0..size).flat_map(|n| {
        [
            format!("route add 10.{}.{}.0/24 via 192.0.2.2", n % 4, n / 8 % 256)
                + &format!(" metric {}", n / 4 % 2),
            format!("route add fd0{}:{n:x}::/32 via 2001:db8::2", n % 4),
        ]
    }))?;
    let seed = std::env::var("PROPTEST_RNG_SEED").map_or(Ok(1), |seed| seed.parse())?;
    let (mut random, mut done) = (StdRng::seed_from_u64(seed), Vec::new());
    for _ in 0..rounds {
        // The kernel refuses many, such as the removal of a route that it lacks.
        let commands = (0..changes).map(|_| command(&mut random));
        done.extend(commands.filter(|command| it.ip(command).is_ok()));
        it.await_routes(|| listed(&it)).with_context(|| {
            let tables = ["-4 route", "-6 route"].map(|show| it.node.ip(show).unwrap_or_default());
            format!("{}\n\n{}", done.join("\n"), tables.concat())
        })?;
    }
    assert!(done.len() > rounds * changes / 4, "{done:?}");
    stop(it.router)
}

fn command(random: &mut StdRng) -> String {
    let mut pick = |choices: &str| {
        choices.split('|').choose(random).expect("there is at least one").to_owned()
    };
    let (family, prefix) = match &*pick("4|6") {
        "4" => ("-4", pick("10.1.0.0/16|10.1.0.0/17|10.3.0.0/16")),
        _ => ("-6", pick("fd01::/16|fd01::/17|fd03::/16")),
    };
    let [first, second] =
        [(); 2].map(|()| match &*pick(if family == "-4" { "4|4|6" } else { "6" }) {
            "4" => format!(
                "via {}",
                pick("192.0.2.2 dev locus0|192.0.2.3 dev locus0|203.0.113.2 dev locus1")
            ),
            _ => format!(
                "via inet6 {}",
                pick("fe80::2 dev locus0|fe80::3 dev locus0|fe80::4 dev locus1|fe80::5 dev other")
            ),
        });
    let (id, weight) = (pick("1|2|3|4"), pick("1|2"));
    let route = format!("{prefix} metric {}", pick("1|1|2"));
    let route = pick(&format!(
        "{route} {first}|{route} {first}|{route} {first} proto bird|{route} nhid {id}|\
         {route} nexthop {first} weight {weight} nexthop {second}|{route} dev locus0|\
         blackhole {route}|throw {route}"
    ));
    let nexthop = pick(&format!(
        "{family} nexthop replace id {id} {}|{family} nexthop replace id {id} blackhole|\
         nexthop replace id 4 group 1,{weight}/2|nexthop replace id 3 group 2|nexthop del id {id}",
        first.replace("inet6 ", "")
    ));
    let link = format!("link set {} {}", pick("locus1|other|another"), pick("up|up|down"));
    let address = format!("address {} 203.0.113.1/24 dev locus1", pick("add|add|del"));
    let change = format!("{family} route {} {route}", pick("add|append|prepend|replace|del"));
    let removal = format!("{family} route del {prefix}");
    pick(&format!(
        "{change}|{change}|{change}|{change}|{change}|{change}|{removal}|{removal}|{nexthop}|{nexthop}|\
         {link}|{address}"
    ))
}

/// The first route to each prefix that is a blackhole or has a live gateway on a TAP.
fn listed(it: &Importing) -> Result<Routes> {
    let mut routes = Routes::new();
    for family in ["-4", "-6"] {
        let rows: Vec<Value> =
            serde_json::from_str(&it.node.ip(&format!("-json {family} route"))?)?;
        for row in rows {
            let hops = row["nexthops"].as_array().map_or(std::slice::from_ref(&row), |it| it);
            let mut hops = Vec::from_iter(hops.iter().filter_map(live_hop));
            hops.sort();
            let is_even = hops.iter().all(|hop| hop.2 == hops[0].2);
            let shares = hops.iter().flat_map(|&(_, gateway, weight)| {
                std::iter::repeat_n(gateway.to_owned(), if is_even { 1 } else { weight })
            });
            let gateways = match row["type"].as_str() {
                Some("blackhole") => Vec::new(),
                None if !hops.is_empty() => shares.collect(),
                _ => continue,
            };
            routes.entry(row["dst"].as_str().context("no prefix")?.into()).or_insert(gateways);
        }
    }
    Ok(routes)
}

/// Its TAP, gateway and weight.
fn live_hop(hop: &Value) -> Option<(&str, &str, usize)> {
    let tap = hop["dev"].as_str().filter(|name| name.starts_with("locus"))?;
    let gateway = hop["gateway"].as_str().or(hop["via"]["host"].as_str())?;
    let is_dead = hop["flags"].as_array()?.contains(&"dead".into());
    (!is_dead).then_some((tap, gateway, hop["weight"].as_u64().unwrap_or(1) as usize))
}
