//! `locus doctor`.

use std::io::Write;
use std::path::Path;

use anyhow::{Result, ensure};
use locus_config::Config;

use crate::machine::{Machine, Verdict};

pub(super) fn run(file: &Path, out: &mut impl Write) -> Result<()> {
    let findings = Machine::this().examine(&Config::load(file)?.config);
    for finding in &findings {
        let (label, fix) = match &finding.verdict {
            Verdict::Fine => ("ok", None),
            Verdict::Slow(fix) => ("warning", Some(fix)),
            Verdict::Fatal(fix) => ("error", Some(fix)),
        };
        writeln!(out, "{label:<8} {}", finding.fact)?;
        fix.into_iter().try_for_each(|fix| writeln!(out, "         fix: {fix}"))?;
    }
    let errors = findings.iter().filter(|it| matches!(it.verdict, Verdict::Fatal(_))).count();
    ensure!(errors == 0, "the router would not start; fix each error above");
    Ok(writeln!(out, "The router can start.")?)
}
