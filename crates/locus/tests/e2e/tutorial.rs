//! `docs/tutorial.md`, typed into a shell as its reader would.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use locus_lab::wait_for;
use tempfile::TempDir;

use crate::support::{dpdk, locus};

const PAGE: &str = include_str!("../../../../docs/tutorial.md");
/// The page's choice of cores, which a test may not be allowed to run on.
const DPDK_SECTION: &str = "dpdk: {control_core: 0, worker_cores: [1], hugepages: false}\n";
/// These change nothing, and the page has its reader repeat them if they come too early.
const QUERIES: [&str; 3] = ["locus show", "locus explain", "locus lig"];
/// The ends of the names of columns whose values differ from run to run.
const VARYING_COLUMNS: [&str; 5] = ["_SECONDS", "_MS", "_PACKETS", "_BYTES", "MAC"];

/// Commands, and what the page shows as their output.
#[derive(Default)]
struct Step {
    commands: String,
    output: String,
}

/// An `sh` block is one step that prints nothing. In a `console` block each `$` starts a step.
fn steps(page: &str) -> Vec<Step> {
    let mut steps = Vec::new();
    for block in page.split("```").skip(1).step_by(2) {
        if let Some(commands) = block.strip_prefix("sh\n") {
            steps.push(Step { commands: commands.into(), ..Step::default() });
        } else if let Some(session) = block.strip_prefix("console") {
            steps.extend(session.split("\n$ ").skip(1).map(|step| {
                let (commands, output) = step.split_once('\n').unwrap_or((step, ""));
                Step { commands: commands.into(), output: output.into() }
            }));
        }
    }
    steps
}

/// The words of each line, without times and counters.
fn stable_words(output: &str) -> Vec<Vec<&str>> {
    let header = Vec::from_iter(output.lines().next().unwrap_or_default().split_whitespace());
    let varies = |column: &&str| VARYING_COLUMNS.iter().any(|end| column.ends_with(end));
    let mut lines = Vec::new();
    for line in output.trim_end().lines() {
        let words = Vec::from_iter(line.split_whitespace());
        let is_stable = |&at: &usize| {
            let is_time = words[at].ends_with("ms") || words.get(at + 1) == Some(&"ms");
            !is_time && !header.get(at).is_some_and(varies)
        };
        lines.push((0..words.len()).filter(is_stable).map(|at| words[at]).collect());
    }
    lines
}

/// A root shell with its own network, processes and `/run`, so the page's names for namespaces clash
/// with nobody's. All that it has started ends with it.
struct Shell {
    child: Child,
    /// Stands for the repository.
    folder: TempDir,
    steps_run: usize,
}

impl Shell {
    fn start() -> Result<Self> {
        let folder = tempfile::tempdir()?;
        let release = folder.path().join("target/release");
        fs::create_dir_all(&release)?;
        symlink(locus(), release.join("locus"))?;
        let child = Command::new("unshare")
            .args(["--net", "--pid", "--mount-proc", "--kill-child", "bash", "--norc"])
            .current_dir(&folder)
            .env("TMPDIR", folder.path())
            .env("LC_ALL", "C")
            .stdin(Stdio::piped())
            .spawn()?;
        let mut shell = Self { child, folder, steps_run: 0 };
        let (succeeded, output) = shell.run("mount -t tmpfs tmpfs /run")?;
        ensure!(succeeded, "{output}");
        Ok(shell)
    }

    /// Whether the last of the commands succeeded, and what all of them printed.
    fn run(&mut self, commands: &str) -> Result<(bool, String)> {
        self.steps_run += 1;
        let [output, status] = ["output", "status"]
            .map(|name| self.folder.path().join(format!("{name}-{}", self.steps_run)));
        let input = self.child.stdin.as_mut().expect("it is piped");
        writeln!(input, "{{ {commands}\n}} < /dev/null &> {output:?}; echo $? > {status:?}")?;
        let status = wait_for(commands, || {
            ensure!(self.child.try_wait()?.is_none(), "the shell has exited");
            Ok(fs::read_to_string(&status).ok().filter(|status| status.ends_with('\n')))
        })?;
        Ok((status == "0\n", fs::read_to_string(output)?))
    }

    /// Fails unless the step succeeds and prints what the page shows.
    fn follow(&mut self, Step { commands, output }: &Step) -> Result<()> {
        let may_repeat = QUERIES.iter().any(|query| commands.contains(query));
        let mut printed = String::new();
        let result = wait_for("the page's output", || {
            let succeeded;
            (succeeded, printed) = self.run(commands)?;
            let is_as_shown = succeeded && stable_words(&printed) == stable_words(output);
            ensure!(is_as_shown || may_repeat, "the step failed, or printed something else");
            Ok(is_as_shown.then_some(()))
        });
        result.with_context(|| {
            let logs = self.run("tail *.log").unwrap_or_default().1;
            format!("$ {commands}\n{printed}\nThe page has:\n{output}\n{logs}")
        })
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn the_tutorials_commands_print_what_it_shows_and_leave_nothing() -> Result<()> {
    let steps = steps(&PAGE.replace(DPDK_SECTION, &dpdk(1)));
    assert!(steps.iter().any(|step| step.output.contains("0% packet loss")));
    let mut shell = Shell::start()?;
    steps.iter().try_for_each(|step| shell.follow(step))?;
    assert_eq!(shell.run("ip netns list; jobs -r")?, (true, String::new()));
    Ok(())
}
