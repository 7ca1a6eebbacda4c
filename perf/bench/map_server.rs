//! Map-Requests over loopback to the real `locus map-server`, and the same datagrams to a bare echo.
//! Then what a change costs the server's logic, by the subscribers that it concerns and those that it does not.

use std::io::{IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use locus_lab::Process;
use locus_map_server::{MapServer, Outcome};
use locus_sim::server_config;
use locus_wire::control::{Ecm, Key, MapRegister, MapRequest, Message, PORT, Record, XtrId};
use locus_wire::{EidPrefix, InstanceId, Mapping, Rloc, Target};
use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrIn};
use nix::time::ClockId;
use nix::unistd::Pid;

use crate::bench::{Bench, pin};
use crate::report::{Report, Spread};
use crate::scenario::{network, rloc};

const PREFIXES: u32 = 100_000;
const CONFIG: &str = "listen: [127.0.0.1]
reply_rate: 100000000
sites: [{name: all, key: bench, prefixes: [32.0.0.0/3], more_specifics: true}]";

const BATCH: usize = 64;
/// How many requests are on their way at a time. The kernel's default buffers hold them all.
const WINDOW: usize = 3 * BATCH;
const TURN: Duration = Duration::from_millis(400);
const CLOCK: ClockId = ClockId::CLOCK_THREAD_CPUTIME_ID;
const TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let load = Load::start(bench)?;
    let rounds = (0..bench.rounds).map(|_| Ok((load.locus_rate()?, load.echo_rate()?)));
    let ((locus, locus_busy), (echo, echo_busy)): ((Vec<_>, Vec<_>), (Vec<_>, Vec<_>)) =
        rounds.collect::<Result<_>>()?;
    report.add(
        "Map-Server with 100,000 prefixes",
        "of a UDP echo",
        Spread::of_ratios(&locus, &echo),
    );
    report.add("Its replies", "a second", Spread::of(locus));
    // Other work on the machine, or a client that cannot keep up, distorts these less.
    report.add(
        "Its replies by processor time",
        "of a UDP echo",
        Spread::of_ratios(&locus_busy, &echo_busy),
    );
    report.add("Its replies in a second of processor time", "", Spread::of(locus_busy));

    let mut servers = [(100, 0), (100, PREFIXES), (10_000, 0)]
        .map(|(concerned, others)| Subscribed::new(concerned, others));
    let mut costs = [(); 3].map(|()| Vec::new());
    for _ in 0..bench.rounds {
        for (server, costs) in servers.iter_mut().zip(&mut costs) {
            costs.push(server.change()?);
        }
    }
    let [few, among_others, many] = costs;
    report.add(
        "A change for 100 subscribers, beside 100,000 others",
        "of its cost alone",
        Spread::of_ratios(&among_others, &few),
    );
    report.add(
        "A change for 10,000 subscribers",
        "of its cost for 100",
        Spread::of_ratios(&many, &few),
    );
    Ok(())
}

fn scattered(n: u32) -> EidPrefix {
    EidPrefix::new(InstanceId::DEFAULT, IpAddr::from(network(n)).into()).widened(24)
}

/// A registration for proxy replies, with the `n`th RLOC.
fn registration(eid: EidPrefix, n: u32) -> MapRegister {
    let mapping = Mapping {
        locators: vec![Target::Rloc(Rloc(rloc(n).into())).into()],
        ..Mapping::negative(eid, Default::default(), Duration::from_hours(24))
    };
    let records = vec![Record { mapping, authoritative: false }];
    MapRegister {
        proxy_reply: true,
        use_ttl: true,
        want_notify: true,
        records,
        ..Default::default()
    }
}

/// The server's logic, without sockets. Some subscribe to a part of the prefix that changes, and each of
/// the others to a more-specific with a mapping of its own.
struct Subscribed {
    server: MapServer,
    key: Key,
    now: Instant,
    concerned: u32,
    changes: u32,
}

