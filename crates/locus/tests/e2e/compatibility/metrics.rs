//! The HTTP routes, and the metrics with their types and labels.

use std::collections::BTreeSet;

use anyhow::Result;

use super::assert_none_gone;
use crate::mesh::Mesh;
use crate::monitoring::sites_with_every_metric;

/// The values of these labels come from the machine or the build.
const VARYING: [&str; 4] = ["worker", "pool", "version", "dpdk"];

/// What a query can depend on in one line of a scrape.
fn without_values(line: &str) -> Option<String> {
    if line.starts_with('#') {
        return line.strip_prefix("# TYPE ").map(|rest| format!("type {rest}"));
    }
    let series = line.rsplit_once(' ')?.0;
    let words = series.split(['{', ',', '}']).filter(|word| !word.is_empty());
    let words = words.map(|word| match word.split_once('=') {
        Some((label, _)) if VARYING.contains(&label) => label,
        _ => word,
    });
    Some(format!("series {}", Vec::from_iter(words).join(" ")))
}

#[test]
fn every_released_route_answers_and_every_released_metric_is_there() -> Result<()> {
    let mesh = Mesh::new("")?;
    let (a, _b) = sites_with_every_metric(&mesh)?;
    for (program, name) in [(&a.router, "http-router.txt"), (&mesh.server, "http-map-server.txt")] {
        let scrape = program.node.http_get(9342, "/metrics")?.1;
        let mut offered: BTreeSet<_> = scrape.lines().filter_map(without_values).collect();
        for route in ["/healthz", "/metrics"] {
            offered.insert(format!("GET {route} {}", program.node.http_get(9342, route)?.0));
        }
        assert_none_gone(name, &offered)?;
    }
    Ok(())
}
