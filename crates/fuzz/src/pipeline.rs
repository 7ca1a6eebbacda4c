//! The forwarding pipeline in every combination of roles, against the [model](crate::model).

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Instant;

use locus_config::{Config, Role};
use locus_control::versions::{History, VersionedDatabase};
use locus_control::{Control, PortFacts, Seeds};
use locus_forward::notice::Notice;
use locus_forward::punt::{Cause, Punt};
use locus_forward::{
    Buffer, Burst, Counters, Departure, DropReason, Forwarder, HeapBuffer, Instructions, Output,
    PortId, Scratch, Totals, WINDOW,
};
use locus_sim::{Frame, Ip, mend_checksums};
use locus_tables::Guard;
use strum::VariantArray;

use crate::model::{CONFIG, MAC, Model, RLOCS, Sent};

// The first byte of the input has a bit for each role, and the second has these. The frame follows.
const ON_CORE: u8 = 1;
const MEND_CHECKSUMS: u8 = 2;
const PORTABLE: u8 = 4;
const CHAINED: u8 = 8;
const CRAMPED: u8 = 16;
const NARROW: u8 = 32;

/// Enough to fill one group of the vector code, and to start another.
const COPIES: usize = 17;

static ROUTERS: LazyLock<Vec<(Vec<Role>, Forwarder)>> =
    LazyLock::new(|| (1..32).map(router).collect());

fn router(bits: u8) -> (Vec<Role>, Forwarder) {
    let names = ["itr", "etr", "rtr", "pitr", "petr"]
        .into_iter()
        .zip(0..)
        .filter(|(_, at)| bits >> at & 1 == 1);
    let text = format!("roles: {:?}{CONFIG}", Vec::from_iter(names.map(|(name, _)| name)));
    let config = Config::parse(&text, "a.yaml".as_ref()).unwrap().config;
    let database = VersionedDatabase::start(0, &config, History::default()).database.snapshot(0);
    let ports = [PortFacts { mac: MAC.into(), mtu: 1500 }; 2];
    let control = Control::new(
        Instant::now(),
        &config,
        database,
        &ports,
        Seeds { random: [0; 32], epoch_millis: 0 },
    );
    (config.roles, control.forwarder().clone())
}

/// A buffer that may be the first of a chain, or have no room in front.
struct FlaggedBuffer {
    buffer: HeapBuffer,
    flags: u8,
}

impl Buffer for FlaggedBuffer {
    fn bytes(&self) -> &[u8] {
        self.buffer.bytes()
    }

    fn bytes_mut(&mut self) -> &mut [u8] {
        self.buffer.bytes_mut()
    }

    fn window(&self) -> Option<&[u8; WINDOW]> {
        self.buffer.window()
    }

    fn pad(&mut self) {
        self.buffer.pad();
    }

    fn reframe(&mut self, keep: Range<usize>, front: usize) -> Option<&mut [u8; WINDOW]> {
        (self.flags & CRAMPED == 0 || front <= keep.start)
            .then(|| self.buffer.reframe(keep, front))?
    }

    fn sibling(&self, len: usize) -> Option<Self> {
        Some(Self { buffer: self.buffer.sibling(len)?, flags: 0 })
    }

    fn is_whole(&self) -> bool {
        self.flags & CHAINED == 0
    }
}

/// Where the frames of a burst have gone.
#[derive(Default)]
struct RecordedOutput {
    /// Those that wait for a neighbour too.
    sent: Vec<(Frame, Departure)>,
    taken: usize,
}

impl Output<FlaggedBuffer> for RecordedOutput {
    fn transmit(&mut self, frame: FlaggedBuffer, departure: Departure) {
        self.sent.push((Frame::parse(frame.bytes()), departure));
    }

    fn punt(&mut self, punt: Punt<FlaggedBuffer>) -> Result<(), DropReason> {
        match punt.cause {
            Cause::Unresolved { departure, .. } => self.transmit(punt.frame, departure),
            cause => self.taken += usize::from(!cause.is_dropped()),
        }
        Ok(())
    }

    fn notify(&mut self, _: Notice) {}
}