impl Subscribed {
    const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), PORT);

    fn new(concerned: u32, others: u32) -> Self {
        let config = CONFIG.replace("true}", "true, max_prefixes: 200000}");
        let config =
            server_config(&(config + "\nsubscribers: [{rlocs: 127.0.0.1/32, key: bench}]"));
        let (now, key) = (Instant::now(), config.subscribers[0].key.clone());
        let server = MapServer::new(now, &config, Default::default());
        let mut this = Self { server, key, now, concerned, changes: 0 };
        this.register(scattered(0).widened(3), 0);
        (0..others).for_each(|n| this.register(scattered(n), n));
        let wanted = (0..others).map(scattered).chain((0..concerned).map(|_| scattered(PREFIXES)));
        for (eid, xtr) in wanted.zip(0..) {
            let mut request =
                MapRequest::new((xtr + 1) << 20, eid.first(), vec![Rloc(Self::PEER.ip())]);
            request.xtr_id = Some(XtrId { xtr: xtr.into(), site: 0 });
            request.queries[0].subscribe = true;
            this.exchange(&request.to_bytes());
        }
        this
    }

    fn register(&mut self, eid: EidPrefix, n: u32) {
        self.exchange(&MapRegister { want_notify: false, ..registration(eid, n) }.sign(&self.key));
    }

    /// Hands the server a message, and acknowledges each Map-Notify that it causes.
    fn exchange(&mut self, message: &[u8]) {
        self.server.handle_datagram(self.now, Self::PEER, message);
        loop {
            while let Some((_, bytes)) = self.server.poll_transmit() {
                if let Ok(Message::Notify(notify)) = Message::parse(&bytes) {
                    self.server.handle_datagram(self.now, Self::PEER, &notify.sign_ack(&self.key));
                }
            }
            if self.server.next_deadline().is_none_or(|deadline| deadline > self.now) {
                return;
            }
            self.server.handle_timeout(self.now);
        }
    }

    /// The seconds of this thread's processor time until all have acknowledged a change.
    fn change(&mut self) -> Result<f64> {
        let (before, started) = (self.server.count(Outcome::Acknowledged), CLOCK.now()?);
        self.changes += 1;
        self.register(scattered(0).widened(3), self.changes);
        let (time, told) =
            (CLOCK.now()? - started, self.server.count(Outcome::Acknowledged) - before);
        ensure!(told == u64::from(self.concerned), "{told} subscribers were told");
        Ok(Duration::from(time).as_secs_f64())
    }
}

/// A Map-Server with every prefix registered, and a request for each.
struct Load<'a> {
    bench: &'a Bench,
    server: Process,
    client: UdpSocket,
    requests: Vec<Vec<u8>>,
}

impl<'a> Load<'a> {
    /// Registers the prefixes, and checks the answer to every request.
    fn start(bench: &'a Bench) -> Result<Self> {
        let server = Process::locus(&bench.node()?, &bench.locus, "map-server", CONFIG)?;
        pin(Pid::from_raw(server.id() as i32), &[bench.worker_core])?;
        let client = open(&server)?;
        client.connect((Ipv4Addr::LOCALHOST, PORT))?;
        let exchange = |message: &[u8]| {
            let mut buffer = [0; 1500];
            client.send(message)?;
            let len = client.recv(&mut buffer).context("the Map-Server does not answer")?;
            anyhow::Ok(Message::parse(&buffer[..len])?)
        };

        let (key, own) = (&server_config(CONFIG).sites[0].keys[0], client.local_addr()?);
        let mut requests = Vec::new();
        for n in 0..PREFIXES {
            let eid = scattered(n);
            let register = registration(eid, n);
            exchange(&register.sign(key))?;

            let request = MapRequest::new(n.into(), eid.first(), vec![Rloc(own.ip())]);
            let request = Ecm { reply_port: own.port(), request }.to_bytes();
            let answer = exchange(&request)?;
            ensure!(
                matches!(&answer, Message::Reply(reply) if reply.records == register.records),
                "a wrong answer: {answer:?}"
            );
            requests.push(request);
        }
        Ok(Self { bench, server, client, requests })
    }

