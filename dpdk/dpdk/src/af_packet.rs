//! What `net_af_packet` needs to behave like other devices.
//!
//! In DPDK 22.11 the driver refuses an MTU above 1500 and always reports its link as up, so both go
//! to the kernel's interface directly.

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use crate::Error;

/// Holds a jumbo frame. It matters at any MTU, because the driver has the kernel reassemble IPv4
/// fragments and silently cuts off what does not fit.
const FRAME_SIZE: u32 = 16_384;

/// The arguments of a `net_af_packet` device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AfPacket {
    /// The kernel's interface.
    pub interface: Option<String>,
    /// The least that a buffer must hold.
    pub frame_len: u16,
    /// The arguments, with a frame size added unless they have one.
    pub arguments: String,
}

impl AfPacket {
    /// Returns `None` for a device of another driver.
    pub fn parse(name: &str, arguments: &str) -> Option<Self> {
        let value =
            |key| arguments.split(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='));
        let (frame_len, arguments) = match (value("framesz"), value("blocksz")) {
            (None, None) => {
                (FRAME_SIZE, format!("{arguments},framesz={FRAME_SIZE},blocksz={FRAME_SIZE}"))
            }
            (size, _) => {
                (size.and_then(|size| size.parse().ok()).unwrap_or(2048), arguments.into())
            }
        };
        let interface = value("iface").map(Into::into);
        name.contains("_af_packet").then_some(Self {
            interface,
            frame_len: frame_len.min(63 << 10) as u16,
            arguments,
        })
    }

    /// The longest IP packet that is not cut off. A frame also holds the kernel's header and a tag.
    pub fn max_mtu(&self) -> u16 {
        self.frame_len.saturating_sub(96)
    }
}

/// The kernel interface under a device.
pub(crate) struct KernelInterface {
    /// Any socket takes requests about interfaces.
    socket: UnixDatagram,
    request: libc::ifreq,
}

// SAFETY: `request` holds only a name; the pointer in its union is never used.
unsafe impl Send for KernelInterface {}
// SAFETY: as above.
unsafe impl Sync for KernelInterface {}

impl KernelInterface {
    pub(crate) fn open(index: u32) -> Option<Self> {
        // SAFETY: `ifreq` is plain data, and its name has the room that `if_indextoname` needs.
        let request = unsafe {
            let mut request: libc::ifreq = std::mem::zeroed();
            libc::if_indextoname(index, request.ifr_name.as_mut_ptr()).as_ref()?;
            request
        };
        Some(Self { socket: UnixDatagram::unbound().ok()?, request })
    }

    /// Tries to set the MTU, and returns what it is afterwards.
    pub(crate) fn set_mtu(&self, mtu: u16) -> Result<u16, Error> {
        let mut request = self.request;
        request.ifr_ifru.ifru_mtu = mtu.into();
        let _ = self.ask(libc::SIOCSIFMTU, request);
        let answer = self
            .ask(libc::SIOCGIFMTU, self.request)
            .ok_or(Error::new("read the MTU", libc::ENODEV))?;
        // SAFETY: this is the member that the request fills in.
        Ok(unsafe { answer.ifr_ifru.ifru_mtu }.try_into().unwrap_or(u16::MAX))
    }

    pub(crate) fn is_up(&self) -> bool {
        // SAFETY: this is the member that the request fills in.
        let flags = self
            .ask(libc::SIOCGIFFLAGS, self.request)
            .map_or(0, |answer| unsafe { answer.ifr_ifru.ifru_flags });
        i32::from(flags) & libc::IFF_RUNNING != 0
    }

    fn ask(&self, command: libc::Ioctl, mut request: libc::ifreq) -> Option<libc::ifreq> {
        // SAFETY: the commands used here read and write one `ifreq`.
        (unsafe { libc::ioctl(self.socket.as_raw_fd(), command, &mut request) } == 0)
            .then_some(request)
    }
}
