//! The `traffic_engineering` section.

use std::net::IpAddr;

use locus_wire::{EidPrefix, InstanceId, Rloc};

use crate::yaml::{Node, Result, Section};

/// Which outer sources a router on a path accepts (LISP-TE section 11).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PreviousHop {
    /// Any.
    Unchecked,
    /// Any that does not come later on the path.
    Loose,
    /// Only the hop before.
    Strict,
}

/// How paths are followed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrafficEngineering {
    /// Which outer sources are accepted.
    pub previous_hop: PreviousHop,
    /// Whether paths with much more delay than others of their priority are avoided.
    pub prefers_low_delay: bool,
    /// Whether the ITR puts a tunnel to the ETR inside the one to the first RTR.
    pub is_recursive: bool,
    /// The source of that tunnel, for packets from each of these prefixes.
    pub tunnel_sources: Vec<(EidPrefix, Rloc)>,
    /// The most LISP headers that a packet may have.
    pub max_headers: u8,
}

pub(crate) fn read<'a>(
    root: Section<'a>,
    rlocs: &[IpAddr],
    probes: bool,
) -> Result<'a, TrafficEngineering> {
    let keys = ["previous_hop", "prefer_low_delay", "recursive", "tunnel_sources", "max_headers"];
    let section = root.section("traffic_engineering", &keys)?;
    let is_recursive = section.or("recursive", false, Node::flag)?;
    let tunnel_source = |node: Node<'a>| {
        if !is_recursive {
            return node
                .fail("only a recursive tunnel has a source to choose", "add `recursive: true`");
        }
        let entry = node.section(&["source", "instance", "rloc"])?;
        let (instance, rloc) = (
            entry.or("instance", InstanceId::DEFAULT, Node::instance)?,
            entry.required("rloc", "192.0.2.1")?,
        );
        match rloc.address()? {
            own if rlocs.contains(&own) => Ok((
                EidPrefix::new(instance, entry.required("source", "10.1.0.0/25")?.prefix()?),
                Rloc(own),
            )),
            other => rloc.fail(
                format!("{other} is not an RLOC of this router"),
                "add it to a core interface",
            ),
        }
    };
    let modes = [
        ("loose", PreviousHop::Loose),
        ("strict", PreviousHop::Strict),
        ("any", PreviousHop::Unchecked),
    ];
    Ok(TrafficEngineering {
        previous_hop: section.or("previous_hop", PreviousHop::Loose, |node| node.word(&modes))?,
        prefers_low_delay: section.or("prefer_low_delay", false, |node| match node.flag()? {
            true if !probes => {
                node.fail("delay is measured by probes", "set `reachability.probing: true`")
            }
            is_on => Ok(is_on),
        })?,
        is_recursive,
        tunnel_sources: section.list("tunnel_sources").map(tunnel_source).collect::<Result<_>>()?,
        max_headers: section
            .or("max_headers", 2, |count| count.number(1 + u8::from(is_recursive)..=4))?,
    })
}
