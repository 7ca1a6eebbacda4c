//! The findings on made-up servers with a NIC.

use std::os::unix::fs::symlink;

use super::*;

const NIC: &str = "sys/bus/pci/devices/0000:3b:00.0";
const NODE: &str = "sys/devices/system/node/node1";

/// What is amiss on a server that is fit but for these files, with each fix. `->` starts a link, and
/// nothing at all removes the file. `WORKER` stands for the worker's core.
fn complaints(changes: &[(&str, &str)]) -> Vec<String> {
    let [control, worker, ..] = locus_lab::usable_cores().unwrap()[..] else {
        panic!("this needs two cores")
    };
    let fit = [
        ("sys/devices/system/cpu/isolated", "WORKER"),
        ("NODE/cpulist", "0-1023"),
        ("NODE/hugepages/hugepages-2048kB/free_hugepages", "512"),
        ("NIC/numa_node", "1"),
        ("NIC/driver", "->vfio-pci"),
        ("NIC/iommu_group", "->/7"),
        ("proc/self/status", "CapEff:\t0000000000004000"),
    ];
    let root = tempfile::tempdir().unwrap();
    for (file, text) in std::collections::BTreeMap::from_iter(fit.iter().chain(changes).copied()) {
        let file = root.path().join(file.replace("NIC", NIC).replace("NODE", NODE));
        fs::create_dir_all(file.parent().unwrap()).unwrap();
        match text.strip_prefix("->") {
            Some(target) => symlink(format!("{}/{target}", root.path().display()), file).unwrap(),
            None if text.is_empty() => {}
            None => fs::write(file, text.replace("WORKER", &worker.to_string())).unwrap(),
        }
    }
    let yaml = format!(
        "{{roles: rtr, dpdk: {{control_core: {control}, worker_cores: [{worker}]}},
          interfaces: [{{name: core, side: core, device: '3b:00.0', addresses: 192.0.2.1/24}}]}}"
    );
    let config = Config::parse(&yaml, "test.yaml".as_ref()).unwrap().config;
    let findings = Machine(root.path().into()).examine(&config);
    findings
        .iter()
        .filter(|it| it.verdict != Verdict::Fine)
        .map(|it| format!("{} {:?}", it.fact, it.verdict))
        .collect()
}

#[test]
fn a_fit_server_gets_no_complaint() {
    assert_eq!(complaints(&[]), [""; 0]);
}

#[test]
fn each_fault_is_found_alone_and_gets_the_command_that_mends_it() {
    let neighbor =
        [("7/devices/0000:3b:00.1", "x"), ("sys/bus/pci/devices/0000:3b:00.1/driver", "->ice")];
    let few = [
        ("NODE/hugepages/hugepages-2048kB/free_hugepages", "1"),
        ("NODE/hugepages/hugepages-2048kB/nr_hugepages", "1000"),
    ];
    for (changes, words) in [
        (
            &[("NIC/driver", "->ice")][..],
            "bound to ice Fatal(\"driverctl set-override 0000:3b:00.0 vfio-pci",
        ),
        (&[("NIC/iommu_group", "")], "intel_iommu=on iommu=pt"),
        (&[("NIC/iommu_group", ""), ("proc/cpuinfo", "AuthenticAMD")], "AMD-Vi"),
        (&neighbor, "set-override 0000:3b:00.1"),
        (&[("sys/devices/system/cpu/isolated", "")], "isolcpus="),
        (&[("NODE/cpulist", "1000-1003")], "Slow(\"set `dpdk.worker_cores` from 1000-1003"),
        (&few, "node 1, and 2 MiB are free Fatal(\"echo 10"),
        (&[("proc/self/status", "CapEff:\t0")], "CAP_IPC_LOCK"),
    ] {
        let complaints = complaints(changes);
        assert!(
            matches!(&complaints[..], [only] if only.contains(words)),
            "{words}: {complaints:#?}"
        );
    }
}
