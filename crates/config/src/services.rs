//! The `services` list.

use std::net::IpAddr;
use std::time::Duration;

use hashbrown::HashSet;
use locus_wire::{EidPrefix, InstanceId};

use crate::routes::named;
use crate::yaml::{Node, Result, Section};
use crate::{Interface, Role, Side};

/// A device that the RTR's packets visit before they go on (LISP-TE section 6).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Service {
    /// Its name in metrics and logs.
    pub name: String,
    /// The instance that it serves.
    pub instance: InstanceId,
    /// The destinations that it serves. None at all means every one.
    pub destinations: Vec<EidPrefix>,
    /// The place among the interfaces of the one that leads to it.
    pub to: usize,
    /// Its addresses there, one of each family.
    pub via: Vec<IpAddr>,
    /// The interface that packets come back on.
    pub from: usize,
    /// Whether packets go on without it while it is down.
    pub fails_open: bool,
    /// The time between checks.
    pub check_interval: Duration,
    /// The source and destination of a check, which are the router's addresses on the two interfaces.
    pub check: (IpAddr, IpAddr),
}

pub(crate) fn read<'a>(
    root: Section<'a>,
    roles: &[Role],
    interfaces: &[Interface],
) -> Result<'a, Vec<Service>> {
    let mut names = HashSet::new();
    let read = |node: Node<'a>| match roles.contains(&Role::Rtr) {
        true => service(node, interfaces, &mut names),
        false => node.fail("only an RTR hands packets to a service", "remove it, or add the role"),
    };
    root.list("services").map(read).collect()
}

fn service<'a>(
    node: Node<'a>,
    interfaces: &[Interface],
    names: &mut HashSet<String>,
) -> Result<'a, Service> {
    let section = node.section(&[
        "name",
        "to",
        "via",
        "from",
        "destinations",
        "on_failure",
        "check_interval",
    ])?;
    let name = section.required("name", "scrubber")?.unique_label(names)?;
    let (to, from) = (
        named(section.required("to", "dirty")?, interfaces)?,
        named(section.required("from", "clean")?, interfaces)?,
    );
    let instance = match (interfaces[to].side, interfaces[from].side) {
        (Side::Site(one), Side::Site(other)) if one == other && to != from => one,
        _ => {
            return node.fail(
                "`to` and `from` must be two interfaces of one instance",
                "give both `side: site` and the same `instance`",
            );
        }
    };
    let gateway = |node: Node<'a>| match node.address()? {
        address if interfaces[to].is_on_link(address) => Ok(address),
        address => node.fail(
            format!("{address} is not a neighbour on {}", interfaces[to].name),
            "use the service's address on that link",
        ),
    };
    let via: Vec<_> =
        section.required("via", "172.16.1.2")?.items().map(gateway).collect::<Result<_>>()?;
    let own = |interface: usize, like: IpAddr| {
        interfaces[interface]
            .addresses
            .iter()
            .map(|own| own.addr())
            .find(|own| own.is_ipv4() == like.is_ipv4())
    };
    let Some(check) = via.first().and_then(|&first| own(to, first).zip(own(from, first))) else {
        return node.fail(
            "the service cannot be checked",
            "give both interfaces an address of the family of the first `via`",
        );
    };
    let destination = |node: Node<'a>| Ok(EidPrefix::new(instance, node.prefix()?));
    Ok(Service {
        destinations: section.list("destinations").map(destination).collect::<Result<_>>()?,
        fails_open: section
            .or("on_failure", false, |node| node.word(&[("open", true), ("closed", false)]))?,
        check_interval: section.or("check_interval", Duration::from_secs(1), |node| {
            node.duration(Duration::from_millis(50)..=Duration::from_mins(1))
        })?,
        name,
        instance,
        to,
        via,
        from,
        check,
    })
}
