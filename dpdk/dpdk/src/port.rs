//! A running Ethernet port, until it is closed.

use std::collections::BTreeSet;
use std::marker::PhantomData;
use std::sync::Arc;

use dpdk_sys as sys;

use crate::af_packet::KernelInterface;
use crate::error::c_string;
use crate::{Error, Fault, Report, eal, events, report};

/// Stops and closes a port once nothing uses it, which returns the buffers in its rings.
pub(crate) struct Handle<'eal> {
    id: u16,
    eal: PhantomData<&'eal ()>,
}

impl Handle<'_> {
    pub(crate) fn new(id: u16) -> Result<Self, Error> {
        let handle = Self { id, eal: PhantomData };
        events::watch(id).map(|()| handle)
    }

    #[inline(always)]
    pub(crate) fn id(&self) -> u16 {
        self.id
    }

    pub(crate) fn is_removed(&self) -> bool {
        events::fault(self.id) == Some(Fault::Removed)
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: every queue holds this handle, so none is left. Stopping a stopped port is allowed. The
        // device outlives its port, until it is removed here.
        unsafe {
            let is_removed =
                self.is_removed() && sys::rte_eth_dev_info_get(self.id, &mut info) == 0;
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
            if is_removed {
                // This closes VFIO's file, which the kernel is waiting for.
                sys::rte_dev_remove(info.device);
            }
        }
    }
}

/// A running port.
pub struct Port<'eal> {
    handle: Arc<Handle<'eal>>,
    kernel: Option<KernelInterface>,
    mac: [u8; 6],
    mtu: u16,
    offloads: u64,
    /// The tags in its filter.
    vlans: BTreeSet<u16>,
}

impl<'eal> Port<'eal> {
    pub(crate) fn new(
        handle: Arc<Handle<'eal>>,
        kernel: Option<KernelInterface>,
        mac: [u8; 6],
        mtu: u16,
        offloads: u64,
    ) -> Self {
        Self { handle, kernel, mac, mtu, offloads, vlans: BTreeSet::new() }
    }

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
        self.offloads & sys::SHIM_ETH_RX_OFFLOAD_IPV4_CKSUM != 0
    }

    /// Has it receive on these VLANs, with 0 for untagged frames, if it was started with a filter. Where
    /// that will not take a tag, the port is made promiscuous.
    pub fn set_vlans(&mut self, vlans: BTreeSet<u16>) {
        if self.offloads & sys::SHIM_ETH_RX_OFFLOAD_VLAN_FILTER == 0 {
            return;
        }
        let old = std::mem::replace(&mut self.vlans, vlans.clone());
        for &vlan in old.symmetric_difference(&vlans) {
            let is_on = vlans.contains(&vlan);
            // SAFETY: takes only numbers.
            let status =
                unsafe { sys::rte_eth_dev_vlan_filter(self.handle.id, vlan, is_on.into()) };
            if status != 0 && is_on && vlan != 0 {
                self.set_promiscuous();
            }
        }
    }

    /// Has it receive on all addresses, if it can.
    pub fn set_promiscuous(&mut self) {
        // SAFETY: takes only a number.
        unsafe { sys::rte_eth_promiscuous_enable(self.handle.id) };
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

    /// What has put the device out of use, if anything has. It then carries nothing, whatever its link says.
    pub fn fault(&self) -> Option<Fault> {
        events::fault(self.handle.id)
    }

    /// Whether any of its queues is left. Otherwise dropping it closes the device, which takes a while.
    pub fn has_queues(&self) -> bool {
        Arc::strong_count(&self.handle) > 1
    }

    /// Whether the link is up. A device that cannot tell is taken to be up.
    pub fn is_up(&mut self) -> bool {
        // `&mut self` keeps the call, which is not thread-safe, to one thread.
        self.kernel.as_ref().map_or_else(|| report::link(self.handle.id).0, KernelInterface::is_up)
    }

    /// What the device says about itself. Some drivers ask the firmware, which takes a while.
    pub fn report(&mut self) -> Report {
        let report = Report::of(self.handle.id);
        Report {
            is_up: self.kernel.as_ref().map_or(report.is_up, KernelInterface::is_up),
            ..report
        }
    }

    /// The same for a device that this one drives, as `net_bonding` does its members.
    pub fn report_on_member(&mut self, name: &str) -> Option<Report> {
        eal::find_port(&c_string("find the member", name).ok()?).map(Report::of)
    }
}
