//! Copies of frames, on their way from the threads that see them to one client.
//!
//! The management thread lends out buffers for the length of a capture. A thread that finds none
//! leaves the frame out, so a slow client costs frames of the capture and none of the traffic.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use crossbeam::queue::ArrayQueue;
use locus_config::MAX_INTERFACES;
use locus_forward::{DropReason, InterfaceId, SharedInterfaces};
use locus_wire::{MacAddr, ethernet, ip};
use strum::{EnumCount, VariantArray};

use super::protocol::{Capture, Captured, Direction, Response};
use super::socket::{Connection, Stream};
use crate::state::unix_time;

const BUFFERS: usize = 1024;
const LONGEST_FRAME: u16 = 9216;
const MOST_FRAMES: u32 = 1_000_000;
const LONGEST: Duration = Duration::from_hours(1);
const POLLING: Duration = Duration::from_millis(2);
/// A client that has left is noticed only by writing to it.
const SIGN_OF_LIFE: Duration = Duration::from_millis(200);

/// Where a frame was seen.
#[derive(Clone, Copy)]
pub(crate) enum Point {
    Link(InterfaceId, Direction),
    Drop(DropReason),
}

/// A frame, or as much of it as its buffer holds.
pub(crate) struct Snapshot {
    time: Duration,
    length: usize,
    bytes: Vec<u8>,
}

pub(crate) struct Recorder {
    is_on: AtomicBool,
    is_taken: AtomicBool,
    interfaces: SharedInterfaces,
    /// By their IDs, whether each is recorded.
    links: Vec<AtomicBool>,
    reasons: [AtomicBool; DropReason::COUNT],
    free: ArrayQueue<Vec<u8>>,
    full: ArrayQueue<(Point, Snapshot)>,
    missed: AtomicU64,
}

impl Recorder {
    pub(crate) fn new(interfaces: SharedInterfaces) -> Self {
        Self {
            is_on: false.into(),
            is_taken: false.into(),
            interfaces,
            links: (0..MAX_INTERFACES).map(|_| false.into()).collect(),
            reasons: std::array::from_fn(|_| false.into()),
            // With room for those that a thread still had when the last capture ended.
            free: ArrayQueue::new(2 * BUFFERS),
            full: ArrayQueue::new(2 * BUFFERS),
            missed: 0.into(),
        }
    }

    #[inline(always)]
    pub(crate) fn is_on(&self) -> bool {
        self.is_on.load(Acquire)
    }

    pub(crate) fn wants(&self, point: Point) -> bool {
        let flag = match point {
            Point::Link(interface, _) => &self.links[interface.index()],
            Point::Drop(reason) => &self.reasons[reason as usize],
        };
        self.is_on() && flag.load(Relaxed)
    }

    /// Records a frame, if it is wanted.
    pub(crate) fn record(&self, point: Point, frame: &[u8]) {
        if self.wants(point)
            && let Some(snapshot) = self.snapshot(frame)
        {
            self.file(snapshot, Some(point));
        }
    }

    /// Copies a frame whose fate is not known yet. The copy must be given to [`file`](Self::file).
    pub(crate) fn snapshot(&self, frame: &[u8]) -> Option<Snapshot> {
        let Some(mut bytes) = self.free.pop() else {
            self.missed.fetch_add(1, Relaxed);
            return None;
        };
        bytes.clear();
        bytes.extend_from_slice(&frame[..frame.len().min(bytes.capacity())]);
        Some(Snapshot { time: unix_time(), length: frame.len(), bytes })
    }

    pub(crate) fn file(&self, snapshot: Snapshot, point: Option<Point>) {
        match point {
            Some(point) => drop(self.full.push((point, snapshot))),
            None => drop(self.free.push(snapshot.bytes)),
        }
    }

