//! `locus demo`.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::Result;
use locus_lab::{Lab, wait_for};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::{lab_name, locus, printed};

/// Removes the lab even if the test fails.
struct Demo(String);

impl Demo {
    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(locus());
        command.args(["demo", "--name", &self.0]).args(arguments);
        command
    }

    /// The namespaces and the running programs that carry the lab's name.
    fn remains(&self) -> (usize, usize) {
        let entries = |folder| fs::read_dir(folder).into_iter().flatten().flatten();
        let namespaces = entries("/run/netns").filter(|entry| {
            entry.file_name().to_string_lossy().starts_with(&format!("{}-", self.0))
        });
        let command_lines = entries("/proc")
            .filter_map(|entry| fs::read_to_string(entry.path().join("cmdline")).ok());
        (
            namespaces.count(),
            command_lines
                .filter(|line| {
                    line.contains("\0--config\0") && line.contains(&format!("/{}/", self.0))
                })
                .count(),
        )
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        let _ = Lab::remove(&self.0);
    }
}

#[test]
fn the_demo_shows_traffic_and_counters_and_leaves_nothing() -> Result<()> {
    let demo = Demo(lab_name());
    let output = demo.command(&[]).output()?;
    let printed = printed(&output);
    assert!(output.status.success(), "{printed}");
    for expected in [
        "from 10.2.0.2: icmp_seq=1 ttl=60",
        "from fd00:2::2: icmp_seq=1 ttl=60",
        "SHA-256",
        "xtr-a has version 70 after",
        "packets arrived",
        "2001:db8::12 > 192.0.2.22 (1/100)",
        "\nrtr-2 ",
    ] {
        assert!(printed.contains(expected), "no {expected:?} in {printed}");
    }
    assert_eq!(demo.remains(), (0, 0));
    Ok(())
}

#[test]
fn ctrl_c_removes_the_lab() -> Result<()> {
    let demo = Demo(lab_name());
    let child = demo.command(&[]).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    wait_for("a router to start", || Ok((demo.remains().1 > 0).then_some(())))?;
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT)?;
    assert!(printed(&child.wait_with_output()?).contains("interrupted"));
    assert_eq!(demo.remains(), (0, 0));
    Ok(())
}

#[test]
fn a_kept_lab_works_until_it_is_removed() -> Result<()> {
    let demo = Demo(lab_name());
    let printed_by = |arguments| demo.command(arguments).output().map(|output| printed(&output));
    let kept = printed_by(&["--keep"])?;
    assert!(printed_by(&[])?.contains("already up"));
    assert_eq!(demo.remains(), (8, 5));

    let suggestion =
        kept.lines().find(|line| line.contains("netns exec") && line.contains("ping")).unwrap();
    assert!(
        Command::new("sh").args(["-c", &format!("{suggestion} -c 1")]).output()?.status.success()
    );
    assert!(printed_by(&["--remove"])?.contains("removed"));
    assert_eq!(demo.remains(), (0, 0));
    Ok(())
}
