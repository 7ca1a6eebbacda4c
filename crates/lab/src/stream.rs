//! Steady one-way traffic, to see what a change in the network costs.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::{Node, wait_for};

const INTERVAL: Duration = Duration::from_millis(1);
/// With this many on their way the sender slows down, so that a router which has to wait for a shared
/// core does not find its ring overrun.
const WINDOW: u32 = 256;
const MOST_PACKETS: u32 = 120_000;

/// What became of a stream of numbered datagrams.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    /// How many were sent.
    pub sent: u32,
    /// How many of them did not arrive.
    pub lost: u32,
    /// The longest time between two arrivals that had a loss between them.
    pub outage: Duration,
}

struct Flow {
    sender: UdpSocket,
    receiver: UdpSocket,
    sent: u32,
    received: u32,
    /// The highest number that has arrived, and when.
    latest: (u32, Instant),
    outage: Duration,
}

impl Flow {
    /// Sends the next datagram, and takes those that have come.
    fn step(&mut self) -> Result<()> {
        ensure!(self.sent < MOST_PACKETS, "the stream has gone on for too long");
        self.sent += 1;
        self.sender.send(&self.sent.to_be_bytes())?;
        thread::sleep(INTERVAL * if self.sent - self.latest.0 < WINDOW { 1 } else { 10 });
        self.collect();
        Ok(())
    }

    fn collect(&mut self) {
        let mut bytes = [0; 4];
        while self.receiver.recv(&mut bytes).is_ok() {
            let (number, (highest, then)) = (u32::from_be_bytes(bytes), self.latest);
            if number > highest + 1 {
                self.outage = self.outage.max(then.elapsed());
            }
            (self.received, self.latest) =
                (self.received + 1, (number.max(highest), Instant::now()));
        }
    }

    /// Waits for the last datagram that was sent.
    fn flush(&mut self) -> Result<()> {
        wait_for("a datagram to arrive", || {
            self.collect();
            Ok((self.latest.0 == self.sent).then_some(()))
        })
    }
}

impl Node {
    /// Sends about 1,000 datagrams a second to `address` on `receiver` while `work` runs. That begins
    /// once the first has arrived, and the path must work again when it ends.
    pub fn stream<T>(
        &self,
        receiver: &Node,
        address: IpAddr,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<(T, Stream)> {
        let receiver = receiver.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
        let any: IpAddr = if address.is_ipv4() { [0; 4].into() } else { [0; 16].into() };
        let sender = self.enter(|| Ok(UdpSocket::bind((any, 0))?))?;
        sender.connect(receiver.local_addr()?)?;
        receiver.set_nonblocking(true)?;
        let (latest, outage) = ((0, Instant::now()), Duration::ZERO);
        let mut flow = Flow { sender, receiver, sent: 0, received: 0, latest, outage };
        flow.step().and_then(|()| flow.flush())?;

        let is_done = AtomicBool::new(false);
        let result = thread::scope(|scope| {
            let sending = scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    flow.step()?;
                }
                anyhow::Ok(())
            });
            let result = work();
            is_done.store(true, Relaxed);
            sending.join().expect("it does not panic").and(result)
        })?;
        flow.step().and_then(|()| flow.flush())?;
        // One that took another path may still be on its way.
        let deadline = Instant::now() + Duration::from_secs(1);
        while flow.received < flow.sent && Instant::now() < deadline {
            thread::sleep(INTERVAL);
            flow.collect();
        }
        let lost = flow.sent.abs_diff(flow.received);
        Ok((result, Stream { sent: flow.sent, lost, outage: flow.outage }))
    }
}
