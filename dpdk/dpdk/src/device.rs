//! Configuring and starting an Ethernet port.

use std::ffi::CStr;
use std::sync::Arc;

use dpdk_sys as sys;

use crate::af_packet::KernelInterface;
use crate::error::check;
use crate::plan::{Plan, Profile};
use crate::port::Handle;
use crate::{Error, Mempool, Port, RING_SIZE, RxQueue, Settings, TxQueue, log};

const STANDARD_MTU: u16 = 1500;

/// A port that is not running yet.
pub struct Device<'eal> {
    handle: Handle<'eal>,
    driver: String,
    info: sys::rte_eth_dev_info,
    kernel: Option<KernelInterface>,
}

/// The queues of a running port. There may be more or fewer than were asked for.
pub struct Queues<'eal> {
    /// Every one must be polled.
    pub rx: Vec<RxQueue<'eal>>,
    /// At least one.
    pub tx: Vec<TxQueue<'eal>>,
    /// Whether flows are known to be spread over the receive queues.
    pub are_spread: bool,
}

impl<'eal> Device<'eal> {
    pub(crate) fn new(id: u16) -> Result<Self, Error> {
        let handle = Handle::new(id)?;
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: fills in `info`, with a driver name that is a static string.
        let driver = unsafe {
            check("query the device", sys::rte_eth_dev_info_get(id, &mut info))?;
            CStr::from_ptr(info.driver_name)
        };
        let kernel =
            (driver == c"net_af_packet").then(|| KernelInterface::open(info.if_index)).flatten();
        Ok(Self { handle, driver: driver.to_string_lossy().into(), info, kernel })
    }

    /// The NUMA node that the device is attached to, if it says.
    pub fn numa_node(&self) -> Option<u32> {
        // SAFETY: takes only a number.
        unsafe { sys::rte_eth_dev_socket_id(self.handle.id()) }.try_into().ok()
    }

    /// Configures and starts the port. It receives into `pool`, and its rings go on `numa_node`.
    pub fn start(
        self,
        settings: &Settings,
        pool: Mempool<'eal>,
        numa_node: Option<u32>,
    ) -> Result<(Port<'eal>, Queues<'eal>), Error> {
        let profile =
            Profile { driver: &self.driver, firmware: &self.firmware(), info: &self.info };
        let (plan, mtu) = Plan::negotiate(profile, settings, |plan| {
            if plan.tx_queues == 0 {
                return Err(Error::new("find a transmit queue", libc::ENOTSUP));
            }
            self.configure(plan, settings.mtu)
        })?;
        self.set_up_queues(&plan, pool, numa_node)?;
        // Not all of this driver's devices have MSI-X, and it needs no interrupts when it is polled.
        let harmless = (self.driver == "net_e1000_em").then_some("MSI-X interrupts");
        // SAFETY: the port is configured, with all its queues.
        let start = || unsafe { sys::rte_eth_dev_start(self.handle.id()) };
        check("start the port", log::without(harmless, start))?;
        let mac = self.set_addresses(&settings.macs)?;

        let handle = Arc::new(self.handle);
        let joins_segments = mtu > STANDARD_MTU;
        let rx =
            (0..plan.rx_queues).map(|it| RxQueue::new(Arc::clone(&handle), it, joins_segments));
        let is_bond = self.driver == "net_bonding";
        let tx = (0..plan.tx_queues).map(|it| TxQueue::new(Arc::clone(&handle), it, is_bond));
        let queues = Queues { rx: rx.collect(), tx: tx.collect(), are_spread: plan.is_spread };
        let mut port = Port::new(handle, self.kernel, mac, mtu, plan.conf.rxmode.offloads);
        port.set_vlans(settings.vlans.iter().copied().collect());
        Ok((port, queues))
    }

    /// The version of its firmware, which is empty if it has none.
    fn firmware(&self) -> String {
        let mut text = [0u8; 128];
        // SAFETY: writes at most so many bytes.
        unsafe {
            sys::rte_eth_dev_fw_version_get(self.handle.id(), text.as_mut_ptr().cast(), text.len())
        };
        CStr::from_bytes_until_nul(&text).unwrap_or_default().to_string_lossy().into()
    }

