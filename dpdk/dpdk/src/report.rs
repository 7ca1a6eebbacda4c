//! What a port says about itself.

use std::ffi::{CStr, c_char};

use dpdk_sys as sys;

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

/// A port's state at one moment.
#[derive(Clone, Debug, Default)]
pub struct Report {
    /// DPDK's name for its driver.
    pub driver: String,
    /// Whether its link is up.
    pub is_up: bool,
    /// In Mbit/s, if it is known.
    pub speed: Option<u32>,
    /// How many receive queues it has.
    pub rx_queues: u16,
    /// How many transmit queues.
    pub tx_queues: u16,
    /// The work that the device has been asked to do, such as `rss` or `vlan_filter`.
    pub offloads: Vec<String>,
    /// `None` if it keeps no count.
    pub losses: Option<Losses>,
    /// The driver's extended counters, under its own names.
    pub counters: Vec<(String, u64)>,
}

impl Report {
    /// Only one thread at a time may ask about a port.
    pub(crate) fn of(port: u16) -> Self {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: fills in `info`.
        if unsafe { sys::rte_eth_dev_info_get(port, &mut info) } != 0 {
            return Self::default();
        }
        let (is_up, speed) = link(port);
        Self {
            // SAFETY: the name is a static string.
            driver: unsafe { text(info.driver_name) },
            is_up,
            speed,
            rx_queues: info.nb_rx_queues,
            tx_queues: info.nb_tx_queues,
            offloads: offloads(port),
            losses: losses(port),
            counters: counters(port),
        }
    }
}

/// Whether the link is up, and its speed.
pub(crate) fn link(port: u16) -> (bool, Option<u32>) {
    let mut speed = 0;
    // SAFETY: writes one number.
    let status = unsafe { sys::shim_eth_link(port, &mut speed) };
    (status == 1 || status == -libc::ENOTSUP, (speed > 0).then_some(speed))
}

fn offloads(port: u16) -> Vec<String> {
    let mut conf = sys::rte_eth_conf::default();
    // SAFETY: fills in `conf`, or leaves it empty.
    unsafe { sys::rte_eth_dev_conf_get(port, &mut conf) };
    let bits = (0..u64::BITS).map(|bit| 1 << bit).filter(|bit| conf.rxmode.offloads & bit != 0);
    // SAFETY: each name is a static string.
    let names =
        bits.map(|bit| unsafe { text(sys::rte_eth_dev_rx_offload_name(bit)) }.to_lowercase());
    (conf.rxmode.mq_mode == sys::RTE_ETH_MQ_RX_RSS)
        .then(|| "rss".into())
        .into_iter()
        .chain(names)
        .collect()
}

fn losses(port: u16) -> Option<Losses> {
    let mut stats = sys::rte_eth_stats::default();
    // SAFETY: fills in `stats`.
    let status = unsafe { sys::rte_eth_stats_get(port, &mut stats) };
    (status == 0).then_some(Losses {
        missed: stats.imissed,
        rx_errors: stats.ierrors,
        tx_errors: stats.oerrors,
        no_buffer: stats.rx_nombuf,
    })
}

fn counters(port: u16) -> Vec<(String, u64)> {
    // SAFETY: with no room, the first call only counts. The others write at most `count` entries, and
    // each name ends with a null.
    unsafe {
        let count = sys::rte_eth_xstats_get_names(port, std::ptr::null_mut(), 0).max(0) as u32;
        let mut names = vec![sys::rte_eth_xstat_name::default(); count as usize];
        let mut values = vec![sys::rte_eth_xstat::default(); count as usize];
        let named = sys::rte_eth_xstats_get_names(port, names.as_mut_ptr(), count);
        let read = sys::rte_eth_xstats_get(port, values.as_mut_ptr(), count);
        if named != count as i32 || !(0..=named).contains(&read) {
            return Vec::new();
        }
        let with_name = |it: &sys::rte_eth_xstat| {
            Some((text(names.get(it.id as usize)?.name.as_ptr()), it.value))
        };
        values[..read as usize].iter().filter_map(with_name).collect()
    }
}

/// # Safety
///
/// `string` ends with a null.
unsafe fn text(string: *const c_char) -> String {
    // SAFETY: the caller has said so.
    unsafe { CStr::from_ptr(string) }.to_string_lossy().into()
}
