//! The routers under test.

use locus_sim::{Icmp, Ip, Router};

/// A host of the site, a host of a remote site, and the router's own address in the site.
pub(crate) const FAMILIES: [[&str; 3]; 2] =
    [["10.1.0.2", "10.2.0.2", "10.1.0.1"], ["fd00:1::2", "fd00:2::2", "fd00:1::1"]];

/// The xTR's RLOC and a remote one.
pub(crate) const UNDERLAYS: [[&str; 2]; 2] =
    [["192.0.2.1", "198.51.100.2"], ["2001:db8::1", "2001:db8:2::2"]];

pub(crate) const XTR: &str = r#"
roles: [itr, etr]
interfaces:
  - {name: site, side: site, device: net_null0, addresses: [10.1.0.1/24, "fd00:1::1/64"]}
  - {name: core, side: core, device: net_null1, addresses: [192.0.2.1/24, "2001:db8::1/64"]}
  - {name: annex, side: site, device: net_null2, addresses: [10.1.1.1/24]}
  - {name: spare, side: core, device: net_null3, addresses: [203.0.113.1/24]}
routes:
  - {prefix: 0.0.0.0/0, via: 192.0.2.254}
  - {prefix: "::/0", via: "2001:db8::fe"}
  - {prefix: 100.64.0.0/10, via: 203.0.113.254}
  - {prefix: 10.1.8.0/21, via: 10.1.1.254, instance: 0}
database:
  - {eid: 10.1.0.0/16, version: 69, locators: [{rloc: 192.0.2.1}]}
  - {eid: "fd00:1::/48", locators: [{rloc: 192.0.2.1}]}
"#;

const RTR: &str = r#"
roles: [rtr]
interfaces:
  - {name: core, side: core, device: net_null0, addresses: [192.0.2.10/24, "2001:db8::10/64"]}
"#;

/// `base` with these static mappings.
pub(crate) fn router(base: &str, mappings: &str) -> Router {
    Router::new(&format!(
        "{base}reachability: {{probing: false}}\nmap_cache: {{static: [{mappings}]}}"
    ))
}

/// Both of the remote site's prefixes, with these locators.
pub(crate) fn remote(locators: &str) -> String {
    format!(
        "{{eid: 10.2.0.0/24, locators: [{locators}]}}, {{eid: 'fd00:2::/64', locators: [{locators}]}}"
    )
}

/// An xTR that reaches the remote site at this RLOC.
pub(crate) fn xtr_to(rloc: &str) -> Router {
    router(XTR, &remote(&format!("{{rloc: '{rloc}'}}")))
}

pub(crate) fn xtr() -> Router {
    xtr_to(UNDERLAYS[0][1])
}

/// An RTR at 192.0.2.10 and 2001:db8::10.
pub(crate) fn rtr(mappings: &str) -> Router {
    router(RTR, mappings)
}

/// What an ICMP error is about, in words that serve both families.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Error {
    NoRoute,
    NoHost,
    NoPort,
    Prohibited,
    Expired,
    TooBig(u32),
}

/// The error in `report`, which must be addressed to the sender of `about` and quote its start.
#[track_caller]
pub(crate) fn error_about(about: &Ip, report: &Ip) -> Error {
    let Icmp { kind, value, body } = report.icmp();
    assert_eq!(report.destination, about.source);
    assert!(body.len() >= 28 && about.to_bytes().starts_with(&body), "the quote is wrong");
    match (report.source.is_ipv4(), kind) {
        (true, (3, 0)) | (false, (1, 0)) => Error::NoRoute,
        (true, (3, 1)) | (false, (1, 3)) => Error::NoHost,
        (true, (3, 3)) | (false, (1, 4)) => Error::NoPort,
        (true, (3, 13)) | (false, (1, 1)) => Error::Prohibited,
        (true, (11, 0)) | (false, (3, 0)) => Error::Expired,
        (true, (3, 4)) | (false, (2, 0)) => Error::TooBig(value),
        other => panic!("unexpected ICMP {other:?}"),
    }
}

/// Sends a packet from the site that must be answered there with an error.
#[track_caller]
pub(crate) fn icmp_error_for(router: &mut Router, packet: &Ip) -> Error {
    error_about(packet, &router.pass("site", packet, "site"))
}