    pub(super) async fn serve(
        &self,
        options: &Capture,
        client: &mut Connection<impl Stream>,
    ) -> Result<()> {
        let mut left = options.count.unwrap_or(1000) as usize;
        let duration = Duration::try_from_secs_f64(options.seconds.unwrap_or(60.0))?;
        ensure!(
            left <= MOST_FRAMES as usize && duration <= LONGEST,
            "a capture has at most {MOST_FRAMES} frames, and lasts an hour"
        );
        let _session = self.start(options)?;
        let (end, mut next_sign) = (Instant::now() + duration, Instant::now());
        while left > 0 && Instant::now() < end {
            if Instant::now() >= next_sign {
                next_sign = Instant::now() + SIGN_OF_LIFE;
                client.send([Response::Waiting(true)]).await?;
            }
            let frames =
                std::iter::from_fn(|| self.full.pop()).filter(|(point, _)| self.wants(*point));
            let rows = frames
                .take(left.min(BUFFERS / 4))
                .map(|frame| serde_json::to_value(self.describe(frame)));
            let rows: Vec<_> = rows.collect::<Result<_, _>>()?;
            left -= rows.len();
            if rows.is_empty() {
                tokio::time::sleep(POLLING).await
            } else {
                tokio::task::yield_now().await
            }
            // A client that takes nothing must not keep the workers recording.
            tokio::time::timeout_at(
                (end + SIGN_OF_LIFE * 5).into(),
                client.send(rows.into_iter().map(Response::Row)),
            )
            .await??;
        }
        let missed = self.missed.load(Relaxed);
        let warning = format!(
            "{missed} frames came faster than they could be taken, and were forwarded unrecorded"
        );
        client.send((missed > 0).then_some(Response::Warning(warning))).await
    }

    fn start(&self, options: &Capture) -> Result<Session<'_>> {
        let reason = |name: &String| {
            let reason = name.parse::<DropReason>().ok();
            let reason = reason.with_context(|| {
                format!(
                    "there is no drop reason {name}\n  fix: use one that `locus show drops` lists"
                )
            })?;
            ensure!(
                reason.can_be_captured(),
                "a frame that is dropped as {name} cannot be captured\n  fix: capture its interface"
            );
            Ok(reason)
        };
        let reasons: Vec<_> = options.drops.iter().flatten().map(reason).collect::<Result<_>>()?;
        let interfaces = self.interfaces.snapshot();
        let id = |name: &String| {
            let found = interfaces.all().iter().find(|it| *it.name == **name);
            found.map(|it| it.link.interface.index()).with_context(|| {
                format!("there is no interface {name}\n  fix: use one that `locus show interfaces` lists")
            })
        };
        let named: Vec<_> = options.interfaces.iter().map(id).collect::<Result<_>>()?;
        ensure!(!self.is_taken.swap(true, Acquire), "another capture is running");
        for (id, flag) in self.links.iter().enumerate() {
            let is_all = options.interfaces.is_empty() && options.drops.is_none();
            flag.store(is_all || named.contains(&id), Relaxed);
        }
        for (reason, flag) in DropReason::VARIANTS.iter().zip(&self.reasons) {
            flag.store(
                options.drops.is_some() && (reasons.is_empty() || reasons.contains(reason)),
                Relaxed,
            );
        }
        self.empty();
        let len = options.snap_length.unwrap_or(LONGEST_FRAME).min(LONGEST_FRAME);
        (0..BUFFERS).for_each(|_| drop(self.free.push(Vec::with_capacity(len.into()))));
        self.is_on.store(true, Release);
        Ok(Session(self))
    }

    fn empty(&self) {
        while self.free.pop().is_some() || self.full.pop().is_some() {}
        self.missed.store(0, Relaxed);
    }

    fn describe(&self, (point, Snapshot { time, length, bytes }): (Point, Snapshot)) -> Captured {
        let (interface, direction, reason) = match point {
            Point::Link(id, direction) => {
                (Some(self.interfaces.snapshot()[id].name.to_string()), direction, None)
            }
            Point::Drop(reason) => (None, Direction::In, Some(<&str>::from(reason).to_owned())),
        };
        let frame =
            framed(&bytes, length).filter(|_| reason.is_some()).unwrap_or_else(|| bytes.clone());
        let length = length + frame.len() - bytes.len();
        let _ = self.free.push(bytes);
        Captured {
            unix_micros: time.as_micros() as u64,
            interface,
            direction,
            reason,
            length,
            frame,
        }
    }
}

/// Gives an Ethernet header to a packet that has none, as after reassembly.
fn framed(bytes: &[u8], length: usize) -> Option<Vec<u8>> {
    let number =
        |at: usize| Some(usize::from(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?)));
    let ether_type = match ip::version(bytes)? {
        4 if number(2)? == length => ethernet::IPV4,
        6 if number(4)? + 40 == length => ethernet::IPV6,
        _ => return None,
    };
    let nobody = MacAddr::default();
    Some(
        ethernet::Header { destination: nobody, source: nobody, vlan: None, ether_type }
            .frame(bytes),
    )
}

/// Ends a capture when it is dropped.
struct Session<'a>(&'a Recorder);

impl Drop for Session<'_> {
    fn drop(&mut self) {
        self.0.is_on.store(false, Release);
        self.0.empty();
        self.0.is_taken.store(false, Release);
    }
}
