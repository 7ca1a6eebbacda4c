//! Finds libdpdk, compiles the shim and generates the bindings.

use std::path::PathBuf;
use std::process::{Command, exit};
use std::{env, panic};

const OLDEST_DPDK: &str = "22.11";

fn main() {
    println!("cargo::rerun-if-changed=src/shim.h");
    println!("cargo::rerun-if-changed=src/shim.c");
    // A test runs this program again, with the library hidden.
    println!(
        "cargo::rustc-env=BUILD_SCRIPT={}",
        env::current_exe().expect("it is running").display()
    );
    if let Err(error) = pkg_config::Config::new().atleast_version(OLDEST_DPDK).probe("libdpdk") {
        eprintln!("{error}");
        missing(&format!("DPDK {OLDEST_DPDK} or later"), "libdpdk-dev pkg-config", "dpdk-devel");
    }
    let flags = compiler_flags();
    cc::Build::new()
        .file("src/shim.c")
        .flags(&flags)
        .define("_GNU_SOURCE", None)
        .opt_level(3)
        .warnings(false)
        .compile("dpdk_shim");

    let builder = bindgen::builder()
        .header("src/shim.h")
        .clang_args(&flags)
        .allowlist_item("(shim|SHIM)_.*")
        .allowlist_function(
            "rte_(eal_(init|cleanup)|dev_probe|thread_(un)?register|strerror|version|get_tsc_hz)",
        )
        .allowlist_function("rte_(pktmbuf_pool_create|mempool_(free|in_use_count))")
        .allowlist_function(
            "rte_eth_dev_(configure|start|stop|close|info_get|socket_id|[sg]et_mtu)",
        )
        .allowlist_function(
            "rte_eth_dev_(get_port_by_name|adjust_nb_rx_tx_desc|default_mac_addr_set|vlan_filter)",
        )
        .allowlist_function(
            "rte_eth_([rt]x_queue_setup|macaddr_get|stats_get|iterator_(init|next|cleanup))",
        )
        .allowlist_function(
            "rte_eth_(promiscuous_enable|allmulticast_(en|dis)able|dev_set_mc_addr_list)",
        )
        .allowlist_function("rte_(dev_(remove|event_callback_register)|eth_dev_callback_register)")
        .allowlist_function("rte_eth_(xstats_get(_names)?|dev_(fw_version_get|conf_get))")
        .allowlist_function("rte_eth_dev_([rt]x_offload_name|get_name_by_port)")
        .allowlist_function("rte_timer_(subsystem_init|manage|init|reset)")
        .blocklist_type("rte_mbuf|rte_mempool")
        .derive_default(true)
        .generate_comments(false)
        .prepend_enum_name(false);
    // bindgen panics if it finds no libclang.
    let Ok(bindings) = panic::catch_unwind(panic::AssertUnwindSafe(|| builder.generate())) else {
        missing("libclang", "libclang-dev", "clang-devel");
    };
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("set by cargo")).join("bindings.rs");
    bindings.expect("DPDK's headers parse").write_to_file(out).expect("OUT_DIR is writable");
}

/// The `pkg-config` crate drops `-march` and `-include`, and DPDK's headers need both.
fn compiler_flags() -> Vec<String> {
    let program = env::var_os("PKG_CONFIG").unwrap_or("pkg-config".into());
    let output = Command::new(program).args(["--cflags", "libdpdk"]).output().expect("it just ran");
    String::from_utf8_lossy(&output.stdout).split_whitespace().map(Into::into).collect()
}

fn missing(what: &str, debian: &str, fedora: &str) -> ! {
    println!("cargo::error={what} was not found.");
    println!(
        "cargo::error=On Debian or Ubuntu: apt install {debian}. On Fedora: dnf install {fedora}."
    );
    exit(0)
}
