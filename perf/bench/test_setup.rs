//! A tester with two cables to a device under test, in the lab.

use anyhow::Result;
use locus_lab::Node;

use crate::bench::Bench;

/// The two ports, which have these names at both ends.
pub(crate) const PORTS: [&str; 2] = ["net_af_packet0,iface=in", "net_af_packet1,iface=out"];

pub(crate) struct TestSetup {
    pub(crate) tester: Node,
    pub(crate) device: Node,
}

impl TestSetup {
    pub(crate) fn new(bench: &Bench) -> Result<Self> {
        let (tester, device) = (bench.node()?, bench.node()?);
        ["in", "out"].into_iter().try_for_each(|port| tester.connect(port, &device, port))?;
        Ok(Self { tester, device })
    }
}
