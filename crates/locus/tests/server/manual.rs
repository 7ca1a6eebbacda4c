//! `docs/deployment.md`, typed into the guest as its reader would.

use anyhow::{Context, Result, bail, ensure};
use locus_lab::wait_for;

use crate::guest::Guest;

const PAGE: &str = include_str!("../../../../docs/deployment.md");
pub(crate) const FILE: &str = "/etc/locus/locus.yaml";
pub(crate) const DOCTOR: &str = "locus doctor --config /etc/locus/locus.yaml";

/// Runs the `sh` blocks under a heading, line by line, in the folder of the package `old` or `new`.
pub(crate) fn follow(guest: &mut Guest, heading: &str, package: &str) -> Result<()> {
    let mut sections = PAGE.split("\n## ");
    let section = sections.find(|it| it.starts_with(heading)).context("no such section")?;
    let blocks = section.split("```").filter_map(|block| block.strip_prefix("sh\n"));
    // The package was built on another machine.
    let lines =
        Vec::from_iter(blocks.flat_map(str::lines).filter(|it| !it.starts_with("scripts/")));
    ensure!(!lines.is_empty(), "there are no commands under {heading}");
    lines.iter().try_for_each(|line| guest.run(&format!("cd {package}\n{line}")).map(drop))
}

/// Takes an empty guest to a router that has registered. `fill_in` gets the example with the devices `SITE` and
/// `CORE`, and without its static mappings.
pub(crate) fn deploy(
    guest: &mut Guest,
    package: &str,
    fill_in: impl FnOnce(String) -> String,
) -> Result<()> {
    follow(guest, "1. Install", package)?;
    follow(guest, "2. Configure", package)?;
    edit(guest, |example| {
        let (example, _) = example.split_once("# Static entries").unwrap_or_default();
        fill_in(example.replace("0000:3b:00.0", "SITE").replace("0000:3b:00.1", "CORE"))
    })?;
    apply_fixes(guest)?;
    follow(guest, "3. Prepare", package)?;
    follow(guest, "4. Start", package)?;
    await_registration(guest)
}

pub(crate) fn edit(guest: &mut Guest, change: impl FnOnce(String) -> String) -> Result<()> {
    let text = change(guest.run(&format!("cat {FILE}"))?);
    guest.run(&format!("cat >{FILE} <<'END'\n{text}\nEND")).map(drop)
}

/// Runs the fix of each error that `locus doctor` finds, until it finds none. Returns those fixes.
pub(crate) fn apply_fixes(guest: &mut Guest) -> Result<Vec<String>> {
    let mut applied = Vec::new();
    while let (1.., report) = guest.attempt(DOCTOR)? {
        let errors =
            report.lines().zip(report.lines().skip(1)).filter(|it| it.0.starts_with("error"));
        let fixes = errors.filter_map(|(_, next)| next.trim().strip_prefix("fix: "));
        let fixes = Vec::from_iter(fixes.map(str::to_owned).filter(|fix| !applied.contains(fix)));
        if fixes.is_empty() {
            bail!("the doctor's fixes do not satisfy it:\n{report}");
        }
        guest.run(&fixes.join("\n"))?;
        applied.extend(fixes);
    }
    Ok(applied)
}

pub(crate) fn await_registration(guest: &mut Guest) -> Result<()> {
    guest.run("systemctl is-system-running --wait || true; systemctl is-active locus")?;
    wait_for("the site to be registered", || {
        let rows = guest.show("registrations")?;
        Ok(rows.iter().any(|row| row["registered"] == 2).then_some(()))
    })
}

/// Adds the end of the router's log to a failure.
pub(crate) fn with_log(
    guest: &mut Guest,
    steps: impl FnOnce(&mut Guest) -> Result<()>,
) -> Result<()> {
    steps(guest).map_err(|error| {
        let log = guest.run("journalctl -n 40 -u locus; locus show devices || true");
        anyhow::anyhow!("{error:#}\n--- guest ---\n{}", log.unwrap_or_default())
    })
}
