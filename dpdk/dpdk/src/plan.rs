//! From what is wanted and what a device can do, to its configuration.

use dpdk_sys as sys;

use crate::Error;

/// Descriptors in each receive and transmit ring, unless the device insists on another number.
pub const RING_SIZE: u16 = 1024;

/// What is wanted of a port. It gets as near as the device allows.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Receive queues, and as many transmit queues.
    pub queues: u16,
    /// The longest IP packet.
    pub mtu: u16,
    /// The addresses to receive on. `None` stands for the device's own.
    pub macs: Vec<Option<[u8; 6]>>,
    /// The VLANs to receive on, with 0 for untagged frames.
    pub vlans: Vec<u16>,
}

/// What a device says that it is and can do.
#[derive(Clone, Copy)]
pub(crate) struct Profile<'a> {
    pub(crate) driver: &'a str,
    pub(crate) firmware: &'a str,
    pub(crate) info: &'a sys::rte_eth_dev_info,
}

impl Profile<'_> {
    /// From firmware 8.4 on, i40e filters VLANs only with QinQ turned on.
    fn filters_only_with_qinq(self) -> bool {
        let version = self.firmware.split(' ').next().and_then(|it| it.parse::<f64>().ok());
        self.driver == "net_i40e" && version.is_some_and(|version| version >= 8.4)
    }
}

pub(crate) struct Plan {
    pub(crate) rx_queues: u16,
    pub(crate) tx_queues: u16,
    /// Whether flows are known to be spread over the receive queues.
    pub(crate) is_spread: bool,
    pub(crate) conf: sys::rte_eth_conf,
}

impl Plan {
    /// Offers plans to `configure` until it takes one. Some drivers take only a power of two of queues,
    /// or fewer than they have offered, and do not say so beforehand.
    pub(crate) fn negotiate<T>(
        profile: Profile<'_>,
        settings: &Settings,
        mut configure: impl FnMut(&mut Self) -> Result<T, Error>,
    ) -> Result<(Self, T), Error> {
        let mut settings = settings.clone();
        loop {
            let mut plan = Self::new(profile, &settings);
            match (configure(&mut plan), settings.queues.min(plan.rx_queues.max(plan.tx_queues))) {
                (Ok(outcome), _) => return Ok((plan, outcome)),
                (Err(error), 0 | 1) => return Err(error),
                (Err(_), queues) => settings.queues = 1 << (queues - 1).ilog2(),
            }
        }
    }

