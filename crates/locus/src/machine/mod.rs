//! Whether a machine suits a configuration. `locus doctor` prints every finding, and `locus run` stops
//! at the first that is fatal, with a plainer message than DPDK would give.

mod cores;
mod devices;
mod drivers;
mod hugepages;
mod privileges;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use locus_config::Config;

/// One thing that is true of the machine.
#[derive(Debug)]
pub(crate) struct Finding {
    pub(crate) fact: String,
    pub(crate) verdict: Verdict,
}

/// What a finding means for the router, with the command that mends it.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Fine,
    Slow(String),
    Fatal(String),
}

impl Finding {
    fn fine(fact: impl Into<String>) -> Self {
        Self { fact: fact.into(), verdict: Verdict::Fine }
    }

    fn slow(fact: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { fact: fact.into(), verdict: Verdict::Slow(fix.into()) }
    }

    fn fatal(fact: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { fact: fact.into(), verdict: Verdict::Fatal(fix.into()) }
    }
}

/// A machine, as the kernel's files under this root describe it. Nothing here writes to them.
pub(crate) struct Machine(PathBuf);

impl Machine {
    pub(crate) fn this() -> Self {
        Self("/".into())
    }

    pub(crate) fn examine(&self, config: &Config) -> Vec<Finding> {
        let mut findings = self.preconditions(config, self.running_router(config).as_deref());
        findings.extend(self.drivers(config));
        findings
    }

    /// Leaves out the drivers. Which one a device needs is judged from a list, and DPDK knows better.
    fn preconditions(&self, config: &Config, running_router: Option<&str>) -> Vec<Finding> {
        let parts = [
            self.cores(config),
            self.devices(config),
            self.privileges(config),
            self.hugepages(config, running_router),
        ];
        parts.into_iter().flatten().collect()
    }

    pub(crate) fn require(&self, config: &Config) -> Result<()> {
        for Finding { fact, verdict } in self.preconditions(config, None) {
            if let Verdict::Fatal(fix) = verdict {
                bail!("{fact}\n  fix: {fix}");
            }
        }
        Ok(())
    }

    /// A file's text, which is empty if there is no such file.
    fn read(&self, file: impl AsRef<Path>) -> String {
        fs::read_to_string(self.0.join(file)).unwrap_or_default().trim().into()
    }

    /// The names in a folder.
    fn list(&self, folder: impl AsRef<Path>) -> Vec<String> {
        let entries = fs::read_dir(self.0.join(folder)).into_iter().flatten().flatten();
        entries.map(|entry| entry.file_name().to_string_lossy().into()).collect()
    }

    /// The last part of what a link points to.
    fn link(&self, link: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_link(self.0.join(link)).ok()?.file_name()?.to_string_lossy().into())
    }
}

/// The command that adds arguments to the kernel's.
fn at_boot(name: &str, arguments: &str) -> String {
    format!(
        "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {arguments}\"' > /etc/default/grub.d/locus-{name}.cfg && update-grub && reboot"
    )
}

#[cfg(test)]
mod tests;