/// Each copy of the frame leaves as the model says, or else is punted or counted as a drop.
pub fn run(input: &[u8]) {
    let &[roles, flags, ref frame @ ..] = input else { return };
    let ((roles, router), port, mut frame) =
        (&ROUTERS[usize::from(roles) % ROUTERS.len()], flags & ON_CORE, frame.to_vec());
    if flags & MEND_CHECKSUMS != 0 {
        mend_checksums(&mut frame);
    }
    let instructions = match (flags & PORTABLE != 0, flags & NARROW != 0) {
        (true, _) => Instructions::PORTABLE,
        (false, true) => Instructions::available().into_iter().take(2).next_back().unwrap(),
        (false, false) => router.instructions,
    };
    let mut burst: Burst<_> =
        (0..COPIES).map(|_| FlaggedBuffer { buffer: HeapBuffer::new(&frame), flags }).collect();
    let (counters, mut output) = (Counters::new(3), RecordedOutput::default());
    Forwarder { instructions, ..router.clone() }.receive(
        &mut Scratch::default(),
        PortId(port),
        &mut burst,
        &Guard::pin(),
        &counters,
        &mut output,
    );

    let dropped = |reason| Totals(&[&counters]).dropped(reason) as usize;
    let reasons: Vec<_> =
        DropReason::VARIANTS.iter().copied().filter(|&it| dropped(it) > 0).collect();
    let forwarded =
        output.sent.iter().filter(|(_, departure)| departure.operation.is_some()).count();
    assert_eq!(
        forwarded + output.taken + reasons.iter().copied().map(dropped).sum::<usize>(),
        COPIES
    );

    let Some(expected) = Model(roles).receive(port, &frame).filter(|_| flags & CHAINED == 0) else {
        return assert!(output.sent.is_empty(), "{roles:?} sent {:?}", output.sent[0]);
    };
    // A fragment near the end of a datagram may have no offsets left to be split into.
    let is_excused = reasons == [DropReason::TooBig] && !expected.fits()
        || reasons == [DropReason::NoHeadroom] && flags & CRAMPED != 0;
    assert!(forwarded == COPIES || is_excused, "{roles:?} {reasons:?} {expected:?}");
    for (frame, departure) in &output.sent {
        let sent = Sent::read(departure.interface.index(), &frame.payload, expected.is_tunnelled());
        assert_eq!((frame.source, frame.vlan), (MAC, (expected.link == 1).then_some(10)));
        match expected.fits() {
            true => assert_eq!(sent, expected, "{roles:?}"),
            false => assert!(sent.link == expected.link && sent.fits(), "{sent:?}"),
        }
    }
}

/// Packets between all kinds of hosts, plain and in tunnels, for each of the usual kinds of router.
pub fn seeds() -> Vec<Vec<u8>> {
    let pairs = [
        ["10.1.0.2", "10.2.0.2"],
        ["10.2.0.2", "10.1.0.2"],
        ["10.2.0.2", "10.3.0.2"],
        ["10.2.0.2", "203.0.113.2"],
        ["fd00:1::2", "fd00:2::2"],
        ["fd00:2::2", "fd00:1::2"],
    ];
    let mut frames = Vec::new();
    for [source, destination] in pairs {
        let plain = Ip::udp(source, destination);
        let syn = Ip::tcp(source, destination, 2, &[1, 2, 4, 5, 180, 3, 3, 7]);
        let extended = match plain.source.is_ipv4() {
            true => Ip { options: vec![1; 4], ..plain.clone() },
            false => Ip {
                protocol: 60,
                payload: [&[17, 0, 1, 4, 0, 0, 0, 0], &plain.payload[..]].concat(),
                ..plain.clone()
            },
        };
        let large = Ip { dont_fragment: false, ..plain.clone().sized(1390) };
        for packet in [plain.split(1, 8).remove(0), plain, extended, large, syn] {
            let frame = |packet: &Ip| Frame::new([2; 6], MAC, packet);
            let once =
                packet.tunnel_with([0x10, 0, 0x70, 69, 0, 0, 0, 0], "198.51.100.2", RLOCS[0]);
            let tunnelled = [
                once.tunnel("198.51.100.2", RLOCS[0]),
                once,
                packet.tunnel("2001:db8:2::2", RLOCS[1]),
                packet.tunnel_with([8, 0, 0, 0, 0, 0, 1, 0], "198.51.100.3", RLOCS[0]),
            ];
            frames.extend([
                (0, frame(&packet)),
                (0, Frame { vlan: Some(10), ..frame(&packet) }),
                (ON_CORE, frame(&packet)),
            ]);
            frames.extend(tunnelled.map(|packet| (ON_CORE, frame(&packet))));
        }
    }
    let seeds = |(port, frame): &(u8, Frame)| {
        [3, 4, 24, 31]
            .map(|roles| [&[roles - 1, port | MEND_CHECKSUMS], &frame.to_bytes()[..]].concat())
    };
    frames.iter().flat_map(seeds).collect()
}
