//! A set of namespaces and the links between them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::node::{self, Node};
use crate::{Process, wait_for};

/// Holds a folder for each lab, and in that a folder for each node.
const ROOT: &str = "/run/locus-lab";

/// Namespaces that are removed, with the routers in them, when this is dropped.
pub struct Lab {
    name: String,
    is_kept: bool,
}

impl Lab {
    /// Starts an empty lab. Its namespaces are called `NAME-NODE`.
    pub fn new(name: &str) -> Result<Self> {
        let folder = folder(name)?;
        fs::create_dir_all(ROOT).with_context(|| format!("cannot create {ROOT}"))?;
        match fs::create_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!(
                    "a lab called {name} is already up\n  fix: run `locus demo --remove --name {name}`"
                )
            }
            other => other.with_context(|| format!("cannot create {}", folder.display()))?,
        }
        Ok(Self { name: name.into(), is_kept: false })
    }

    /// Adds a namespace with only a loopback interface.
    pub fn node(&self, name: &str) -> Result<Node> {
        Node::create(&self.name, name, folder(&self.name)?.join(name))
    }

    /// Adds a namespace with a bridge, `bridge`, for [`Node::plug`].
    pub fn switch(&self, name: &str) -> Result<Node> {
        let switch = self.node(name)?;
        switch.silence()?;
        switch.ip("link add bridge up type bridge mcast_snooping 0")?;
        Ok(switch)
    }

    /// The last lines that the program of each node has printed.
    pub fn log_tails(&self) -> String {
        let nodes = folder(&self.name).ok().and_then(|folder| fs::read_dir(folder).ok());
        let of_node = |node: fs::DirEntry| {
            let log = fs::read_to_string(node.path().join("log")).ok()?;
            let lines: Vec<_> = log.lines().collect();
            let last = lines[lines.len().saturating_sub(25)..].join("\n");
            Some(format!("--- {} ---\n{last}\n", node.file_name().display()))
        };
        nodes.into_iter().flatten().flatten().filter_map(of_node).collect()
    }

    /// Leaves the lab and the processes in it running, until [`remove`](Self::remove).
    pub fn keep(mut self, processes: impl IntoIterator<Item = Process>) {
        self.is_kept = true;
        processes.into_iter().for_each(Process::detach);
    }

    /// Removes a lab and stops the processes that it started. Returns whether there was one.
    pub fn remove(name: &str) -> Result<bool> {
        let folder = folder(name)?;
        let Ok(nodes) = fs::read_dir(&folder) else { return Ok(false) };
        for entry in nodes {
            let entry = entry?;
            let namespace = format!("{name}-{}", entry.file_name().display());
            stop_recorded_process(&namespace, &entry.path())?;
            if Path::new(node::NAMESPACES).join(&namespace).exists() {
                node::run(node::command("ip").args(["netns", "delete", &namespace]))?;
            }
        }
        fs::remove_dir_all(&folder)?;
        Ok(true)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if !self.is_kept
            && let Err(error) = Self::remove(&self.name)
        {
            eprintln!("cannot remove the lab {}: {error:#}", self.name);
        }
    }
}

fn folder(name: &str) -> Result<PathBuf> {
    ensure!(
        nix::unistd::geteuid().is_root(),
        "a lab of network namespaces needs root\n  fix: run it with sudo"
    );
    let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    ensure!(is_plain, "{name:?} is not a name for a lab\n  fix: use letters, digits and hyphens");
    Ok(Path::new(ROOT).join(name))
}

/// A recorded ID counts only while that process is in the node's namespace, since IDs are reused.
fn stop_recorded_process(namespace: &str, folder: &Path) -> Result<()> {
    let Ok(pid) = fs::read_to_string(folder.join("pid")) else { return Ok(()) };
    let is_running = || {
        let pids = node::run(node::command("ip").args(["netns", "pids", namespace]));
        pids.is_ok_and(|pids| pids.lines().any(|line| line == pid))
    };
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        if is_running() && kill(Pid::from_raw(pid.parse()?), signal).is_ok() {
            let _ = wait_for("a router to stop", || Ok((!is_running()).then_some(())));
        }
    }
    Ok(())
}
