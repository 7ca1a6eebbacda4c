//! The `loopbacks` list.

use std::net::IpAddr;

use crate::yaml::{Problem, Result, Section};
use crate::{Interface, Side};

/// Each packet from the core is held against every RLOC.
const MAX_LOOPBACKS: usize = 64;

pub(crate) fn read<'a>(
    root: Section<'a>,
    interfaces: &[Interface],
    warnings: &mut Vec<Problem<'a>>,
) -> Result<'a, Vec<IpAddr>> {
    let (cores, mut loopbacks) = (interfaces.iter().filter(|it| it.side == Side::Core), Vec::new());
    for node in root.list("loopbacks") {
        let address = match node.text()?.contains('/') {
            true => match node.prefix()? {
                host if host.prefix_len() == host.max_prefix_len() => node.routable(host.addr())?,
                subnet => {
                    return node.fail(format!("{subnet} is a subnet"), "write a single address");
                }
            },
            false => node.routable_address()?,
        };
        let on_links = cores.clone().flat_map(|core| &core.addresses).map(|own| own.addr());
        if on_links.chain(loopbacks.iter().copied()).any(|own| own == address) {
            let remedy = "list it once, either here or on an interface";
            return node.fail(format!("{address} is already in use"), remedy);
        }
        if loopbacks.len() == MAX_LOOPBACKS {
            return node.fail("there are too many loopbacks", format!("keep to {MAX_LOOPBACKS}"));
        }
        if let Some(core) = cores.clone().find(|core| core.is_on_link(address)) {
            let cause =
                format!("{address} is in a subnet of {}, where it is not announced", core.name);
            warnings.push(node.problem(cause, "give it to that interface, or use another address"));
        }
        loopbacks.push(address);
    }
    Ok(loopbacks)
}
