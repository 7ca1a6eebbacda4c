//! The `host` section.

use crate::yaml::{Node, Result, Section};

/// The number of Linux's main routing table.
const MAIN_TABLE: u32 = 254;

/// What passes between the router and the Linux kernel, through interfaces that have a TAP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel {
    /// The most packets a second of each kind.
    pub rate: u32,
    /// The kernel's table whose routes through the TAPs the router uses, if any.
    pub route_table: Option<u32>,
}

pub(crate) fn read(root: Section<'_>) -> Result<'_, Kernel> {
    let section = root.section("host", &["rate", "import_routes", "route_table"])?;
    let table = section.or("route_table", MAIN_TABLE, |table| table.number(1..=u32::MAX))?;
    Ok(Kernel {
        rate: section.or("rate", 10_000, |rate| rate.number(10..=1_000_000))?,
        route_table: section.or("import_routes", true, Node::flag)?.then_some(table),
    })
}
