//! DPDK's Environment Abstraction Layer.

use std::cell::RefCell;
use std::ffi::{CStr, c_int};
use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering};

use dpdk_sys as sys;

use crate::error::{c_string, check};
use crate::{Device, Error, Mempool, PoolSize, events};

/// DPDK, started. It stays on the thread that started it, and frees its pools when dropped.
pub struct Eal {
    pools: RefCell<Vec<NonNull<sys::rte_mempool>>>,
    /// Ports that have an owner.
    opened: RefCell<Vec<u16>>,
}

impl Eal {
    /// Starts DPDK, which a process can do once. It pins the calling thread to the main lcore.
    pub fn start(arguments: &[String]) -> Result<Self, Error> {
        const ACTION: &str = "start DPDK";
        static STARTED: AtomicBool = AtomicBool::new(false);
        if STARTED.swap(true, Ordering::Relaxed) {
            return Err(Error::new(ACTION, libc::EALREADY));
        }
        // DPDK may keep pointers to its arguments, so they are never freed.
        let mut argv = Vec::new();
        for argument in ["locus"].into_iter().chain(arguments.iter().map(String::as_str)) {
            argv.push(c_string(ACTION, argument)?.into_raw());
        }
        let argc = argv.len() as c_int;
        argv.push(std::ptr::null_mut());
        // SAFETY: `argv` holds `argc` writable strings and a null, all of which live for good.
        if unsafe { sys::rte_eal_init(argc, argv.leak().as_mut_ptr()) } < 0 {
            return Err(Error::last(ACTION));
        }
        let eal = Self { pools: RefCell::default(), opened: RefCell::default() };
        // SAFETY: DPDK has started. This fails only if a driver has done the same, or for lack of memory,
        // and then no timer can be set.
        unsafe { sys::rte_timer_subsystem_init() };
        events::watch_bus().map(|()| eal)
    }

    /// Runs the timers that drivers have set on this thread, such as ENA's watchdog.
    pub fn run_timers(&self) {
        // SAFETY: `self` has not left the thread that is DPDK's main lcore.
        unsafe { sys::rte_timer_manage() };
    }

    /// Takes the first port of a device. A virtual device is created here; a PCI device must have
    /// been allowed at the start.
    pub fn open(&self, name: &str, arguments: &str) -> Result<Device<'_>, Error> {
        const ACTION: &str = "open the device";
        let c_name = c_string(ACTION, name)?;
        let id = match find_port(&c_name) {
            Some(id) => id,
            None => {
                let devargs =
                    c_string(ACTION, format!("{name},{arguments}").trim_end_matches(','))?;
                // SAFETY: a valid string, which DPDK copies.
                if unsafe { sys::rte_dev_probe(devargs.as_ptr()) } != 0 {
                    // Drivers return all sorts of numbers here, and log the real reason.
                    return Err(Error::new(ACTION, libc::ENODEV));
                }
                find_port(&c_name).ok_or(Error::new(ACTION, libc::ENODEV))?
            }
        };
        if self.opened.borrow().contains(&id) {
            return Err(Error::new(ACTION, libc::EBUSY));
        }
        self.opened.borrow_mut().push(id);
        Device::new(id)
    }

    /// Makes a pool of packet buffers on a NUMA node, or wherever there is memory.
    pub fn create_pool(
        &self,
        size: PoolSize,
        numa_node: Option<u32>,
    ) -> Result<Mempool<'_>, Error> {
        const ACTION: &str = "allocate packet buffers";
        let name = c_string(ACTION, &format!("mbufs{}", self.pools.borrow().len()))?;
        let (room, node) = (size.data_room(), numa_node.map_or(-1, |node| node as c_int));
        // SAFETY: the name is a valid string, which DPDK copies; it checks the numbers itself.
        let pool = unsafe {
            sys::rte_pktmbuf_pool_create(name.as_ptr(), size.count, size.cache(), 0, room, node)
        };
        let pool = NonNull::new(pool).ok_or_else(|| Error::last(ACTION))?;
        self.pools.borrow_mut().push(pool);
        // SAFETY: the pool is freed only when `self` is dropped.
        Ok(unsafe { Mempool::from_raw(pool) })
    }
}

/// Most drivers name a port after its device. The others are found by iteration.
pub(crate) fn find_port(name: &CStr) -> Option<u16> {
    let (mut id, mut iterator) = (0, sys::rte_dev_iterator::default());
    // SAFETY: the string and the outputs outlive the calls. An iterator that has not reached its
    // end, where it cleans up by itself, is cleaned up here.
    unsafe {
        if sys::rte_eth_dev_get_port_by_name(name.as_ptr(), &mut id) == 0 {
            return Some(id);
        }
        check("", sys::rte_eth_iterator_init(&mut iterator, name.as_ptr())).ok()?;
        id = sys::rte_eth_iterator_next(&mut iterator);
        (id != sys::SHIM_MAX_ETHPORTS).then(|| {
            sys::rte_eth_iterator_cleanup(&mut iterator);
            id
        })
    }
}

impl Drop for Eal {
    fn drop(&mut self) {
        // SAFETY: ports, queues and buffers borrow `self`, so all of them are gone.
        unsafe {
            self.pools.get_mut().iter().for_each(|pool| sys::rte_mempool_free(pool.as_ptr()));
            sys::rte_eal_cleanup();
        }
    }
}

/// Gives a thread that DPDK did not start an lcore ID, and with it a private cache in every pool.
pub struct ThreadRegistration<'eal>(PhantomData<(&'eal (), *const ())>);

impl<'eal> ThreadRegistration<'eal> {
    /// Registers the calling thread, which should be pinned first. The pool shows that DPDK runs.
    pub fn new(_: Mempool<'eal>) -> Result<Self, Error> {
        // SAFETY: DPDK has been started.
        match unsafe { sys::rte_thread_register() } {
            0 => Ok(Self(PhantomData)),
            _ => Err(Error::last("register a thread with DPDK")),
        }
    }
}

impl Drop for ThreadRegistration<'_> {
    fn drop(&mut self) {
        // SAFETY: the type is not `Send`, so this is the thread that registered.
        unsafe { sys::rte_thread_unregister() }
    }
}

/// Where DPDK loads its drivers from.
pub fn driver_folder() -> &'static str {
    let path = CStr::from_bytes_with_nul(sys::SHIM_PMD_PATH).ok();
    path.and_then(|path| path.to_str().ok()).unwrap_or_default()
}

/// The library's name and version.
pub fn version() -> &'static str {
    static VERSION: LazyLock<String> = LazyLock::new(|| {
        // SAFETY: the result is a static string, which the first call writes.
        unsafe { CStr::from_ptr(sys::rte_version()) }.to_string_lossy().into_owned()
    });
    &VERSION
}
