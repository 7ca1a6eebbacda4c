//! Frames between the control logic and the TAPs.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

use anyhow::Result;
use locus_control::Control;
use locus_forward::InterfaceId;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use tappers::Tap;

/// How many TAPs are read in a round, and how many frames are taken from each.
const BATCH: usize = 32;
const LONGEST_FRAME: usize = 1 << 16;

/// The control thread's ends. Another thread replaces them, since making and closing a TAP takes a while.
#[derive(Clone)]
pub(in crate::router) struct Taps(Arc<Mutex<Ends>>);

struct Ends {
    open: HashMap<InterfaceId, Arc<Tap>>,
    readable: Epoll,
    buffer: Vec<u8>,
}

impl Ends {
    fn new(open: HashMap<InterfaceId, Arc<Tap>>) -> Result<Self> {
        let readable = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        for (id, tap) in &open {
            readable.add(tap, EpollEvent::new(EpollFlags::EPOLLIN, id.0.into()))?;
        }
        Ok(Self { open, readable, buffer: vec![0; LONGEST_FRAME] })
    }
}

impl Taps {
    pub(super) fn new() -> Result<Self> {
        Ok(Self(Arc::new(Ends::new(HashMap::new())?.into())))
    }

    fn lock(&self) -> MutexGuard<'_, Ends> {
        self.0.lock().expect("a panic aborts")
    }

    pub(super) fn replace(&self, open: HashMap<InterfaceId, Arc<Tap>>) -> Result<()> {
        let mut ends = Ends::new(open)?;
        std::mem::swap(&mut *self.lock(), &mut ends);
        Ok(())
    }

    /// Moves frames both ways. Returns whether the kernel had any.
    pub(in crate::router) fn exchange(&self, control: &mut Control, now: Instant) -> bool {
        let Ends { open, readable, buffer } = &mut *self.lock();
        while let Some((interface, frame)) = control.poll_tap() {
            if open.get(&interface).is_none_or(|tap| tap.send(&frame).is_err()) {
                control.counters().own_unsent();
            }
        }
        if open.is_empty() {
            return false;
        }
        let (mut events, mut was_busy) = ([EpollEvent::empty(); BATCH], false);
        let count = readable.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0);
        for interface in events[..count].iter().map(|event| InterfaceId(event.data() as u16)) {
            for _ in 0..BATCH {
                let Ok(len) = open[&interface].recv(buffer) else { break };
                control.handle_tap(now, interface, &buffer[..len]);
                was_busy = true;
            }
        }
        was_busy
    }
}
