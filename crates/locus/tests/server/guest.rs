//! The emulated server: its hardware, its power, and a root shell on its second serial port.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use locus_lab::{Node, Process, wait_for};
use serde_json::{Value, json};
use tempfile::TempDir;

/// Emulation is slow, and more so on a busy machine.
const TIMEOUT: Duration = Duration::from_mins(20);
const MACHINE: &str = "-accel tcg -cpu max,vendor=GenuineIntel,-erms,-la57 -smp 3 -m 3G \
    -machine q35,kernel-irqchip=split -device intel-iommu,intremap=on,caching-mode=on \
    -nodefaults -display none -no-reboot -serial stdio \
    -serial unix:shell.sock,server=on -qmp unix:monitor.sock,server=on,wait=off \
    -drive file=disk,format=raw,if=virtio,cache=unsafe \
    -drive file=packages.tar,format=raw,if=virtio,readonly=on";
/// The last two are what `locus doctor` asks for, which a guest without a boot loader cannot add itself.
const KERNEL_ARGUMENTS: &str = "root=/dev/vda rw console=ttyS0 quiet intel_iommu=on iommu=pt";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Model {
    E1000,
    E1000e,
    /// With two pairs of queues.
    Virtio,
    Vmxnet3,
}

/// A network card. Its cable ends in the TAP interface of the same name.
#[derive(Clone, Copy)]
pub(crate) struct Nic {
    pub(crate) name: &'static str,
    pub(crate) model: Model,
}

impl Nic {
    fn arguments(self, slot: usize) -> String {
        let (device, tap) = match self.model {
            Model::E1000 => ("e1000", ""),
            Model::E1000e => ("e1000e", ""),
            Model::Virtio => {
                ("virtio-net-pci,disable-legacy=on,iommu_platform=on,mq=on,vectors=6", ",queues=2")
            }
            Model::Vmxnet3 => ("vmxnet3", ""),
        };
        let name = self.name;
        format!(
            "-device pcie-root-port,id=slot{slot},chassis={slot} \
            -device {device},id={name},bus=slot{slot},netdev=cable-{name},romfile= \
            -netdev tap,id=cable-{name},ifname={name},script=no,downscript=no{tap}"
        )
    }
}

/// A running guest. The packages `old` and `new` are in folders of those names in `/root`.
pub(crate) struct Guest {
    qemu: Process,
    shell: BufReader<UnixStream>,
    hardware: Hardware,
}

/// What outlives a reboot.
struct Hardware {
    node: Node,
    nics: Vec<Nic>,
    /// Has the kernel.
    root: PathBuf,
    /// Has the disks and QEMU's sockets.
    folder: TempDir,
}

