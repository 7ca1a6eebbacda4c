//! One network namespace.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns};

use crate::wait_for;

/// Where `ip netns` keeps namespaces.
pub(crate) const NAMESPACES: &str = "/run/netns";

/// A host, a router or a switch.
#[derive(Clone, Debug)]
pub struct Node {
    /// Its name within the lab.
    pub name: String,
    /// Its name for `ip netns`.
    pub namespace: String,
    /// Holds its configuration and logs.
    pub folder: PathBuf,
}

impl Node {
    pub(crate) fn create(lab: &str, name: &str, folder: PathBuf) -> Result<Self> {
        let node = Self { name: name.into(), namespace: format!("{lab}-{name}"), folder };
        // The folder marks the namespace as the lab's, so it comes only once that is true.
        run(command("ip").args(["netns", "add", &node.namespace]))?;
        fs::create_dir(&node.folder)?;
        node.ip("link set lo up")?;
        node.sysctl("ipv6/conf/default/accept_dad", "0")?;
        Ok(node)
    }

    /// The same namespace with a folder of its own, for a second program.
    pub fn beside(&self, name: &str) -> Result<Self> {
        let node = Self {
            name: format!("{name} of {}", self.name),
            folder: self.folder.join(name),
            ..self.clone()
        };
        Ok(fs::create_dir_all(&node.folder).map(|()| node)?)
    }

    /// A command that runs in the namespace.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = command("ip");
        command.args(["netns", "exec", &self.namespace]).arg(program);
        command
    }

    /// Runs a command line, split at spaces, and returns its output if it succeeds.
    pub fn run(&self, line: &str) -> Result<String> {
        let mut words = line.split_whitespace();
        run(self.command(words.next().unwrap_or_default()).args(words))
    }

    /// Runs `ip` on the namespace.
    pub fn ip(&self, arguments: &str) -> Result<String> {
        run(command("ip").args(["-netns", &self.namespace]).args(arguments.split_whitespace()))
    }

    /// Runs `ip` once, with many commands.
    pub fn ip_batch(&self, commands: impl IntoIterator<Item = String>) -> Result<()> {
        let file = self.folder.join("batch");
        fs::write(&file, String::from_iter(commands.into_iter().map(|line| line + "\n")))?;
        run(command("ip").args(["-netns", &self.namespace, "-batch"]).arg(file)).map(drop)
    }

    /// Calls `work` inside the namespace. Sockets that it opens stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let namespace = File::open(Path::new(NAMESPACES).join(&self.namespace))?;
        let inside =
            || setns(namespace, CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| work());
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// Sets a value under `/proc/sys/net`.
    pub fn sysctl(&self, key: &str, value: &str) -> Result<()> {
        self.enter(|| {
            fs::write(Path::new("/proc/sys/net").join(key), value)
                .with_context(|| format!("cannot set {key}"))
        })
    }

    /// Keeps the kernel from talking on interfaces that are added later, as it must in a router.
    pub fn silence(&self) -> Result<()> {
        self.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
        self.sysctl("ipv4/ip_forward", "0")
    }

    /// Keeps the kernel off an interface, as it is off a NIC that DPDK has.
    pub fn hide_device(&self, interface: &str) -> Result<()> {
        self.sysctl(&format!("ipv6/conf/{interface}/disable_ipv6"), "1")?;
        self.ip(&format!("link set dev {interface} arp off"))?;
        self.run("nft add table inet lab")?;
        self.run("nft add chain inet lab early { type filter hook prerouting priority 0 ; }")?;
        self.run(&format!("nft add rule inet lab early iifname {interface} drop")).map(drop)
    }

    /// Joins an interface here to one in `peer`, and waits for the link.
    pub fn connect(&self, interface: &str, peer: &Self, peer_interface: &str) -> Result<()> {
        self.ip(&format!(
            "link add name {interface} type veth peer name {peer_interface} netns {}",
            peer.namespace
        ))?;
        let ends = [(self, interface), (peer, peer_interface)];
        for (node, interface) in ends {
            // Or the kernel would leave checksums and segmentation to hardware that is not there.
            node.run(&format!("ethtool --offload {interface} tx off"))?;
            node.ip(&format!("link set dev {interface} up"))?;
        }
        ends.into_iter().try_for_each(|(node, interface)| {
            wait_for("a link to come up", || {
                Ok(node
                    .ip(&format!("link show dev {interface}"))?
                    .contains("state UP")
                    .then_some(()))
            })
        })
    }

    /// Joins an interface here to a [switch](crate::Lab::switch), whose port takes this node's name.
    pub fn plug(&self, interface: &str, switch: &Self) -> Result<()> {
        self.connect(interface, switch, &self.name)?;
        switch.ip(&format!("link set dev {} master bridge", self.name)).map(drop)
    }

    /// Gives a host's interface addresses, and default routes through `gateways`.
    pub fn configure<S: AsRef<str>>(
        &self,
        interface: &str,
        addresses: &[S],
        gateways: &[S],
    ) -> Result<()> {
        for address in addresses.iter().map(S::as_ref) {
            let no_wait = if address.contains(':') { "nodad" } else { "" };
            self.ip(&format!("address add {address} dev {interface} {no_wait}"))?;
        }
        gateways
            .iter()
            .map(S::as_ref)
            .try_for_each(|gateway| self.ip(&format!("route add default via {gateway}")).map(drop))
    }
}

/// A command that Ctrl-C does not reach, so that the lab can be taken down in order.
pub(crate) fn command(program: &str) -> Command {
    let mut command = Command::new(program);
    command.process_group(0).stdin(Stdio::null()).env("LC_ALL", "C");
    command
}

pub(crate) fn run(command: &mut Command) -> Result<String> {
    let words: Vec<_> = [command.get_program()]
        .into_iter()
        .chain(command.get_args())
        .map(OsStr::to_string_lossy)
        .collect();
    let line = words.join(" ");
    let remedy = "fix: install iproute2, ethtool and iputils-ping";
    let output = command
        .output()
        .map_err(|error| anyhow::anyhow!("cannot run `{line}`: {error}\n  {remedy}"))?;
    let (stdout, stderr) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    ensure!(output.status.success(), "`{line}` failed:\n{stdout}{}", stderr.trim_end());
    Ok(stdout.into_owned())
}
