//! Real traffic between hosts.

use std::io::{self, Write};
use std::net::{IpAddr, Shutdown, TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use sha2::{Digest, Sha256};

use crate::{Node, wait_for};

const TIMEOUT: Duration = Duration::from_secs(30);

/// The outcome of a run of `ping`.
#[derive(Clone, Debug)]
pub struct Ping {
    /// How many requests were answered.
    pub answered: usize,
    /// What `ping` printed.
    pub output: String,
}

/// A TCP transfer whose data arrived intact.
#[derive(Clone, Debug)]
pub struct Transfer {
    /// How long it took.
    pub elapsed: Duration,
    /// The SHA-256 that both ends computed, in hexadecimal.
    pub checksum: String,
}

impl Node {
    /// Sends exactly `count` echo requests. `arguments` ends with the destination.
    pub fn ping(&self, count: usize, arguments: &str) -> Result<Ping> {
        let mut command = self.command("ping");
        command
            .args(["-n", "-i", "0.2", "-W", "5", "-c", &count.to_string()])
            .args(arguments.split_whitespace());
        let output = command.output()?;
        let output = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        ensure!(output.contains("transmitted"), "ping did not run: {output}");
        Ok(Ping { answered: output.matches("bytes from").count(), output })
    }

    /// Pings `address` until it answers.
    pub fn await_answer(&self, address: &str) -> Result<()> {
        wait_for(&format!("{address} to answer {}", self.name), || {
            Ok((self.ping(1, &format!("-W 1 {address}"))?.answered == 1).then_some(()))
        })
    }

    /// Sends `len` bytes over TCP to `address` on `receiver`, and fails unless the same arrive.
    pub fn transfer(&self, receiver: &Node, address: IpAddr, len: usize) -> Result<Transfer> {
        let data: Vec<u8> = (0..len as u64)
            .map(|at| (at.wrapping_mul(at).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as u8)
            .collect();
        let listener = receiver.enter(|| Ok(TcpListener::bind((address, 0))?))?;
        let start = Instant::now();
        let mut sending = self
            .enter(|| Ok(TcpStream::connect_timeout(&listener.local_addr()?, TIMEOUT)?))
            .context("cannot connect")?;
        sending.set_write_timeout(Some(TIMEOUT))?;
        // The first byte also repeats the last step of the handshake, should that have been lost.
        sending.write_all(&data[..1])?;
        let (mut receiving, _) = listener.accept()?;
        receiving.set_read_timeout(Some(TIMEOUT))?;

        let mut received = Sha256::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                sending.write_all(&data[1..]).and_then(|()| sending.shutdown(Shutdown::Write))
            });
            io::copy(&mut receiving, &mut received).context("the transfer stalled")
        })?;
        let (elapsed, received) = (start.elapsed(), received.finalize());
        ensure!(received == Sha256::digest(&data), "the data changed on the way");
        Ok(Transfer { elapsed, checksum: format!("{received:x}") })
    }
}
