//! The Debian package on a server that QEMU emulates. `scripts/test-server` makes its disk and runs these.

mod bonds;
mod drivers;
mod guest;
mod manual;
mod network;
mod package;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use libtest_mimic::{Arguments, Trial};
use locus_lab::Lab;

use crate::guest::Model;

/// Names the folder that has the guest's files, its disk and the packages.
const VARIABLE: &str = "LOCUS_SERVER";

type Test = fn(&Lab, &Path) -> Result<()>;

const TESTS: [(&str, Test); 8] = [
    ("driver_e1000_82540", |lab, files| drivers::run(lab, files, Model::E1000)),
    ("driver_e1000e", |lab, files| drivers::run(lab, files, Model::E1000e)),
    ("driver_virtio", |lab, files| drivers::run(lab, files, Model::Virtio)),
    ("driver_vmxnet3", |lab, files| drivers::run(lab, files, Model::Vmxnet3)),
    ("bond_lacp", bonds::lacp),
    ("bond_active_backup", bonds::active_backup),
    ("package_upgrade", package::upgrade),
    ("package_map_server_and_removal", package::map_server_and_removal),
];

fn main() -> ExitCode {
    let files = std::env::var_os(VARIABLE).map(PathBuf::from);
    let note = if files.is_none() { "skipped: scripts/test-server runs it" } else { "" };
    let trial = |(index, (name, test)): (usize, (&str, Test))| {
        let (folder, lab) = (files.clone(), format!("server{}-{index}", std::process::id()));
        let run = move || {
            let lab = Lab::new(&lab)?;
            test(&lab, &folder.unwrap_or_default())
                .map_err(|error| format!("{error:#}\n{}", lab.log_tails()).into())
        };
        Trial::test(name, run).with_ignored_flag(files.is_none()).with_kind(note)
    };
    // One guest keeps three cores busy.
    let mut arguments = Arguments::from_args();
    arguments.test_threads.get_or_insert(1);
    libtest_mimic::run(&arguments, TESTS.into_iter().enumerate().map(trial).collect()).exit_code()
}
