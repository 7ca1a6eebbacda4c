//! The `mapping_system` and `reachability` sections.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use hashbrown::HashSet;
use locus_wire::control::{Key, XtrId};

use crate::keys;
use crate::yaml::{Node, Problem, Result, Section};

/// RFC 9301 section 5.3 allows one Map-Request a second for a prefix, and a probe is one.
pub const RFC_REQUEST_INTERVAL: Duration = Duration::from_secs(1);
const SHORTEST_PROBE_INTERVAL: Duration = Duration::from_millis(50);
const MAX_PEERS: usize = 32;

/// Whom the router asks for mappings, and whom it tells its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MappingSystem {
    /// Map-Resolvers, in order of preference.
    pub resolvers: Vec<IpAddr>,
    /// Map-Servers, each of which gets every registration.
    pub servers: Vec<Server>,
    /// The key for notifications, if the router subscribes to what it asks for.
    pub subscribe: Option<Key>,
    /// Whether requests name the source too.
    pub source_lookups: bool,
    /// What the router calls itself, if it is given a name.
    pub xtr_id: Option<XtrId>,
    /// The most Map-Requests a second, in all.
    pub request_rate: u32,
    /// The most Map-Replies a second to one RLOC, probes aside.
    pub reply_rate: u32,
    /// How often registrations are renewed.
    pub register_interval: Duration,
}

/// A Map-Server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Server {
    /// Where it is.
    pub address: IpAddr,
    /// The secret shared with it.
    pub key: Key,
    /// Whether it is to answer requests itself.
    pub proxy_reply: bool,
    /// Whether it is to join these locators to those of the site's other xTRs.
    pub merge: bool,
}

/// How locators are probed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probing {
    /// The time between probes of one RLOC, before jitter.
    pub interval: Duration,
    /// How many unanswered probes in a row make it dead.
    pub losses: u32,
    /// Whether an answer counts only with the A bit in every record.
    pub requires_authority: bool,
}

/// `families` says of each family that the router may have an RLOC of whether it is IPv4.
pub(crate) fn read<'a>(
    root: Section<'a>,
    file: &Path,
    families: &HashSet<bool>,
) -> Result<'a, MappingSystem> {
    let names = [
        "resolvers",
        "servers",
        "subscribe",
        "source_lookups",
        "xtr_id",
        "site_id",
        "request_rate",
        "reply_rate",
        "register_interval",
    ];
    let section = root.section("mapping_system", &names)?;
    let peer = |node: Node<'a>| match node.routable_address()? {
        address if families.contains(&address.is_ipv4()) => Ok(address),
        address => node.fail(
            format!("the router has no RLOC of the family of {address}"),
            "add one to a core interface",
        ),
    };
    let server = |node: Node<'a>| {
        let server =
            node.section(&[&["address", "proxy_reply", "merge"], &keys::KEYS[..]].concat())?;
        Ok(Server {
            address: peer(server.required("address", "192.0.2.100")?)?,
            key: keys::read(server, file)?,
            proxy_reply: server.or("proxy_reply", false, Node::flag)?,
            merge: server.or("merge", false, Node::flag)?,
        })
    };
    if let Some(extra) =
        ["resolvers", "servers"].into_iter().find_map(|list| section.list(list).nth(MAX_PEERS))
    {
        return extra.fail("the list is too long", format!("keep to {MAX_PEERS}"));
    }
    if let (Some(site), None) = (section.get("site_id"), section.get("xtr_id")) {
        return site.fail("a Site-ID is sent only with an xTR-ID", "add `xtr_id`");
    }
    let site = section.or("site_id", 0, |id| id.number(0..=u64::MAX))?;
    let minutes = Duration::from_mins;
    Ok(MappingSystem {
        resolvers: section.list("resolvers").map(peer).collect::<Result<_>>()?,
        servers: section.list("servers").map(server).collect::<Result<_>>()?,
        subscribe: section
            .optional("subscribe", |node| keys::read(node.section(&keys::KEYS)?, file))?,
        source_lookups: section.or("source_lookups", false, Node::flag)?,
        xtr_id: section.optional("xtr_id", Node::xtr_id)?.map(|xtr| XtrId { xtr, site }),
        request_rate: section.or("request_rate", 1000, |rate| rate.number(1..=100_000))?,
        reply_rate: section.or("reply_rate", 100, |rate| rate.number(1..=100_000))?,
        // A Map-Server forgets after three minutes.
        register_interval: section.or("register_interval", minutes(1), |node| {
            node.duration(Duration::from_secs(1)..=minutes(2))
        })?,
    })
}

pub(crate) const PROBING_KEYS: [&str; 4] =
    ["probing", "probe_interval", "probe_losses", "require_authoritative"];

pub(crate) fn read_probing<'a>(
    section: Section<'a>,
    trusted_underlay: bool,
    warnings: &mut Vec<Problem<'a>>,
) -> Result<'a, Option<Probing>> {
    let interval =
        section.or("probe_interval", Duration::from_secs(10), |node| {
            let interval = node.duration(SHORTEST_PROBE_INTERVAL..=Duration::from_hours(1))?;
            let cause = "probing more than once a second exceeds the limit of RFC 9301";
            if interval < RFC_REQUEST_INTERVAL && !trusted_underlay {
                return node.fail(cause, "use 1s or more, since `trusted_underlay` is false");
            } else if interval < RFC_REQUEST_INTERVAL {
                warnings.push(node.problem(
                    cause,
                    "make sure that every peer answers at this rate, as Locus does",
                ));
            }
            Ok(interval)
        })?;
    let losses = section.or("probe_losses", 3, |losses| losses.number(1..=100))?;
    let requires_authority = section.or("require_authoritative", true, Node::flag)?;
    Ok(section.or("probing", true, Node::flag)?.then_some(Probing {
        interval,
        losses,
        requires_authority,
    }))
}
