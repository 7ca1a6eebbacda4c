//! Locus against other LISP implementations, each of which an environment variable names. These
//! tests need root.

mod capture;
mod changes;
mod lispers;
mod multicast;
mod network;
mod oor;
mod ours;
mod setup;
mod unicast;
mod vpp;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use libtest_mimic::{Arguments, Trial};
use locus_lab::Lab;

use self::changes::{peer_follows_our_smrs, prefix_leaves_the_peer};
use self::multicast::copy_reaches_the_peer;
use self::network::Network;
use self::setup::Maker::{Locus, Peer};
use self::setup::{Implementation, Setup};
use self::unicast::{refused_probe_answers_are_explained, traffic_and_probes};

/// A test's name, what it does, and its network.
type Case = (&'static str, fn(&Network) -> Result<()>, Setup);

/// The peer's xTR and ours, with our Map-Server.
const PLAIN: Setup = Setup {
    map_server: Locus,
    site_2: Peer,
    rtr: None,
    proxy_reply: false,
    instance: 0,
    ipv6_underlay: false,
    algorithm: "hmac-sha256",
    static_site_2: false,
    offers_keys: false,
    multicast: false,
    spare_rloc: false,
    host_mtu: 1500,
    reachability: "probe_interval: 1s",
};

fn main() -> ExitCode {
    let trials = [
        trials("oor", oor::Oor, oor_cases()),
        trials("vpp", vpp::Vpp, vpp_cases()),
        trials("lispers", lispers::Lispers, lispers_cases()),
    ];
    libtest_mimic::run(&Arguments::from_args(), trials.into_iter().flatten().collect()).exit_code()
}

fn oor_cases() -> Vec<Case> {
    let plain = Setup { algorithm: "hmac-sha1", ..PLAIN };
    let ipv6 = Setup { ipv6_underlay: true, ..plain };
    let mut cases = mapping_system_cases(plain);
    cases.extend([
        unicast("its_xtr_through_our_rtr", Setup { rtr: Some(Locus), ..plain }),
        unicast("our_xtrs_through_its_rtr", Setup { rtr: Some(Peer), site_2: Locus, ..plain }),
        unicast(
            "paths_from_its_map_server",
            Setup { map_server: Peer, proxy_reply: true, rtr: Some(Locus), ..plain },
        ),
        unicast("its_xtr_with_our_map_server_over_ipv6", ipv6),
        unicast("our_xtr_with_its_map_server_over_ipv6", Setup { map_server: Peer, ..ipv6 }),
        unicast("its_xtr_through_our_rtr_over_ipv6", Setup { rtr: Some(Locus), ..ipv6 }),
        unicast(
            "our_xtrs_through_its_rtr_over_ipv6",
            Setup { rtr: Some(Peer), site_2: Locus, ..ipv6 },
        ),
        ("it_follows_our_smrs", peer_follows_our_smrs, Setup { spare_rloc: true, ..plain }),
        departure(plain, "probe_interval: 3s"),
    ]);
    cases
}

fn vpp_cases() -> Vec<Case> {
    let strict = Setup { static_site_2: true, ..PLAIN };
    let plain =
        Setup { reachability: "probe_interval: 1s, require_authoritative: false", ..strict };
    vec![
        unicast("its_xtr_with_our_map_server", plain),
        unicast("its_xtr_with_our_map_server_in_an_instance", Setup { instance: 7, ..plain }),
        unicast("its_xtr_with_our_map_server_over_ipv6", Setup { ipv6_underlay: true, ..plain }),
        ("its_refused_probe_answers_are_explained", refused_probe_answers_are_explained, strict),
        ("it_follows_our_smrs", peer_follows_our_smrs, Setup { spare_rloc: true, ..plain }),
        departure(plain, "probe_interval: 3s, require_authoritative: false"),
    ]
}

fn lispers_cases() -> Vec<Case> {
    // It loses IPv6 packets that do not fit its tunnel.
    let plain = Setup { host_mtu: 1400, ..PLAIN };
    // It crashes on a Map-Reply that has both an ELP and the E bit.
    let no_echo = Setup { reachability: "probe_interval: 1s, echo_nonce: false", ..plain };
    let mut cases = mapping_system_cases(plain);
    cases.extend([
        unicast("its_xtr_offering_encryption", Setup { offers_keys: true, ..plain }),
        unicast("its_xtr_through_our_rtr", Setup { rtr: Some(Locus), ..plain }),
        unicast("our_xtrs_through_its_rtr", Setup { rtr: Some(Peer), site_2: Locus, ..no_echo }),
        (
            "our_itr_uses_its_replication_list",
            copy_reaches_the_peer,
            Setup { multicast: true, ..plain },
        ),
        departure(plain, "probe_interval: 3s"),
    ]);
    cases
}

/// For a peer that both registers and has a Map-Server.
fn mapping_system_cases(ours: Setup) -> Vec<Case> {
    let theirs = Setup { map_server: Peer, ..ours };
    vec![
        unicast("its_xtr_with_our_map_server", ours),
        unicast("its_xtr_with_our_proxy_replies", Setup { proxy_reply: true, ..ours }),
        unicast("its_xtr_with_our_map_server_in_an_instance", Setup { instance: 7, ..ours }),
        unicast("our_xtr_with_its_map_server_and_xtr", theirs),
        unicast("our_xtr_with_its_proxy_replies", Setup { proxy_reply: true, ..theirs }),
        unicast("our_xtr_with_its_map_server_in_an_instance", Setup { instance: 7, ..theirs }),
    ]
}

fn unicast(name: &'static str, setup: Setup) -> Case {
    (name, traffic_and_probes, setup)
}

fn departure(setup: Setup, reachability: &'static str) -> Case {
    let setup = Setup { static_site_2: true, reachability, ..setup };
    ("our_itr_follows_a_prefix_that_leaves_it", prefix_leaves_the_peer, setup)
}

/// A peer's tests, which are skipped unless `LOCUS_TEST_NAME` has its path.
fn trials<P: Implementation + 'static>(
    name: &str,
    peer: fn(PathBuf) -> P,
    cases: Vec<Case>,
) -> Vec<Trial> {
    let variable = format!("LOCUS_TEST_{}", name.to_uppercase());
    let path = PathBuf::from(std::env::var_os(&variable).unwrap_or_default());
    let is_skipped = path.as_os_str().is_empty();
    let note = if is_skipped { format!("skipped: {variable} is not set") } else { String::new() };
    let trial = |(index, (case, test, setup)): (usize, Case)| {
        let (path, lab) = (path.clone(), format!("{name}{}-{index}", std::process::id()));
        let run = move || {
            let found = path.canonicalize().with_context(|| format!("cannot find {path:?}"))?;
            let (lab, peer) = (Lab::new(&lab)?, peer(found));
            let result = Network::start(&lab, &peer, setup).and_then(|network| test(&network));
            result.map_err(|error| format!("{error:#}\n{}", lab.log_tails()).into())
        };
        Trial::test(format!("{name}::{case}"), run).with_ignored_flag(is_skipped).with_kind(&note)
    };
    cases.into_iter().enumerate().map(trial).collect()
}
