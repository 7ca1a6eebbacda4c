//! The import of the kernel's routes.

mod changes;
mod frr;
mod random;
mod redirects;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use locus_lab::{Node, Process, wait_for};

use crate::support::start;

/// The gateways of each prefix, each as often as its share. A blackhole has none.
type Routes = BTreeMap<String, Vec<String>>;

const NO_DEVICE: &str = "net_null0,no-rx=1";

/// A router with the TAPs `locus0`, for `device`, and `locus1`.
struct Importing {
    node: Node,
    router: Process,
}

impl Importing {
    fn start(node: Node, device: &str, more: &str) -> Result<Self> {
        // IPv6 then removes routes as silently as IPv4 does.
        node.sysctl("ipv6/route/skip_notify_on_dev_down", "1")?;
        node.sysctl("ipv6/conf/default/keep_addr_on_down", "1")?;
        let config = format!(
            "roles: [rtr]
interfaces:
  - {{name: core, side: core, device: '{device}', tap: locus0,
     addresses: [192.0.2.1/24, '2001:db8::1/64']}}
  - {{name: spare, side: core, device: 'net_null1,no-rx=1', tap: locus1,
     addresses: [203.0.113.1/24, '2001:db8:1::1/64']}}
{more}"
        );
        let router = start(&node, 1, &config)?;
        wait_for("the carriers", || {
            Ok((node.ip("link show type tun")?.matches("state UP").count() == 2).then_some(()))
        })?;
        Ok(Self { node, router })
    }

    /// Runs these `ip` commands, which semicolons separate.
    fn ip(&self, commands: &str) -> Result<()> {
        commands.split(';').try_for_each(|command| self.node.ip(command).map(drop))
    }

    fn imported(&self) -> Result<Routes> {
        let rows = self.router.table("routes")?.into_iter().filter(|row| row["origin"] == "kernel");
        rows.map(|row| {
            Ok(serde_json::from_value(
                [&row["prefix"], &row["via"]].into_iter().cloned().collect(),
            )?)
        })
        .collect()
    }

    fn await_routes(&self, mut expected: impl FnMut() -> Result<Routes>) -> Result<()> {
        let (mut wanted, mut found) = Default::default();
        let outcome = wait_for("the routes", || {
            (wanted, found) = (expected()?, self.imported()?);
            Ok((wanted == found).then_some(()))
        });
        let only_in = |a: &Routes, b: &Routes| {
            let routes = a.iter().filter(|&(prefix, via)| b.get(prefix) != Some(via));
            format!("{:?}", Vec::from_iter(routes.take(10)))
        };
        outcome.with_context(|| {
            format!("lacking {}, and having {}", only_in(&wanted, &found), only_in(&found, &wanted))
        })
    }

    /// Waits for exactly these routes, each a prefix and its gateways, which semicolons separate.
    fn expect(&self, routes: &str) -> Result<()> {
        let route = |route: &str| {
            let mut words = route.split_whitespace().map(String::from);
            Some((words.next()?, words.collect()))
        };
        self.await_routes(|| Ok(routes.split(';').filter_map(route).collect()))
    }

    /// Runs each step's commands, and waits for its routes.
    fn follow(&self, steps: &[(&str, &str)]) -> Result<()> {
        steps.iter().try_for_each(|&(commands, routes)| {
            self.ip(commands).and_then(|()| self.expect(routes)).context(commands.to_owned())
        })
    }

    /// Has it read both families in full, which alone can show that two routes have gone, and waits until
    /// it has only `routes`.
    fn reread(&self, routes: &str) -> Result<()> {
        self.follow(&[
            (
                "route add 10.99.0.0/16 via 203.0.113.2; route add fd99::/16 via 2001:db8:1::2",
                &format!("{routes}; 10.99.0.0/16 203.0.113.2; fd99::/16 2001:db8:1::2"),
            ),
            ("link set locus1 down", routes),
        ])
    }
}
