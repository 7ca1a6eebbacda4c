//! The findings on made-up servers with a NIC.

use std::os::unix::fs::symlink;

use super::*;

const NIC: &str = "sys/bus/pci/devices/0000:3b:00.0";
const NODE: &str = "sys/devices/system/node/node1";

/// What is amiss on a server that is fit but for these files, with each fix. `->` starts a link, and
/// nothing at all removes the file. `WORKER` stands for the worker's core.
fn complaints(changes: &[(&str, &str)]) -> Vec<String> {
    let bond = "bond: {mode: lacp, members: [net_other0, '3b:00.0']}";
    let [alone, as_member] =
        ["device: '3b:00.0'", bond].map(|device| complaints_about(device, changes));
    assert_eq!(alone.len(), as_member.len(), "a member of a bond gets the same checks");
    alone
}

fn complaints_about(device: &str, changes: &[(&str, &str)]) -> Vec<String> {
    let [control, worker, ..] = locus_lab::usable_cores().unwrap()[..] else {
        panic!("this needs two cores")
    };
    let fit = [
        ("sys/devices/system/cpu/isolated", "WORKER"),
        ("NODE/cpulist", "0-1023"),
        ("NODE/hugepages/hugepages-2048kB/free_hugepages", "512"),
        ("NIC/numa_node", "1"),
        ("NIC/vendor", "0x8086"),
        ("NIC/device", "0x1592"),
        ("DRIVERS/librte_net_ice.so.23", "x"),
        ("DRIVERS/librte_mempool_ring.so.23", "x"),
        ("lib/firmware/intel/ice/ddp/ice.pkg", "x"),
        ("NIC/driver", "->vfio-pci"),
        ("NIC/iommu_group", "->/7"),
        ("proc/self/status", "CapEff:\t0000000000004000"),
    ];
    let root = tempfile::tempdir().unwrap();
    for (file, text) in std::collections::BTreeMap::from_iter(fit.iter().chain(changes).copied()) {
        let file = file.replace("DRIVERS", dpdk::driver_folder().trim_start_matches('/'));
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
          interfaces: [{{name: core, side: core, {device}, addresses: 192.0.2.1/24}}]}}"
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
fn the_hugepages_of_the_running_router_count_as_free_and_those_of_others_do_not() {
    let with_process = |open_file| {
        complaints(&[
            ("NODE/hugepages/hugepages-2048kB/free_hugepages", "1"),
            ("var/lib/locus/router.lock", "x"),
            ("proc/77/status", "HugetlbPages:\t  524288 kB"),
            (
                "proc/77/numa_maps",
                "100200000 prefer:1 file=/x huge dirty=256 N1=256 kernelpagesize_kB=2048",
            ),
            ("proc/77/fd/3", open_file),
        ])
    };
    assert_eq!(with_process("->var/lib/locus/router.lock"), [""; 0]);
    assert_eq!(with_process("->var/lib/other/router.lock").len(), 1);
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
        (&[("DRIVERS/librte_net_ice.so.23", "")], "Fatal(\"apt install librte-net-ice2"),
        (&[("NIC/device", "0x10d3")], "Fatal(\"apt install librte-net-e1000-2"),
        (&[("NIC/device", "0x1889")], "Fatal(\"apt install librte-net-iavf2"),
        (&[("NIC/vendor", "0x1d0f")], "Fatal(\"apt install librte-net-ena2"),
        (&[("NIC/vendor", "0x1234")], "Slow(\"find it with apt search"),
        (&[("lib/firmware/intel/ice/ddp/ice.pkg", "")], "ice.pkg Fatal(\"apt install firmware"),
        (&[("lib/firmware/intel/ice/ddp/ice.pkg", "->gone")], "ice.pkg Fatal("),
    ] {
        let complaints = complaints(changes);
        assert!(
            matches!(&complaints[..], [only] if only.contains(words)),
            "{words}: {complaints:#?}"
        );
    }
}
