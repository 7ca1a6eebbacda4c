//! The metrics, the alert rules and the dashboard, judged by the real Prometheus.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use anyhow::Result;
use locus_lab::{Node, Process, wait_for};
use serde_json::Value;

use crate::mesh::{FAST_PROBES, Mesh, Site, xtr};
use crate::support::{examples, printed};

/// Two sites, of which the first has a sample of every metric that a router can have.
pub(crate) fn sites_with_every_metric(mesh: &Mesh) -> Result<(Site, Site)> {
    let links = "interfaces:
  - {name: dirty, side: site, instance: 9, device: 'net_null0,no-rx=1', addresses: 172.16.1.1/24}
  - {name: clean, side: site, instance: 9, bond: {mode: active-backup, members: 'net_null1,no-rx=1'}, addresses: 172.16.2.1/24}";
    let service = "services: [{name: s, to: dirty, via: 172.16.1.2, from: clean}]";
    let config = xtr(1, &format!("{FAST_PROBES}{service}"))
        .replace("interfaces:", links)
        .replace("etr]", "etr, rtr]");
    let (a, b) = (mesh.site(1, &config)?, mesh.site(2, &xtr(2, ""))?);
    assert_eq!(a.host.ping(1, "10.2.0.2")?.answered, 1);
    wait_for("a probe's answer", || {
        Ok(a.router.metrics()?.names().find(|it| it.contains("round_trip")).map(drop))
    })?;
    Ok((a, b))
}

#[test]
fn promtool_accepts_the_metrics_and_the_manual_lists_just_those() -> Result<()> {
    let mesh = Mesh::new("")?;
    let ((a, _b), mut names) = (sites_with_every_metric(&mesh)?, BTreeSet::new());
    for program in [&a.router, &mesh.server] {
        let (file, text) =
            (program.node.folder.join("metrics"), program.node.http_get(9342, "/metrics")?.1);
        fs::write(&file, &text)?;
        let output = Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(fs::File::open(file)?)
            .output()?;
        assert_eq!((output.status.code(), &*printed(&output)), (Some(0), ""));
        names.extend(
            text.lines().filter_map(|line| {
                Some(line.strip_prefix("# TYPE ")?.split(' ').next()?.to_owned())
            }),
        );
    }
    let labels =
        [(&a.router, "locus_drops_total"), (&mesh.server, "locus_map_server_messages_total")];
    for (program, metric) in labels {
        names.extend(program.metrics()?.series(metric).map(|(label, _)| label.to_owned()));
    }
    let manual = include_str!("../../../../docs/metrics.md");
    let listed = manual
        .lines()
        .filter_map(|row| Some(row.strip_prefix("| `")?.split('`').next()?.to_owned()));
    assert_eq!(Vec::from_iter(names.symmetric_difference(&listed.collect())), [""; 0]);
    Ok(())
}

#[test]
fn the_alert_rules_pass_their_tests_and_each_has_one() -> Result<()> {
    let folder = examples().join("prometheus");
    let output = Command::new("promtool")
        .args(["test", "rules"])
        .arg(folder.join("alerts.test.yml"))
        .output()?;
    assert!(output.status.success(), "{}", printed(&output));
    let names = |file, key| {
        let text = fs::read_to_string(folder.join(file)).unwrap();
        Vec::from_iter(text.lines().filter_map(|line| Some(line.split_once(key)?.1.to_owned())))
    };
    assert_eq!(names("alerts.yml", "- alert: "), names("alerts.test.yml", "- alertname: "));
    Ok(())
}

/// The values of a query's series, once there are any.
fn query(node: &Node, expression: &str) -> Result<Vec<f64>> {
    let encoded: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    wait_for(expression, || {
        let Ok((status @ (200 | 400 | 422), body)) =
            node.http_get(9090, &format!("/api/v1/query?query={encoded}"))
        else {
            return Ok(None);
        };
        assert_eq!(status, 200, "{expression}: {body}");
        let answer: Value = serde_json::from_str(&body)?;
        let series = answer["data"]["result"].as_array().into_iter().flatten();
        let values = Vec::from_iter(series.filter_map(|it| it["value"][1].as_str()?.parse().ok()));
        Ok((!values.is_empty()).then_some(values))
    })
}

#[test]
fn prometheus_scrapes_a_router_and_answers_every_query_of_the_dashboard_and_the_rules() -> Result<()>
{
    let mesh = Mesh::new("")?;
    let (a, b) = sites_with_every_metric(&mesh)?;
    let (node, rules) =
        (a.router.node.beside("prometheus")?, examples().join("prometheus/alerts.yml"));
    let config = format!(
        "global: {{scrape_interval: 250ms}}\nrule_files: [{}]
scrape_configs: [{{job_name: locus, static_configs: [{{targets: ['127.0.0.1:9342']}}]}}]",
        rules.display()
    );
    fs::write(node.folder.join("prometheus.yml"), config)?;
    let mut command = node.command("prometheus");
    command.current_dir(&node.folder).args([
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.listen-address=127.0.0.1:9090",
    ]);
    let _prometheus = Process::spawn(&node, &mut command)?;
    let rate = r#"rate(locus_packets_total{op="encap"}[5s]) > 0"#;
    a.host.stream(&b.host, "10.2.0.2".parse()?, || query(&node, rate))?;
    assert_eq!(query(&node, "locus_map_resolution_seconds_count")?, [1.0]);

    let dashboard: Value =
        serde_json::from_str(&fs::read_to_string(examples().join("grafana/locus.json"))?)?;
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["targets"].as_array().unwrap());
    let queries = Vec::from_iter(targets.map(|target| target["expr"].as_str().unwrap()));
    assert!(queries.len() >= 20);
    for expression in queries {
        query(&node, &expression.replace("$instance", ".*").replace("$__rate_interval", "1m"))?;
    }
    let variable = dashboard["templating"]["list"][1]["query"].as_str().unwrap().to_owned();
    for text in [variable, fs::read_to_string(rules)?] {
        let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
        words
            .filter(|word| word.starts_with("locus_"))
            .try_for_each(|metric| query(&node, metric).map(drop))?;
    }
    Ok(())
}
