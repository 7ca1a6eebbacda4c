//! Map-Requests over loopback to the real `locus map-server`, and the same datagrams to a bare echo.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use locus_lab::Process;
use locus_sim::server_config;
use locus_wire::control::{Ecm, MapRegister, MapRequest, Message, PORT, Record};
use locus_wire::{EidPrefix, InstanceId, Mapping, Rloc, Target};
use nix::sys::socket::{self, MsgFlags, MultiHeaders, SockaddrIn};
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
const TIMEOUT: Duration = Duration::from_secs(1);

pub(crate) fn run(bench: &Bench, report: &mut Report) -> Result<()> {
    let load = Load::start(bench)?;
    let rounds = (0..bench.rounds).map(|_| Ok((load.locus_rate()?, load.echo_rate()?)));
    let (locus, echo): (Vec<_>, Vec<_>) = rounds.collect::<Result<_>>()?;
    report.add(
        "Map-Server with 100,000 prefixes",
        "of a UDP echo",
        Spread::of_ratios(&locus, &echo),
    );
    report.add("Its replies", "a second", Spread::of(locus));
    Ok(())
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
            let eid = EidPrefix::new(InstanceId::DEFAULT, format!("{}/24", network(n)).parse()?);
            let locators = vec![Target::Rloc(Rloc(rloc(n).into())).into()];
            let mapping = Mapping {
                locators,
                ..Mapping::negative(eid, Default::default(), Duration::from_hours(24))
            };
            let records = vec![Record { mapping, authoritative: false }];
            let register = MapRegister {
                proxy_reply: true,
                use_ttl: true,
                want_notify: true,
                records,
                ..MapRegister::default()
            };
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

    /// Replies a second from `locus map-server`.
    fn locus_rate(&self) -> Result<f64> {
        let rate = self.drive((Ipv4Addr::LOCALHOST, PORT).into())?;
        let negative = self.server.metrics()?.get("locus_map_server_messages_total", "negative");
        ensure!(negative == 0, "{negative} answers were negative");
        Ok(rate)
    }

    /// Replies a second from a thread that sends each datagram back unread.
    fn echo_rate(&self) -> Result<f64> {
        let (echo, core) = (open(&self.server)?, self.bench.worker_core);
        echo.connect(self.client.local_addr()?)?;
        thread::scope(|scope| {
            scope.spawn(|| {
                pin(Pid::from_raw(0), &[core])?;
                let mut buffers = [[0; 128]; BATCH];
                while let Ok(lengths) = receive(&echo, &mut buffers, MsgFlags::MSG_WAITFORONE) {
                    send(&echo, buffers.iter().zip(lengths).map(|(buffer, len)| &buffer[..len]))?;
                }
                anyhow::Ok(())
            });
            self.drive(echo.local_addr()?)
        })
    }

    /// Sends a request for each reply. The prefixes are scattered, so their order is as good as random.
    fn drive(&self, server: SocketAddr) -> Result<f64> {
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
        Ok(received as f64 / started.elapsed().as_secs_f64())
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
