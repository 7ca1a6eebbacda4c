//! The kernel beside the router: a TAP for each core interface that asks for one, so that routing
//! software can run there, and the routes that this gives the kernel.

mod netlink;
mod routes;

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use locus_control::Control;
use locus_forward::{Interface, InterfaceId, Link};
use tappers::Tap;

use self::netlink::Netlink;
use self::routes::Importer;
use super::remote::Remote;
use super::status::RouterStatus;

/// How many frames are taken from one TAP in a round.
const BATCH: usize = 32;
const LONGEST_FRAME: usize = 1 << 16;
/// How often the links' states are passed on.
const TICK: Duration = Duration::from_millis(50);

/// The control thread's ends. The TAPs go with it, and the kernel's routes through them.
pub(super) struct Taps {
    open: HashMap<InterfaceId, Tap>,
    buffer: Vec<u8>,
}

impl Taps {
    /// Makes the TAPs, and starts the thread that talks to the kernel about them.
    pub(super) fn start(status: &Arc<RouterStatus>, control: &Remote) -> Result<Self> {
        let (mut open, mut links) = (HashMap::new(), HashMap::new());
        for (config, interface) in
            status.config.interfaces.iter().zip(status.forwarder.interfaces.all())
        {
            let Some(name) = &config.tap else { continue };
            let (tap, index) = create(name, interface, &status.config.loopbacks).map_err(|error| {
                anyhow!("cannot make the TAP {name}: {error}\n  fix: use a name that `ip link` does not list")
            })?;
            open.insert(interface.link.interface, tap);
            links.insert(index, interface.link);
        }
        if !open.is_empty() {
            let (status, control) = (Arc::clone(status), control.clone());
            let table = status.config.kernel.route_table;
            let importer = table.map(|table| Importer::new(table, &links)).transpose()?;
            std::thread::Builder::new()
                .name("kernel".into())
                .spawn(move || follow(importer, &links, &status, &control))?;
        }
        Ok(Self { open, buffer: vec![0; LONGEST_FRAME] })
    }

    /// Moves frames both ways. Returns whether the kernel had any.
    pub(super) fn exchange(&mut self, control: &mut Control, now: Instant) -> bool {
        while let Some((interface, frame)) = control.poll_tap() {
            if self.open[&interface].send(&frame).is_err() {
                control.counters().own_unsent();
            }
        }
        let mut was_busy = false;
        for (&interface, tap) in &self.open {
            for _ in 0..BATCH {
                let Ok(len) = tap.recv(&mut self.buffer) else { break };
                control.handle_tap(now, interface, &self.buffer[..len]);
                was_busy = true;
            }
        }
        was_busy
    }
}

/// A TAP that looks like the interface, and its index. Every TAP has the loopbacks too, so that Linux has
/// them for as long as any uplink works, and announces them no longer once the router has gone.
fn create(name: &str, interface: &Interface, loopbacks: &[IpAddr]) -> Result<(Tap, u32)> {
    let mut tap = Tap::new_named(tappers::Interface::new(name)?)?;
    tap.set_nonblocking(true)?;
    let (index, mut kernel) = (nix::net::if_::if_nametoindex(name)?, Netlink::open()?);
    kernel.set_up(index, &interface.link)?;
    for address in interface.addresses.iter().copied().chain(loopbacks.iter().map(|&it| it.into()))
    {
        match kernel.add_address(index, address) {
            // The kernel may have made the same link-local address, or have IPv6 turned off.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::AlreadyExists | ErrorKind::PermissionDenied
                ) => {}
            other => other?,
        }
    }
    Ok((tap, index))
}

/// Gives each TAP the carrier of its link, and the router the kernel's routes.
fn follow(
    mut importer: Option<Importer>,
    links: &HashMap<u32, Link>,
    status: &RouterStatus,
    control: &Remote,
) {
    let mut carriers = HashMap::new();
    loop {
        for (&index, link) in links {
            let is_up = status.is_up(link.port);
            if carriers.insert(index, is_up) != Some(is_up)
                && let Err(error) = Netlink::open().and_then(|mut it| it.set_carrier(index, is_up))
            {
                tracing::warn!(
                    "cannot give the TAP of {} the state of its link: {error}",
                    status.name_of(link.interface)
                );
            }
        }
        let Some(importer) = &mut importer else {
            std::thread::sleep(TICK);
            continue;
        };
        if let Err(error) = importer.poll(TICK, control) {
            tracing::warn!("cannot import the kernel's routes: {error:#}");
            std::thread::sleep(20 * TICK);
        }
    }
}
