//! The keys that a router and a Map-Server have in common.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use crate::yaml::{Result, Section};

/// Where the management socket is, unless the file says otherwise.
pub const DEFAULT_SOCKET: &str = "/run/locus/locus.sock";

pub(crate) const KEYS: [&str; 3] = ["metrics", "control_socket", "state_dir"];

/// How a running program is watched, and where it keeps its state.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Management {
    /// Where `/metrics` and `/healthz` are served.
    pub metrics_listen: SocketAddr,
    /// The socket that `locus show` talks to.
    pub control_socket: PathBuf,
    /// Where state outlives the process.
    pub state_dir: PathBuf,
}

pub(crate) fn read<'a>(root: Section<'a>, file: &Path) -> Result<'a, Management> {
    let (metrics, default_listen) =
        (root.section("metrics", &["listen"])?, (Ipv4Addr::LOCALHOST, 9342).into());
    Ok(Management {
        metrics_listen: metrics.or("listen", default_listen, |listen| {
            listen.parse("an address with a port", "127.0.0.1:9342")
        })?,
        control_socket: root.or("control_socket", DEFAULT_SOCKET.into(), |path| path.path(file))?,
        state_dir: root.or("state_dir", "/var/lib/locus".into(), |path| path.path(file))?,
    })
}
