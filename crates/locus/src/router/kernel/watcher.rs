//! The thread that gives each TAP the carrier of its link, and the router the kernel's addresses and routes.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::Duration;

use anyhow::{Context, Result};
use locus_forward::Scope;

use super::TapState;
use super::addresses::Addresses;
use super::netlink::Netlink;
use super::routes::Importer;
use crate::router::remote::Remote;
use crate::router::status::RouterStatus;

/// How often the links' states and the addresses are passed on.
const TICK: Duration = Duration::from_millis(50);

struct Watcher {
    taps: Vec<TapState>,
    /// By the index of their TAP.
    carriers: HashMap<u32, bool>,
    addresses: Addresses,
    importer: Option<Importer>,
    status: Arc<RouterStatus>,
    control: Remote,
}

/// The result takes the TAPs whenever they change. The thread stops when that is dropped.
pub(super) fn spawn(status: Arc<RouterStatus>, control: Remote) -> Result<Sender<Vec<TapState>>> {
    let watcher = Watcher {
        taps: Vec::new(),
        carriers: HashMap::new(),
        addresses: Addresses::new()?,
        importer: status.config.kernel.route_table.map(Importer::new).transpose()?,
        status,
        control,
    };
    let (sender, changes) = mpsc::channel();
    std::thread::Builder::new().name("kernel".into()).spawn(move || watcher.run(&changes))?;
    Ok(sender)
}

impl Watcher {
    fn run(mut self, changes: &Receiver<Vec<TapState>>) {
        changes.recv().into_iter().for_each(|taps| self.set_taps(taps));
        loop {
            match changes.try_recv() {
                Ok(taps) => self.set_taps(taps),
                Err(TryRecvError::Disconnected) => return,
                Err(TryRecvError::Empty) => {
                    if let Err(error) = self.poll() {
                        tracing::warn!("{error:#}");
                        std::thread::sleep(20 * TICK);
                    }
                }
            }
        }
    }

    fn set_taps(&mut self, taps: Vec<TapState>) {
        let cores = taps.iter().filter(|tap| tap.scope == Scope::Underlay);
        if let Some(importer) = &mut self.importer {
            importer.set_taps(cores.map(|tap| (tap.index, tap.link.interface)).collect());
        }
        self.carriers.retain(|&index, _| taps.iter().any(|tap| tap.index == index));
        self.addresses.read_again();
        self.taps = taps;
    }

    fn poll(&mut self) -> Result<()> {
        self.set_carriers();
        self.addresses
            .poll(&self.taps, &self.control)
            .context("cannot read the kernel's addresses")?;
        match &mut self.importer {
            Some(importer) => {
                importer.poll(TICK, &self.control).context("cannot import the kernel's routes")?
            }
            None => std::thread::sleep(TICK),
        }
        Ok(())
    }

    fn set_carriers(&mut self) {
        for &TapState { index, link, .. } in &self.taps {
            let is_up = self.status.is_up(link.port);
            if self.carriers.insert(index, is_up) != Some(is_up)
                && let Err(error) = Netlink::open().and_then(|mut it| it.set_carrier(index, is_up))
            {
                let name = &self.status.interfaces()[link.interface].name;
                tracing::warn!("cannot give the TAP of {name} the state of its link: {error}");
            }
        }
    }
}
