//! The kernel beside the router: a TAP for each interface that asks for one, so that Linux daemons can run
//! there, and the addresses and routes that these give the kernel.

mod addresses;
mod netlink;
mod routes;
mod taps;
mod watcher;

use std::collections::HashMap;
use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use anyhow::{Context, Result, anyhow, ensure};
use ipnet::IpNet;
use locus_config::Config;
use locus_forward::{Interface, Link, Scope};
use nix::net::if_::if_nametoindex;
use tappers::Tap;

use self::netlink::Netlink;
pub(super) use self::taps::Taps;
use super::remote::Remote;
use super::status::RouterStatus;

const NAME_FIX: &str = "fix: use a name that `ip link` does not list";

/// What the router has made a TAP look like.
#[derive(Clone, PartialEq)]
struct TapState {
    index: u32,
    link: Link,
    scope: Scope,
    addresses: Vec<IpNet>,
}

/// TAPs by their names, each with its index. One that is dropped everywhere leaves the kernel.
pub(super) struct OpenTaps(HashMap<String, (Arc<Tap>, u32)>);

/// Makes, changes and removes the TAPs.
pub(super) struct Kernel {
    open: OpenTaps,
    states: Vec<TapState>,
    taps: Taps,
    /// The way to the thread that watches them, once there has been one.
    watcher: Option<Sender<Vec<TapState>>>,
    status: Arc<RouterStatus>,
    control: Remote,
}

impl Kernel {
    pub(super) fn new(status: &Arc<RouterStatus>, control: &Remote) -> Result<Self> {
        Ok(Self {
            open: OpenTaps(HashMap::new()),
            states: Vec::new(),
            taps: Taps::new()?,
            watcher: None,
            status: Arc::clone(status),
            control: control.clone(),
        })
    }

    /// The control thread's ends.
    pub(super) fn taps(&self) -> Taps {
        self.taps.clone()
    }

    /// Whether the names of any new TAPs are free.
    pub(super) fn check(&self, config: &Config) -> Result<()> {
        for name in config.interfaces.iter().filter_map(|it| it.tap.as_deref()) {
            let is_free = self.open.0.contains_key(name) || if_nametoindex(name).is_err();
            ensure!(is_free, "cannot make the TAP {name}: Linux has that name\n  {NAME_FIX}");
        }
        Ok(())
    }

    /// The TAPs of a configuration. Those that are new stay down until they are [applied](Self::apply).
    pub(super) fn open(&self, config: &Config) -> Result<OpenTaps> {
        let open = |name: &String| {
            let tap = self.open.0.get(name).cloned().map_or_else(|| create(name), Ok);
            let explain = |error| anyhow!("cannot make the TAP {name}: {error}\n  {NAME_FIX}");
            Ok((name.clone(), tap.map_err(explain)?))
        };
        let names = config.interfaces.iter().filter_map(|it| it.tap.as_ref());
        names.map(open).collect::<Result<_>>().map(OpenTaps)
    }

    /// Makes each TAP look like its interface as that is configured, and removes all others. One that
    /// cannot be set up does not keep the others from it.
    pub(super) fn apply(&mut self, open: OpenTaps, interfaces: &[Interface]) -> Result<()> {
        let old: HashMap<_, _> = self.states.drain(..).map(|it| (it.index, it)).collect();
        let (mut ends, mut outcome) = (HashMap::new(), Ok(()));
        for interface in interfaces {
            let Some(name) = interface.tap.as_deref() else { continue };
            let (tap, index) = &open.0[name];
            let state = self.state_for(interface, *index);
            if state.scope != Scope::Underlay && !old.contains_key(index) {
                prepare_for_site(name);
            }
            let set_up = set_up(old.get(index), &state);
            outcome = outcome.and(set_up.with_context(|| format!("cannot set up the TAP {name}")));
            ends.insert(interface.link.interface, Arc::clone(tap));
            self.states.push(state);
        }
        self.taps.replace(ends)?;
        self.open = open;
        if self.watcher.is_none() && !self.states.is_empty() {
            self.watcher = Some(watcher::spawn(Arc::clone(&self.status), self.control.clone())?);
        }
        self.watcher.as_ref().inspect(|watcher| drop(watcher.send(self.states.clone())));
        outcome
    }

    /// Every TAP of the core has the loopbacks too, so that Linux has them for as long as any uplink works,
    /// and announces them no longer once the router has gone.
    fn state_for(
        &self,
        &Interface { link, scope, ref addresses, .. }: &Interface,
        index: u32,
    ) -> TapState {
        let loopbacks = self.status.config.loopbacks.iter().filter(|_| scope == Scope::Underlay);
        let addresses = addresses.iter().copied().chain(loopbacks.map(|&it| it.into())).collect();
        TapState { index, link, scope, addresses }
    }
}

fn create(name: &str) -> Result<(Arc<Tap>, u32)> {
    let mut tap = Tap::new_named(tappers::Interface::new(name)?)?;
    tap.set_nonblocking(true)?;
    let index = if_nametoindex(name)?;
    Netlink::open()?.set_carrier(index, false)?;
    Ok((tap.into(), index))
}

/// Hosts are not to give Linux routes, and its IPv6 addresses are to survive a move into a VRF. A router that
/// may not change these settings leaves them to the operator.
fn prepare_for_site(tap: &str) {
    for (setting, value) in [("accept_ra", "0"), ("keep_addr_on_down", "1")] {
        let _ = std::fs::write(format!("/proc/sys/net/ipv6/conf/{tap}/{setting}"), value);
    }
}

fn set_up(old: Option<&TapState>, new: &TapState) -> Result<()> {
    if old == Some(new) {
        return Ok(());
    }
    let mut kernel = Netlink::open()?;
    kernel.set_up(new.index, &new.link)?;
    // The old go first, since Linux removes the later addresses of a subnet with the first.
    let gone = old.iter().flat_map(|old| &old.addresses).filter(|it| !new.addresses.contains(it));
    let removals = gone.map(|&address| kernel.remove_address(new.index, address));
    let mut outcomes = Vec::from_iter(removals);
    outcomes.extend(new.addresses.iter().map(|&address| kernel.add_address(new.index, address)));
    // The kernel may have made the same link-local address, have lost one, or have IPv6 turned off.
    let harmless =
        [ErrorKind::AlreadyExists, ErrorKind::AddrNotAvailable, ErrorKind::PermissionDenied];
    let mut errors = outcomes.into_iter().filter_map(Result::err);
    errors.find(|error| !harmless.contains(&error.kind())).map_or(Ok(()), |error| Err(error.into()))
}
