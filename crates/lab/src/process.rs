//! Programs that run in a lab.

use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::{Metrics, Node, node};

/// Far longer than anything takes, so that a busy machine fails nothing.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(60);
const METRICS_PORT: u16 = 9342;

/// Polls until `check` gives a value.
pub fn wait_for<T>(what: &str, mut check: impl FnMut() -> Result<Option<T>>) -> Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    while Instant::now() < deadline {
        if let Some(value) = check()? {
            return Ok(value);
        }
        thread::sleep(Duration::from_millis(10));
    }
    bail!("gave up waiting for {what}")
}

/// The cores that the calling thread may run on.
pub fn usable_cores() -> Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    Ok((0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect())
}

/// The `dpdk` section of a lab's router, which uses no hugepages.
pub fn dpdk_section(control_core: usize, worker_cores: &[usize]) -> String {
    format!(
        "dpdk: {{control_core: {control_core}, worker_cores: {worker_cores:?}, hugepages: false}}\n"
    )
}

/// The one long-running program of a node. It is killed when this is dropped.
pub struct Process {
    /// Where it runs.
    pub node: Node,
    child: Child,
    is_detached: bool,
}

impl Process {
    /// Starts a [`Node::command`], with its output in the node's log.
    pub fn spawn(node: &Node, command: &mut Command) -> Result<Self> {
        let log = File::create(node.folder.join("log"))?;
        let child = command.stdout(log.try_clone()?).stderr(log).spawn()?;
        let process = Self { node: node.clone(), child, is_detached: false };
        fs::write(node.folder.join("pid"), process.id().to_string())?;
        Ok(process)
    }

    /// Starts `locus SUBCOMMAND` with this configuration, and waits until it is healthy.
    pub fn locus(node: &Node, program: &Path, subcommand: &str, config: &str) -> Result<Self> {
        Self::locus_as(node, node.command(program).arg(subcommand), config)
    }

    /// The same with a command that lacks only its `--config`.
    pub fn locus_as(node: &Node, command: &mut Command, config: &str) -> Result<Self> {
        let file = node.folder.join("locus.yaml");
        let own_files = "control_socket: locus.sock\nstate_dir: state\n";
        fs::write(&file, format!("{}\n{own_files}", config.trim()))?;
        Self::spawn(node, command.arg("--config").arg(file))?.once_healthy()
    }

    /// Starts BIRD beside the node's program.
    pub fn bird(node: &Node, config: &str) -> Result<Self> {
        let node = node.beside("bird")?;
        fs::write(node.folder.join("bird.conf"), config)?;
        let mut command = node.command("/usr/sbin/bird");
        command.current_dir(&node.folder).args(["-d", "-c", "bird.conf", "-s", "bird.sock"]);
        Self::spawn(&node, &mut command)
    }

    /// Kills a `locus` program, and starts it again as it was.
    pub fn restart(self) -> Result<Self> {
        let (node, line) =
            (self.node.clone(), fs::read_to_string(format!("/proc/{}/cmdline", self.id()))?);
        drop(self);
        let mut words = line.split_terminator('\0');
        Self::spawn(&node, node.command(words.next().unwrap_or_default()).args(words))?
            .once_healthy()
    }

    fn once_healthy(mut self) -> Result<Self> {
        let healthy = wait_for("it to be healthy", || {
            ensure!(self.child.try_wait()?.is_none(), "it exited");
            Ok(self.health().is_ok_and(|status| status == 200).then_some(()))
        });
        healthy.with_context(|| format!("{} did not start:\n{}", self.node.name, self.log()))?;
        Ok(self)
    }

    /// Its process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed.
    pub fn log(&self) -> String {
        fs::read_to_string(self.node.folder.join("log")).unwrap_or_default()
    }

    /// Waits until it has printed these words.
    pub fn await_log(&self, words: &str) -> Result<()> {
        wait_for(words, || Ok(self.log().contains(words).then_some(())))
    }

