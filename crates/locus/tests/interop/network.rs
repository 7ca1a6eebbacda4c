//! A lab with an underlay, a Map-Server and perhaps an RTR, to which a test adds sites.

use anyhow::Result;
use locus_lab::{Lab, Node, Process, wait_for};

use crate::capture::Capture;
use crate::ours::{self, Locus};
use crate::setup::{GATEWAY, Implementation, MAP_SERVER, Maker, RTR, Setup, Xtr, core_mac, eids};

pub(crate) struct Network<'a> {
    pub(crate) setup: Setup,
    pub(crate) underlay: Underlay<'a>,
    pub(crate) server: Process,
    pub(crate) rtr: Option<Process>,
    peer: &'a dyn Implementation,
}

pub(crate) struct Site {
    pub(crate) host: Node,
    pub(crate) router: Process,
}

impl<'a> Network<'a> {
    pub(crate) fn start(lab: &'a Lab, peer: &'a dyn Implementation, setup: Setup) -> Result<Self> {
        let underlay = Underlay::new(lab, setup)?;
        let node = underlay.node("server", MAP_SERVER, true)?;
        let server = implementation(setup.map_server, peer).map_server(&node, setup)?;
        let rtr = setup.rtr.map(|maker| {
            let make = implementation(maker, peer);
            make.rtr(&underlay.node("rtr", RTR, make.uses_kernel())?, setup)
        });
        Ok(Self { setup, rtr: rtr.transpose()?, underlay, server, peer })
    }

    pub(crate) fn implementation(&self, maker: Maker) -> &dyn Implementation {
        implementation(maker, self.peer)
    }

    /// Starts sites 1 and 2, and waits until the mapping system knows them.
    pub(crate) fn two_sites(&self) -> Result<[Site; 2]> {
        let sites = [
            self.site("1", Maker::Locus, Xtr { number: 1, sites: &[1] })?,
            self.site("2", self.setup.site_2, Xtr { number: 2, sites: &[2] })?,
        ];
        for site in [1, 2] {
            self.await_mappings(site)?;
        }
        Ok(sites)
    }

    /// Starts a router, `xtrNAME`, with a host behind it.
    pub(crate) fn site(&self, name: &str, maker: Maker, xtr: Xtr) -> Result<Site> {
        let make = self.implementation(maker);
        let node = self.underlay.node(&format!("xtr{name}"), xtr.number, make.uses_kernel())?;
        let host = self.underlay.lab.node(&format!("host{name}"))?;
        node.connect("site", &host, "eth0")?;
        host.ip(&format!("link set dev eth0 mtu {}", self.setup.host_mtu))?;
        let first = xtr.sites[0];
        let gateways = [format!("10.{first}.0.1"), format!("fd00:{first}::1")];
        host.configure("eth0", &xtr.addresses(2), &gateways)?;
        if make.uses_kernel() {
            node.configure("site", &xtr.addresses(1), &[])?;
        }
        Ok(Site { router: make.xtr(&node, xtr, self.setup)?, host })
    }

    /// Waits until `locus lig` finds locators for both of a site's prefixes.
    pub(crate) fn await_mappings(&self, site: u8) -> Result<()> {
        let (program, resolver) = (ours::program().display(), self.setup.rloc(MAP_SERVER));
        eids(site).iter().try_for_each(|eid| {
            let lig = format!("{program} lig {eid} -i {} -r {resolver}", self.setup.instance);
            wait_for(&format!("{eid} to be registered"), || {
                let answer = self.underlay.gateway.run(&lig);
                Ok(answer.is_ok_and(|answer| answer.contains("priority")).then_some(()))
            })
        })
    }
}

fn implementation(maker: Maker, peer: &dyn Implementation) -> &dyn Implementation {
    match maker {
        Maker::Locus => &Locus,
        Maker::Peer => peer,
    }
}

/// One subnet, with a gateway because OOR sends everything by way of one.
pub(crate) struct Underlay<'a> {
    pub(crate) switch: Node,
    gateway: Node,
    lab: &'a Lab,
    setup: Setup,
}

impl<'a> Underlay<'a> {
    fn new(lab: &'a Lab, setup: Setup) -> Result<Self> {
        let (switch, gateway) = (lab.switch("underlay")?, lab.node("gateway")?);
        gateway.plug("core", &switch)?;
        gateway.configure("core", &[setup.core_address(GATEWAY)], &[])?;
        enable_forwarding(&gateway)?;
        Ok(Self { switch, gateway, lab, setup })
    }

    /// Starts to collect what passes the switch's port for a router.
    pub(crate) fn capture(&self, router: &Process) -> Result<Capture> {
        Capture::open(&self.switch, &router.node.name)
    }

    fn node(&self, name: &str, number: u8, uses_kernel: bool) -> Result<Node> {
        let node = self.lab.node(name)?;
        if !uses_kernel {
            node.silence()?;
        }
        node.plug("core", &self.switch)?;
        node.ip(&format!("link set dev core address {}", core_mac(number)))?;
        if uses_kernel {
            let setup = self.setup;
            node.configure("core", &[setup.core_address(number)], &[setup.rloc(GATEWAY)])?;
        }
        Ok(node)
    }
}

pub(crate) fn enable_forwarding(node: &Node) -> Result<()> {
    node.sysctl("ipv4/ip_forward", "1")?;
    node.sysctl("ipv6/conf/all/forwarding", "1")
}