impl Guest {
    /// Boots a copy of the disk in `files`. The NICs' TAP interfaces are in `node`.
    pub(crate) fn boot(node: &Node, files: &Path, nics: &[Nic]) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let mut copy = Command::new("sh");
        copy.args(["-c", r#"cp "$0/disk" . && tar -C "$0/packages" -cf packages.tar old new"#]);
        ensure!(copy.arg(files).current_dir(&folder).status()?.success(), "cannot copy the disk");
        let (node, root) = (node.clone(), files.join("root"));
        let mut guest = Self::power_on(Hardware { node, nics: nics.into(), root, folder })?;
        guest.run("tar -xf /dev/vdb")?;
        Ok(guest)
    }

    fn power_on(hardware: Hardware) -> Result<Self> {
        let Hardware { node, nics, root, folder } = &hardware;
        let mut command = node.command("qemu-system-x86_64");
        command.current_dir(folder).args(MACHINE.split_whitespace());
        command.arg("-kernel").arg(root.join("vmlinuz")).args(["-append", KERNEL_ARGUMENTS]);
        command.arg("-initrd").arg(root.join("initrd.img"));
        for (nic, slot) in nics.iter().zip(1..) {
            command.args(nic.arguments(slot).split_whitespace());
        }
        let qemu = Process::spawn(node, &mut command)?;
        let socket = folder.path().join("shell.sock");
        let shell = wait_for("QEMU to start", || Ok(UnixStream::connect(&socket).ok()))?;
        shell.set_read_timeout(Some(TIMEOUT))?;
        let mut guest = Self { qemu, shell: BufReader::new(shell), hardware };
        guest.answer().context("the guest did not boot")?;
        Ok(guest)
    }

    /// Shuts it down in order, and boots it again.
    pub(crate) fn reboot(mut self) -> Result<Self> {
        self.send("systemctl reboot")?;
        std::io::copy(&mut self.shell, &mut std::io::sink()).context("it did not shut down")?;
        self.qemu.wait()?;
        Self::power_on(self.hardware)
    }

    /// The PCI address of a NIC. Each has a bus of its own.
    pub(crate) fn address(&self, nic: &str) -> String {
        let slot = self.hardware.nics.iter().position(|it| it.name == nic);
        format!("0000:{:02x}:00.0", slot.expect("the guest has that NIC") + 1)
    }

    /// Runs shell commands up to the first that fails. Returns the exit status and the output.
    pub(crate) fn attempt(&mut self, commands: &str) -> Result<(u8, String)> {
        self.send(commands)?;
        self.answer().with_context(|| format!("`{commands}` did not end"))
    }

    /// The output of commands that must succeed.
    pub(crate) fn run(&mut self, commands: &str) -> Result<String> {
        match self.attempt(commands)? {
            (0, output) => Ok(output),
            (status, output) => bail!("`{commands}` ended with {status}:\n{output}"),
        }
    }

    /// What the router has logged since it was last started.
    pub(crate) fn log(&mut self) -> Result<String> {
        let start = "$(systemctl show --value -p InvocationID locus)";
        self.run(&format!("journalctl --sync; journalctl -o cat _SYSTEMD_INVOCATION_ID={start}"))
    }

    pub(crate) fn await_log(&mut self, words: &str) -> Result<()> {
        wait_for(&format!("`{words}` in the log"), || Ok(self.log()?.contains(words).then_some(())))
    }

    /// The rows of `locus show TABLE`.
    pub(crate) fn show(&mut self, table: &str) -> Result<Vec<Value>> {
        Ok(serde_json::from_str(&self.run(&format!("locus show {table} --json"))?)?)
    }

    /// Waits until the row of this name has this value in a column, and returns the row.
    pub(crate) fn await_cell(
        &mut self,
        (table, name, column): (&str, &str, &str),
        value: impl Into<Value>,
    ) -> Result<Value> {
        let (value, mut rows) = (value.into(), Vec::new());
        let row = wait_for(&format!("{column} of {name} to be {value}"), || {
            rows = self.show(table)?;
            Ok(rows.iter().find(|row| row["name"] == name && row[column] == value).cloned())
        });
        row.with_context(|| format!("{:#}", Value::from(rows)))
    }

    /// Pulls a NIC's cable, or puts it back, as the NIC sees it.
    pub(crate) fn set_link(&self, nic: &str, is_up: bool) -> Result<()> {
        self.monitor("set_link", &json!({"name": nic, "up": is_up}))
    }

    /// Asks the guest to give up a NIC, as the button at a hot-plug slot does.
    pub(crate) fn unplug(&self, nic: &str) -> Result<()> {
        self.monitor("device_del", &json!({"id": nic}))
    }

    fn monitor(&self, command: &str, arguments: &Value) -> Result<()> {
        let mut socket = UnixStream::connect(self.hardware.folder.path().join("monitor.sock"))?;
        socket.set_read_timeout(Some(TIMEOUT))?;
        let request = json!({"execute": command, "arguments": arguments, "id": 1});
        writeln!(socket, "{}\n{request}", json!({"execute": "qmp_capabilities"}))?;
        for line in BufReader::new(socket).lines() {
            let message: Value = line?.parse()?;
            if message["id"] == 1 {
                ensure!(message.get("return").is_some(), "{request}: {message}");
                return Ok(());
            }
        }
        bail!("QEMU has ended")
    }

    /// `shell.service` is the other end.
    fn send(&mut self, commands: &str) -> Result<()> {
        Ok(write!(self.shell.get_mut(), "{commands}\n\0")?)
    }

    fn answer(&mut self) -> Result<(u8, String)> {
        let mut output = String::new();
        for line in self.shell.by_ref().split(b'\n') {
            let line = line.with_context(|| output.clone())?;
            let line = String::from_utf8_lossy(&line);
            match line.strip_prefix("@@ ") {
                Some(status) => return Ok((status.parse()?, output.trim().into())),
                None => output.extend([&line, "\n"]),
            }
        }
        bail!("QEMU has ended:\n{output}")
    }
}