    /// The HTTP status of `/healthz`.
    pub fn health(&self) -> Result<u16> {
        Ok(self.node.http_get(METRICS_PORT, "/healthz")?.0)
    }

    /// A scrape of `/metrics`.
    pub fn metrics(&self) -> Result<Metrics> {
        Metrics::parse(&self.node.http_get(METRICS_PORT, "/metrics")?.1)
    }

    /// Waits for a scrape in which every packet that a router has received is accounted for.
    pub fn settled(&self) -> Result<Metrics> {
        let ends = ["locus_packets_total", "locus_consumed_packets_total", "locus_drops_total"];
        let adds_up = |metrics: &Metrics| {
            metrics.sum("locus_interface_rx_packets_total")
                == ends.map(|name| metrics.sum(name)).iter().sum::<u64>()
        };
        wait_for("the counters to add up", || Ok(Some(self.metrics()?).filter(adds_up)))
    }

    /// Stops a router, and fails unless it has every mbuf back.
    pub fn stop_router(self) -> Result<()> {
        let log = self.stop()?;
        ensure!(log.contains("every mbuf back in its pool"), "{log}");
        Ok(())
    }

    /// A size from `/proc` in MiB, such as `VmRSS`.
    pub fn memory(&self, field: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let kibibytes: f64 = line
            .and_then(|it| it.split_whitespace().next())
            .context("the kernel does not say")?
            .parse()?;
        Ok(kibibytes / 1024.0)
    }

    /// Its `control_socket`.
    pub fn socket(&self) -> PathBuf {
        self.node.folder.join("locus.sock")
    }

    /// What a command of `program` prints when it is pointed at the socket.
    pub fn tell(&self, program: &Path, arguments: &[&str]) -> Result<String> {
        node::run(Command::new(program).args(arguments).arg("--socket").arg(self.socket()))
    }

    /// What `locus show` prints about it.
    pub fn show(&self, program: &Path, arguments: &[&str]) -> Result<String> {
        self.tell(program, &[&["show"], arguments].concat())
    }

    /// The rows of a table, straight from the socket, which is quick enough to time things by.
    pub fn table(&self, name: &str) -> Result<Vec<Value>> {
        let mut stream = UnixStream::connect(self.socket())?;
        writeln!(stream, "{}", json!({"show": {"table": name}}))?;
        let lines = serde_json::Deserializer::from_reader(BufReader::new(stream)).into_iter();
        let lines: Vec<Value> = lines.collect::<Result<_, _>>()?;
        ensure!(lines.last() == Some(&json!({"done": true})), "there is no table {name}");
        Ok(lines.iter().filter_map(|line| line.get("row").cloned()).collect())
    }

    /// Waits for a row of a table that satisfies `condition`.
    pub fn await_row(&self, table: &str, condition: impl Fn(&Value) -> bool) -> Result<Value> {
        wait_for(&format!("a row of {table}"), || {
            Ok(self.table(table)?.into_iter().find(&condition))
        })
    }

    /// Changes its configuration file, but does not tell it.
    pub fn edit(&self, edit: impl FnOnce(String) -> String) -> Result<()> {
        let file = self.node.folder.join("locus.yaml");
        Ok(fs::write(&file, edit(fs::read_to_string(&file)?))?)
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.id() as i32), signal)?)
    }

    /// Waits for it to exit.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        wait_for("a process to exit", || Ok(self.child.try_wait()?))
    }

    /// Sends SIGTERM, and fails unless it exits with 0. Returns its log.
    pub fn stop(mut self) -> Result<String> {
        self.signal(Signal::SIGTERM)?;
        let status = self.wait()?;
        ensure!(status.success(), "{} ended with {status}:\n{}", self.node.name, self.log());
        Ok(self.log())
    }

    pub(crate) fn detach(mut self) {
        self.is_detached = true;
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- log of {} ---\n{}", self.node.name, self.log());
        }
        if !self.is_detached {
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}