    /// Replies from `locus map-server` in a second, and in a second of its processor time.
    fn locus_rate(&self) -> Result<(f64, f64)> {
        let clock = ClockId::pid_cpu_clock_id(Pid::from_raw(self.server.id() as i32))?;
        let started = clock.now()?;
        let (rate, replies) = self.drive((Ipv4Addr::LOCALHOST, PORT).into())?;
        let busy = Duration::from(clock.now()? - started);
        let negative = self.server.metrics()?.get("locus_map_server_messages_total", "negative");
        ensure!(negative == 0, "{negative} answers were negative");
        Ok((rate, replies / busy.as_secs_f64()))
    }

    /// The same for a thread that sends each datagram back unread.
    fn echo_rate(&self) -> Result<(f64, f64)> {
        let (echo, core) = (open(&self.server)?, self.bench.worker_core);
        echo.connect(self.client.local_addr()?)?;
        thread::scope(|scope| {
            let thread = scope.spawn(|| {
                pin(Pid::from_raw(0), &[core])?;
                let mut buffers = [[0; 128]; BATCH];
                while let Ok(lengths) = receive(&echo, &mut buffers, MsgFlags::MSG_WAITFORONE) {
                    send(&echo, buffers.iter().zip(lengths).map(|(buffer, len)| &buffer[..len]))?;
                }
                anyhow::Ok(Duration::from(CLOCK.now()?))
            });
            let (rate, replies) = self.drive(echo.local_addr()?)?;
            Ok((rate, replies / thread.join().expect("it does not panic")?.as_secs_f64()))
        })
    }

    /// Sends a request for each reply. The prefixes are scattered, so their order is as good as random.
    /// Returns the replies a second, and how many there were.
    fn drive(&self, server: SocketAddr) -> Result<(f64, f64)> {
        self.client.connect(server)?;
        let (mut requests, mut buffers) =
            (self.requests.iter().map(Vec::as_slice).cycle(), [[0; 128]; BATCH]);
        let (started, mut sent, mut received) = (Instant::now(), 0, 0);
        while received < sent || started.elapsed() < TURN {
            while sent + BATCH <= received + WINDOW && started.elapsed() < TURN {
                sent += send(&self.client, requests.by_ref().take(BATCH))?;
            }
            // Polling spares the server the waking of a client on its own machine.
            received += receive(&self.client, &mut buffers, MsgFlags::MSG_DONTWAIT)
                .map_or(0, |it| it.len());
            ensure!(started.elapsed() < TURN + TIMEOUT, "a request was lost");
        }
        Ok((received as f64 / started.elapsed().as_secs_f64(), received as f64))
    }
}

fn open(server: &Process) -> Result<UdpSocket> {
    let socket = server.node.enter(|| Ok(UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?))?;
    socket.set_read_timeout(Some(TIMEOUT))?;
    Ok(socket)
}

fn send<'a>(socket: &UdpSocket, datagrams: impl Iterator<Item = &'a [u8]>) -> nix::Result<usize> {
    let slices: Vec<_> = datagrams.map(|datagram| [IoSlice::new(datagram)]).collect();
    let mut headers = MultiHeaders::<SockaddrIn>::preallocate(slices.len(), None);
    let (socket, to_peer) = (socket.as_raw_fd(), [None; BATCH]);
    Ok(socket::sendmmsg(socket, &mut headers, &slices, to_peer, [], MsgFlags::empty())?.count())
}

/// Takes a batch of datagrams, and returns their lengths.
fn receive(
    socket: &UdpSocket,
    buffers: &mut [[u8; 128]],
    flags: MsgFlags,
) -> nix::Result<Vec<usize>> {
    let mut headers = MultiHeaders::<()>::preallocate(buffers.len(), None);
    let mut slices: Vec<_> = buffers.iter_mut().map(|buffer| [IoSliceMut::new(buffer)]).collect();
    let datagrams = socket::recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, flags, None)?;
    Ok(datagrams.map(|datagram| datagram.bytes).collect())
}
