//! The package, and what systemd and an operator need of the program on a new server.

use std::collections::BTreeSet;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use locus_lab::Process;
use serde_json::Value;

use crate::support::{Sites, dpdk, examples, lab, lab_name, locus, printed};

fn run(command: &mut Command) -> Result<String> {
    let output = command.output()?;
    ensure!(output.status.success(), "{command:?}: {}", printed(&output));
    Ok(String::from_utf8(output.stdout)?)
}

#[test]
fn the_package_has_all_its_parts_and_its_demo_runs_outside_the_checkout() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let root = folder.path().join("root");
    let package =
        run(Command::new(examples().join("../scripts/package")).arg(folder.path()).arg(locus()))?;
    run(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(&root))?;
    for part in [
        "man/man1/locus.1.gz",
        "man/man1/locus-map-cache-load.1.gz",
        "bash-completion/completions/locus",
        "zsh/vendor-completions/_locus",
        "doc/locus/configs/xtr.yaml",
        "doc/locus/configs/grafana/locus.json",
        "doc/locus/docs/deployment.md",
    ] {
        assert!(
            fs::metadata(root.join("usr/share").join(part)).is_ok_and(|it| it.len() > 100),
            "{part}"
        );
    }
    let depends = run(Command::new("dpkg-deb").args(["--field", package.trim(), "Depends"]))?;
    assert!(
        ["librte-eal", "librte-mempool-ring", "librte-net-af-packet"]
            .iter()
            .all(|it| depends.contains(it))
    );

    let drivers = run(Command::new("dpkg-deb").args(["--field", package.trim(), "Recommends"]))?;
    for driver in ["e1000", "i40e", "iavf", "ice", "idpf", "igc", "virtio", "vmxnet3"] {
        assert!(drivers.contains(&format!("librte-net-{driver}")), "{drivers}");
    }

    // The licence is not the package's to choose.
    let mut lintian = Command::new("lintian");
    lintian.args(["--fail-on=error,warning", "--suppress-tags=no-copyright-file", package.trim()]);
    run(&mut lintian)?;

    let program = root.join("usr/bin/locus");
    for name in ["locus.service", "locus-map-server.service"] {
        let unit = folder.path().join(name);
        let text = fs::read_to_string(root.join("lib/systemd/system").join(name))?;
        fs::write(&unit, text.replace("/usr/bin/locus", &program.to_string_lossy()))?;
        let output =
            Command::new("systemd-analyze").args(["verify", "--man=no"]).arg(&unit).output()?;
        assert!(
            output.status.success() && !printed(&output).contains(name),
            "{}",
            printed(&output)
        );
    }
    let demo = run(Command::new(program).current_dir(Path::new("/")).args([
        "demo",
        "--name",
        &lab_name(),
    ]))?;
    assert!(demo.contains("Every router stopped cleanly"));
    Ok(())
}

/// With a second, `cargo install --git` would ask which. It looks in all folders but hidden ones, whether
/// they are in the workspace or not.
#[test]
fn cargo_install_finds_one_program_in_the_repository() -> Result<()> {
    let root = examples().join("..");
    let search = "-mindepth 1 -name .* -prune -o -name target -prune -o -name Cargo.toml -print";
    let manifests = run(Command::new("find").args(search.split(' ')).current_dir(&root))?;
    let mut programs = BTreeSet::new();
    for manifest in manifests.lines() {
        let mut command = Command::new(env!("CARGO"));
        command.args(["metadata", "--no-deps", "--offline", "--format-version=1"]);
        let text = run(command.args(["--manifest-path", manifest]).current_dir(&root))?;
        let metadata: Value = serde_json::from_str(&text)?;
        let packages = metadata["packages"].as_array().unwrap().iter();
        let targets = packages.flat_map(|package| package["targets"].as_array().unwrap());
        let targets = targets.filter(|it| it["kind"][0] == "bin" || it["kind"][0] == "example");
        programs.extend(targets.map(|target| target["name"].as_str().unwrap().to_owned()));
    }
    assert_eq!(Vec::from_iter(programs), ["locus"]);
    Ok(())
}

#[test]
fn systemd_hears_of_readiness_life_and_the_end() -> Result<()> {
    let lab = lab()?;
    let node = &Sites::new(&lab)?.xtrs[0];
    let systemd = UnixDatagram::bind(node.folder.join("notify"))?;
    systemd.set_read_timeout(Some(Duration::from_mins(1)))?;
    let mut news = std::iter::from_fn(|| {
        let mut bytes = [0; 64];
        // A wait with a timeout is not resumed after a signal, such as that of another test's child.
        let len = std::iter::repeat_with(|| systemd.recv(&mut bytes))
            .find(|it| !it.as_ref().is_err_and(|error| error.kind() == ErrorKind::Interrupted))?
            .ok()?;
        Some(String::from_utf8_lossy(&bytes[..len]).trim().to_owned())
    });
    fs::write(
        node.folder.join("a.yaml"),
        dpdk(1) + &Sites::config(1) + "control_socket: a.sock\nstate_dir: state",
    )?;
    let mut command = node.command("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" run --config a.yaml"])
        .arg(locus())
        .current_dir(&node.folder);
    command.env("NOTIFY_SOCKET", node.folder.join("notify")).env("WATCHDOG_USEC", "10000000");
    let router = Process::spawn(node, &mut command)?;
    assert_eq!((news.next().as_deref(), router.health()?), (Some("READY=1"), 200));
    assert_eq!(Vec::from_iter(news.by_ref().take(2)), ["WATCHDOG=1"; 2]);
    router.signal(nix::sys::signal::Signal::SIGTERM)?;
    assert!(news.any(|message| message == "STOPPING=1"));
    Ok(())
}

#[test]
fn doctor_says_what_is_amiss_and_changes_nothing() -> Result<()> {
    let lab = lab()?;
    let node = &Sites::new(&lab)?.xtrs[0];
    let doctor = |config: String| {
        fs::write(node.folder.join("a.yaml"), config + "state_dir: state")?;
        let output = node
            .command(locus())
            .args(["doctor", "-c", "a.yaml"])
            .current_dir(&node.folder)
            .output()?;
        anyhow::Ok((output.status.code(), printed(&output)))
    };
    let (status, text) = doctor(dpdk(1) + &Sites::config(1))?;
    assert!(
        status == Some(0) && text.contains("ok       net_af_packet0 has its interface site"),
        "{text}"
    );
    let greedy = dpdk(1).replace("false", "true, mbufs: 16777215");
    let (status, text) =
        doctor(greedy + &Sites::config(1).replace("net_af_packet0,iface=site", "ff:1f.7"))?;
    assert_eq!(status, Some(1));
    assert!(
        text.contains("error    there is no PCI device")
            && text.contains("fix: sysctl vm.nr_hugepages="),
        "{text}"
    );
    assert_eq!(fs::read_dir(&node.folder)?.count(), 1);
    Ok(())
}
