//! The `versioning` section, and the keys of `reachability` that are about data packets. All of it
//! needs a trusted underlay (RFC 9300 section 4.1).

use std::time::Duration;

use crate::Role;
use crate::yaml::{Node, Result, Section};

pub(crate) const REACHABILITY_KEYS: [&str; 4] =
    ["status_bits", "use_lsb_timer", "echo_nonce", "gleaning"];

/// How Map-Versions are kept and enforced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Versioning {
    /// Whether the router moves a mapping to its next version when it changes.
    pub auto_increment: bool,
    /// Whether the stale packets of an ITR that heeds no SMR are dropped.
    pub drops_unheeded: bool,
    /// Whether packets with an old source version are dropped.
    pub drops_older_source: bool,
}

/// What data packets tell about locators.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reachability {
    /// Whether Locator-Status-Bits are sent and acted on.
    pub status_bits: bool,
    /// How long none are sent after a mapping has gained or lost a locator.
    pub use_lsb_timer: Duration,
    /// Whether nonces are echoed, and echoes asked for.
    pub echo_nonce: bool,
    /// Whether mappings are gleaned.
    pub gleaning: bool,
}

/// The complaint about a value that asks for `what` on an underlay that is not trusted.
pub(crate) fn untrusted<'a, T>(node: Node<'a>, what: &str) -> Result<'a, T> {
    node.fail(
        format!("{what} may be used only on a trusted underlay (RFC 9300 section 4.1)"),
        "remove it, or set `trusted_underlay: true`",
    )
}

pub(crate) fn read(root: Section<'_>, is_trusted: bool) -> Result<'_, Versioning> {
    let section = root.section("versioning", &["auto_increment", "unheeded", "older_source"])?;
    let drops =
        |key| section.or(key, true, |node| node.word(&[("drop", true), ("deliver", false)]));
    Ok(Versioning {
        auto_increment: section.or("auto_increment", false, |node| match node.flag()? {
            true if !is_trusted => untrusted(node, "Map-Versions"),
            is_on => Ok(is_on),
        })?,
        drops_unheeded: drops("unheeded")?,
        drops_older_source: drops("older_source")?,
    })
}

pub(crate) fn read_reachability<'a>(
    reachability: Section<'a>,
    is_trusted: bool,
    roles: &[Role],
    has_resolvers: bool,
) -> Result<'a, Reachability> {
    let is_xtr = roles.contains(&Role::Itr) && roles.contains(&Role::Etr);
    let switch = |key, what, default| {
        reachability.or(key, default && is_trusted && is_xtr, |node| match node.flag()? {
            true if !is_trusted => untrusted(node, what),
            true if !is_xtr => node.fail(
                format!("only a router that is both ITR and ETR can use {what}"),
                "remove it, or add the roles",
            ),
            is_on => Ok(is_on),
        })
    };
    let gleaning = switch("gleaning", "gleaning", false)?;
    if let Some(node) = reachability.get("gleaning").filter(|_| gleaning && !has_resolvers) {
        return node.fail("what is gleaned must be verified", "add `mapping_system.resolvers`");
    }
    if let Some(node) =
        reachability.get("gleaning").filter(|_| gleaning && roles.contains(&Role::Petr))
    {
        return node.fail("a PETR that gleans would serve any source", "remove it, or the role");
    }
    Ok(Reachability {
        status_bits: switch("status_bits", "Locator-Status-Bits", true)?,
        use_lsb_timer: reachability.or("use_lsb_timer", Duration::from_mins(5), |node| {
            node.duration(Duration::from_secs(1)..=Duration::from_hours(24))
        })?,
        echo_nonce: switch("echo_nonce", "echo-nonce", true)?,
        gleaning,
    })
}
