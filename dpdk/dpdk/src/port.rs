//! Ethernet ports, from opening to closing.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use dpdk_sys as sys;

use crate::af_packet::KernelInterface;
use crate::error::check;
use crate::plan::Plan;
use crate::{Error, Mempool, RING_SIZE, RxQueue, Settings, TxQueue};

const STANDARD_MTU: u16 = 1500;

/// Stops and closes a port once nothing uses it, which returns the buffers in its rings.
pub(crate) struct Handle<'eal> {
    pub(crate) id: u16,
    eal: PhantomData<&'eal ()>,
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        // SAFETY: every queue holds this handle, so none is left. Stopping a stopped port is allowed.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
        }
    }
}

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
}

impl<'eal> Device<'eal> {
    pub(crate) fn new(id: u16) -> Result<Self, Error> {
        let handle = Handle { id, eal: PhantomData };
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
        unsafe { sys::rte_eth_dev_socket_id(self.handle.id) }.try_into().ok()
    }

    /// Configures and starts the port. It receives into `pool`, and its rings go on `numa_node`.
    pub fn start(
        self,
        settings: &Settings,
        pool: Mempool<'eal>,
        numa_node: Option<u32>,
    ) -> Result<(Port<'eal>, Queues<'eal>), Error> {
        let mut plan = Plan::new(&self.driver, &self.info, settings);
        if self.kernel.is_some() {
            // The kernel spreads frames over all the device's sockets, whether they are read or not.
            plan.rx_queues = self.info.max_rx_queues;
        }
        if plan.tx_queues == 0 {
            return Err(Error::new("find a transmit queue", libc::ENOTSUP));
        }
        let mtu = self.configure(&mut plan, settings.mtu).or_else(|error| {
            // Some drivers take only a power of two of queues, and do not say so beforehand.
            let queues = 1 << plan.rx_queues.checked_ilog2().ok_or(error)?;
            plan = Plan::new(&self.driver, &self.info, &Settings { queues, ..settings.clone() });
            self.configure(&mut plan, settings.mtu)
        })?;
        self.set_up_queues(&plan, pool, numa_node)?;
        let is_lost = &*Box::leak(Box::new(AtomicBool::new(false)));
        // SAFETY: the flag lives for good, and is written atomically.
        check("watch the device", unsafe {
            sys::shim_eth_watch(self.handle.id, is_lost.as_ptr())
        })?;
        // SAFETY: the port is configured, with all its queues.
        check("start the port", unsafe { sys::rte_eth_dev_start(self.handle.id) })?;
        let mac = self.set_addresses(&settings.macs)?;
        if plan.conf.rxmode.offloads & sys::SHIM_ETH_RX_OFFLOAD_VLAN_FILTER != 0 {
            self.admit_vlans(&settings.vlans);
        }

        let handle = Arc::new(self.handle);
        let rx = (0..plan.rx_queues).map(|queue| RxQueue { port: Arc::clone(&handle), queue });
        let tx = (0..plan.tx_queues).map(|queue| TxQueue {
            port: Arc::clone(&handle),
            queue,
            invariant: PhantomData,
        });
        let queues = Queues { rx: rx.collect(), tx: tx.collect() };
        let verifies_checksums =
            plan.conf.rxmode.offloads & sys::SHIM_ETH_RX_OFFLOAD_IPV4_CKSUM != 0;
        Ok((Port { handle, kernel: self.kernel, mac, mtu, verifies_checksums, is_lost }, queues))
    }

    /// Returns the MTU that the device ends up with.
    fn configure(&self, plan: &mut Plan, wanted_mtu: u16) -> Result<u16, Error> {
        let id = self.handle.id;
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
        let (id, node) = (self.handle.id, numa_node.unwrap_or(u32::MAX));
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

    /// Where the filter will not take a tag, the port is made promiscuous.
    fn admit_vlans(&self, vlans: &[u16]) {
        for &vlan in vlans {
            // SAFETY: these take only numbers.
            unsafe {
                if sys::rte_eth_dev_vlan_filter(self.handle.id, vlan, 1) != 0 && vlan != 0 {
                    sys::rte_eth_promiscuous_enable(self.handle.id);
                }
            }
        }
    }

    /// Makes the port receive on `wanted` and on multicast, and returns its own address. Where the
    /// device cannot filter that way, it is made promiscuous. One that cannot do that either has no
    /// filter, or is a virtual function whose hypervisor has forbidden it; see [`Port::join`].
    fn set_addresses(&self, wanted: &[Option<[u8; 6]>]) -> Result<[u8; 6], Error> {
        let id = self.handle.id;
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

/// Frames that a device has lost by its own account.
#[derive(Clone, Copy, Debug, Default)]
pub struct Losses {
    /// A receive ring was full.
    pub missed: u64,
    /// They arrived damaged.
    pub rx_errors: u64,
    /// They could not be sent.
    pub tx_errors: u64,
    /// Times that the pool had no buffer for a receive ring.
    pub no_buffer: u64,
}

/// A running port.
pub struct Port<'eal> {
    handle: Arc<Handle<'eal>>,
    kernel: Option<KernelInterface>,
    mac: [u8; 6],
    mtu: u16,
    verifies_checksums: bool,
    is_lost: &'static AtomicBool,
}

impl Port<'_> {
    /// The device's own address.
    pub fn mac(&self) -> [u8; 6] {
        self.mac
    }

    /// The MTU, as read back from the device.
    pub fn mtu(&self) -> u16 {
        self.mtu
    }

    /// Whether the device checks the IPv4 header checksums of what it receives.
    pub fn verifies_checksums(&self) -> bool {
        self.verifies_checksums
    }

    /// Names the groups that the router cannot do without. A virtual function that its hypervisor does not
    /// trust gets only these, though it seems to have been granted all. A device that refuses has all.
    pub fn join(&mut self, groups: impl Iterator<Item = [u8; 6]>) {
        let mut list: Vec<_> =
            groups.map(|addr_bytes| sys::rte_ether_addr { addr_bytes }).collect();
        let id = self.handle.id;
        // SAFETY: reads that many addresses, and `&mut self` keeps the calls to one thread.
        unsafe {
            if !list.is_empty()
                && sys::rte_eth_dev_set_mc_addr_list(id, list.as_mut_ptr(), list.len() as u32) == 0
            {
                // bnxt has now stopped taking all groups, and DPDK does not know that.
                sys::rte_eth_allmulticast_disable(id);
                sys::rte_eth_allmulticast_enable(id);
            }
        }
    }

    /// Whether the device has been removed, or reset by its hypervisor. It then carries nothing until it is
    /// opened again, whatever its link says.
    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    /// What the device has lost, if it keeps count. Some drivers ask the firmware, which takes a while.
    pub fn losses(&mut self) -> Option<Losses> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: fills in `stats`, and `&mut self` keeps the call to one thread.
        let status = unsafe { sys::rte_eth_stats_get(self.handle.id, &mut stats) };
        (status == 0).then_some(Losses {
            missed: stats.imissed,
            rx_errors: stats.ierrors,
            tx_errors: stats.oerrors,
            no_buffer: stats.rx_nombuf,
        })
    }

    /// Whether the link is up. A device that cannot tell is taken to be up.
    pub fn is_up(&mut self) -> bool {
        if let Some(kernel) = &self.kernel {
            return kernel.is_up();
        }
        // SAFETY: `&mut self` keeps this call, which is not thread-safe, to one thread.
        let status = unsafe { sys::shim_eth_link_is_up(self.handle.id) };
        status == 1 || status == -libc::ENOTSUP
    }
}