    /// Returns the MTU that the device ends up with.
    fn configure(&self, plan: &mut Plan, wanted_mtu: u16) -> Result<u16, Error> {
        let id = self.handle.id();
        let configure = |plan: &Plan| {
            // SAFETY: the port is stopped, and DPDK copies the configuration.
            check("configure the port", unsafe {
                sys::rte_eth_dev_configure(id, plan.rx_queues, plan.tx_queues, &plan.conf)
            })
        };
        if let Some(kernel) = &self.kernel {
            plan.conf.rxmode.mtu = STANDARD_MTU.into();
            return configure(plan).and_then(|()| kernel.set_mtu(wanted_mtu));
        }
        // Some drivers take the MTU from the configuration and others only from this call. One that
        // does not have the call has accepted the configuration's.
        // SAFETY: takes only numbers.
        let set_mtu = |mtu| check("set the MTU", unsafe { sys::rte_eth_dev_set_mtu(id, mtu) });
        let is_refused = |error: Error| !error.is_unsupported();
        if configure(plan).is_err() || set_mtu(plan.conf.rxmode.mtu as u16).is_err_and(is_refused) {
            plan.conf.rxmode.mtu = STANDARD_MTU.into();
            configure(plan)?;
        }
        let mut mtu = 0;
        // SAFETY: writes one number.
        check("read the MTU", unsafe { sys::rte_eth_dev_get_mtu(id, &mut mtu) }).map(|()| mtu)
    }

    fn set_up_queues(
        &self,
        plan: &Plan,
        pool: Mempool<'eal>,
        numa_node: Option<u32>,
    ) -> Result<(), Error> {
        let (id, node) = (self.handle.id(), numa_node.unwrap_or(u32::MAX));
        let (mut rx_size, mut tx_size) = (RING_SIZE, RING_SIZE);
        // SAFETY: the port is configured with this many queues, and the pool outlives it. A null
        // configuration means the driver's defaults with the port's offloads.
        unsafe {
            check(
                "size the rings",
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(id, &mut rx_size, &mut tx_size),
            )?;
            for queue in 0..plan.rx_queues {
                let status = sys::rte_eth_rx_queue_setup(
                    id,
                    queue,
                    rx_size,
                    node,
                    std::ptr::null(),
                    pool.as_ptr(),
                );
                check("set up a receive queue", status)?;
            }
            for queue in 0..plan.tx_queues {
                check(
                    "set up a transmit queue",
                    sys::rte_eth_tx_queue_setup(id, queue, tx_size, node, std::ptr::null()),
                )?;
            }
        }
        Ok(())
    }

    /// Makes the port receive on `wanted` and on multicast, and returns its own address. Where the
    /// device cannot filter that way, it is made promiscuous. One that cannot do that either has no
    /// filter, or is a virtual function whose hypervisor has forbidden it; see [`Port::join`].
    fn set_addresses(&self, wanted: &[Option<[u8; 6]>]) -> Result<[u8; 6], Error> {
        let id = self.handle.id();
        let mut own = sys::rte_ether_addr::default();
        // SAFETY: each call reads or writes at most one address.
        unsafe {
            if let [Some(first), rest @ ..] = wanted
                && rest.iter().all(|other| *other == Some(*first))
            {
                sys::rte_eth_dev_default_mac_addr_set(
                    id,
                    &mut sys::rte_ether_addr { addr_bytes: *first },
                );
            }
            check("read the MAC address", sys::rte_eth_macaddr_get(id, &mut own))?;
            let is_filterable = wanted.iter().flatten().all(|mac| *mac == own.addr_bytes);
            if sys::rte_eth_allmulticast_enable(id) != 0 || !is_filterable {
                sys::rte_eth_promiscuous_enable(id);
            }
        }
        Ok(own.addr_bytes)
    }
}