    fn new(profile @ Profile { driver, info, .. }: Profile<'_>, settings: &Settings) -> Self {
        // This driver offers two queues each way. It never fills the second for receiving, and on older
        // devices, frames that are put in the second for sending never leave.
        let queues = if driver == "net_e1000_em" { 1 } else { settings.queues };
        let rx_queues = match queues.min(info.max_rx_queues) {
            // The kernel spreads frames over all the device's sockets, whether they are read or not.
            _ if driver == "net_af_packet" => info.max_rx_queues,
            // It would object to any other number only when it is started.
            queues @ 1.. if driver == "net_ixgbe_vf" => 1 << queues.ilog2(),
            queues => queues,
        };
        let mut conf = sys::rte_eth_conf::default();
        conf.rxmode.mtu = settings.mtu.min(info.max_mtu).max(info.min_mtu).into();

        // SAFETY: DPDK points this at the flags of the port, which is open.
        let flags = unsafe { info.dev_flags.as_ref() }.copied().unwrap_or(0);
        conf.intr_conf.set_rmv((flags & sys::SHIM_ETH_DEV_INTR_RMV != 0).into());

        // Asking for an offload or a hash that the device lacks fails the whole configuration.
        let checksums =
            sys::SHIM_ETH_RX_OFFLOAD_IPV4_CKSUM | sys::SHIM_ETH_RX_OFFLOAD_OUTER_IPV4_CKSUM;
        conf.rxmode.offloads = info.rx_offload_capa & checksums;
        // With any tag in its filter, mlx5 takes no untagged unicast. With none, it takes every tag.
        let must_not_filter = driver.contains("mlx5") && settings.vlans.contains(&0);
        if settings.vlans.iter().any(|&vlan| vlan != 0) && !must_not_filter {
            // A virtual function gets no tagged frames but those that it has asked for.
            conf.rxmode.offloads |= info.rx_offload_capa & sys::SHIM_ETH_RX_OFFLOAD_VLAN_FILTER;
            if profile.filters_only_with_qinq() {
                conf.rxmode.offloads |= info.rx_offload_capa & sys::SHIM_ETH_RX_OFFLOAD_VLAN_EXTEND;
            }
        }
        // Nothing is asked of the transmit side. Many drivers use their vector code only then.

        // Between two routers, only the outer UDP source port tells flows apart.
        let hashes = info.flow_type_rss_offloads & sys::SHIM_ETH_RSS_FLOWS;
        if rx_queues > 1 && hashes != 0 {
            conf.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            conf.rx_adv_conf.rss_conf.rss_hf = hashes;
        }
        let is_spread = rx_queues > 1 && (hashes != 0 || driver == "net_af_packet");
        Self { rx_queues, tx_queues: queues.min(info.max_tx_queues), is_spread, conf }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const IPV4_UDP: u64 = 1 << 5;
    const IPV4_SCTP: u64 = 1 << 6;
    const IPV6_UDP: u64 = 1 << 11;
    const IPV6_SCTP: u64 = 1 << 12;

    fn plan(queues: u16, info: sys::rte_eth_dev_info) -> Plan {
        plan_for("net_ice", queues, info)
    }

    fn plan_for(driver: &str, queues: u16, info: sys::rte_eth_dev_info) -> Plan {
        Plan::new(Profile { driver, firmware: "", info: &info }, &settings(queues))
    }

    fn settings(queues: u16) -> Settings {
        Settings { queues, mtu: 9000, macs: vec![None], vlans: vec![0, 7] }
    }

    fn capable() -> sys::rte_eth_dev_info {
        sys::rte_eth_dev_info {
            max_rx_queues: 64,
            max_tx_queues: 64,
            max_mtu: 9702,
            rx_offload_capa: u64::MAX,
            tx_offload_capa: u64::MAX,
            flow_type_rss_offloads: u64::MAX,
            ..Default::default()
        }
    }

    #[test]
    fn a_capable_device_gets_a_queue_per_worker_hashing_by_ports_and_only_receive_offloads() {
        let Plan { rx_queues, tx_queues, conf, .. } = plan(8, capable());
        assert_eq!((rx_queues, tx_queues, conf.rxmode.mtu), (8, 8, 9000));
        assert_eq!(conf.rxmode.mq_mode, sys::RTE_ETH_MQ_RX_RSS);
        let by_ports = IPV4_UDP | IPV6_UDP | IPV4_SCTP | IPV6_SCTP;
        assert_eq!(conf.rx_adv_conf.rss_conf.rss_hf & by_ports, by_ports);
        assert_ne!(conf.rxmode.offloads & sys::SHIM_ETH_RX_OFFLOAD_IPV4_CKSUM, 0);
        assert_ne!(conf.rxmode.offloads & sys::SHIM_ETH_RX_OFFLOAD_VLAN_FILTER, 0);
        assert_eq!(conf.txmode.offloads, 0);
    }

    #[test]
    fn a_device_is_asked_for_nothing_that_it_lacks() {
        let info = sys::rte_eth_dev_info {
            max_rx_queues: 2,
            max_tx_queues: 1,
            max_mtu: 3000,
            flow_type_rss_offloads: IPV4_UDP,
            ..Default::default()
        };
        let Plan { rx_queues, tx_queues, conf, .. } = plan(8, info);
        assert_eq!((rx_queues, tx_queues, conf.rxmode.mtu), (2, 1, 3000));
        assert_eq!((conf.rxmode.offloads, conf.txmode.offloads), (0, 0));
        assert_eq!(conf.rx_adv_conf.rss_conf.rss_hf, IPV4_UDP);
    }

    #[test]
    fn drivers_are_spared_what_they_offer_and_cannot_do() {
        let e1000 = plan_for("net_e1000_em", 2, capable());
        assert_eq!((e1000.rx_queues, e1000.tx_queues, e1000.is_spread), (1, 1, false));
        assert_eq!(
            ["net_ixgbe_vf", "net_ixgbe"].map(|it| plan_for(it, 3, capable()).rx_queues),
            [2, 3]
        );
        let offloads = plan_for("mlx5_pci", 1, capable()).conf.rxmode.offloads;
        assert_eq!(offloads & sys::SHIM_ETH_RX_OFFLOAD_VLAN_FILTER, 0);
    }

    #[test]
    fn one_queue_or_no_hash_means_no_rss() {
        let no_hash = sys::rte_eth_dev_info { flow_type_rss_offloads: 0, ..capable() };
        for plan in [plan(1, capable()), plan(8, no_hash)] {
            assert_eq!(
                (plan.conf.rxmode.mq_mode, plan.is_spread),
                (sys::RTE_ETH_MQ_RX_NONE, false)
            );
        }
    }

    #[test]
    fn i40e_gets_qinq_with_its_vlan_filter_from_firmware_8_4_on() {
        let has_qinq = |driver, firmware, vlan| {
            let settings = Settings { vlans: vec![vlan], ..settings(1) };
            let plan = Plan::new(Profile { driver, firmware, info: &capable() }, &settings);
            plan.conf.rxmode.offloads & sys::SHIM_ETH_RX_OFFLOAD_VLAN_EXTEND != 0
        };
        let versions = ["8.30 0x8000a4ae 1.2926.0", "8.40 0x8000b1fb 0.0.0", "10.00 0x1 1.1.0", ""];
        assert_eq!(versions.map(|it| has_qinq("net_i40e", it, 7)), [false, true, true, false]);
        assert!(!has_qinq("net_i40e", versions[1], 0) && !has_qinq("net_ice", versions[1], 7));
    }

    #[test]
    fn the_queues_are_halved_for_as_long_as_they_are_refused() {
        let offers = |most| {
            let (info, mut offers) = (capable(), Vec::new());
            let profile = Profile { driver: "net_iavf", firmware: "", info: &info };
            let outcome = Plan::negotiate(profile, &settings(24), |plan| {
                offers.push(plan.rx_queues);
                if plan.rx_queues <= most { Ok(()) } else { Err(Error::new("try", libc::EINVAL)) }
            });
            (offers, outcome.is_ok())
        };
        assert_eq!(offers(4), (vec![24, 16, 8, 4], true));
        assert_eq!(offers(0), (vec![24, 16, 8, 4, 2, 1], false));
    }
}
