//! The management socket: one request in a line of JSON, and lines of JSON in return.
//!
//! A table belongs to the thread that runs the protocol. It is fetched from there a page at a time,
//! and the next page only once the client has taken the last, so no client holds that thread up.

use std::fs::{self, Permissions};
use std::net::IpAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use locus_wire::{EidPrefix, Hop, Rloc};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

/// About how many rows are made at once.
pub(crate) const PAGE: usize = 128;
const MAX_REQUEST_BYTES: u64 = 4096;
/// How long a client may take to send its request, and to take one page.
const PATIENCE: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Table {
    /// A router's mappings of remote prefixes
    MapCache,
    /// A router's own mappings
    Database,
    /// The RLOCs that a router has withdrawn
    Drains,
    /// The RLOCs that a router probes
    Locators,
    /// The Explicit Locator Paths that a router uses, from itself on
    Paths,
    /// The multicast groups that a router's links want
    Receivers,
    /// A router's Map-Servers, or a Map-Server's mappings
    Registrations,
    /// A Map-Server's subscribers
    Subscriptions,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Show(Table),
    Reload,
    Drain(IpAddr),
    Undrain(IpAddr),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Response {
    Row(Value),
    Warning(String),
    Done(bool),
    Error(String),
}

/// The key of the last row of a page.
#[derive(Clone, Default)]
pub(crate) struct Cursor {
    pub(crate) eid: Option<EidPrefix>,
    pub(crate) rloc: Option<Rloc>,
    pub(crate) path: Option<Arc<[Hop]>>,
}

#[derive(Default)]
pub(crate) struct Page {
    pub(crate) rows: Vec<Value>,
    pub(crate) warnings: Vec<String>,
    /// Where the next page starts, if there may be one.
    pub(crate) next: Option<Cursor>,
}

impl Page {
    /// A table that has no further page.
    pub(crate) fn whole(rows: impl IntoIterator<Item = Value>) -> Self {
        Self { rows: rows.into_iter().collect(), ..Self::default() }
    }

    /// The next [`PAGE`] items or so. Those of one prefix stay together.
    pub(crate) fn of_prefixes<T>(
        items: impl Iterator<Item = T>,
        eid: impl Fn(&T) -> EidPrefix,
        row: impl Fn(&T) -> Value,
    ) -> Self {
        let mut page: Vec<T> = Vec::new();
        for item in items {
            if page.len() >= PAGE && page.last().is_some_and(|last| eid(last) != eid(&item)) {
                break;
            }
            page.push(item);
        }
        Self::by_eid(&page, eid, row)
    }

    pub(crate) fn by_eid<T>(
        items: &[T],
        eid: impl Fn(&T) -> EidPrefix,
        row: impl Fn(&T) -> Value,
    ) -> Self {
        Self {
            next: items.last().map(|last| Cursor { eid: Some(eid(last)), ..Cursor::default() }),
            ..Self::whole(items.iter().map(row))
        }
    }
}

/// A request, or one page's worth of it.
pub(crate) struct Query {
    pub(crate) request: Request,
    pub(crate) after: Cursor,
    pub(crate) reply: Reply,
}

/// The way back to a client, who may have left.
pub(crate) struct Reply(oneshot::Sender<Result<Page>>);

impl Reply {
    pub(crate) fn send(self, answer: Result<Page>) {
        let _ = self.0.send(answer);
    }
}

/// Where the thread that owns the tables finds the requests. The socket's file goes when this is
/// dropped.
pub(crate) struct Queries {
    pub(super) waiting: mpsc::Receiver<Query>,
    pub(super) file: Option<PathBuf>,
}

impl Queries {
    pub(crate) fn take(&mut self) -> Option<Query> {
        self.waiting.try_recv().ok()
    }
}

impl Drop for Queries {
    fn drop(&mut self) {
        self.file.as_ref().map(fs::remove_file);
    }
}

/// Makes the socket, for its owner alone. It replaces one that a dead process left, and nothing else.
pub(super) fn bind(path: &Path) -> Result<UnixListener> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure!(
            existing.file_type().is_socket() && UnixStream::connect(path).is_err(),
            "it is in use"
        );
        fs::remove_file(path)?;
    }
    fs::create_dir_all(path.parent().context("it is not a file's path")?)?;
    let listener = UnixListener::bind(path)?;
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

pub(super) async fn converse(
    mut stream: tokio::net::UnixStream,
    queries: mpsc::Sender<Query>,
) -> Result<()> {
    let mut line = String::new();
    timeout(PATIENCE, BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).read_line(&mut line))
        .await??;
    let mut send = async |responses: Vec<Response>| {
        let lines = responses.iter().map(|response| Ok(serde_json::to_string(response)? + "\n"));
        timeout(PATIENCE, stream.write_all(lines.collect::<Result<String>>()?.as_bytes()))
            .await??;
        anyhow::Ok(())
    };
    let request = match serde_json::from_str(&line) {
        Ok(request) => request,
        Err(error) => {
            return send(vec![Response::Error(format!("cannot read the request: {error}"))]).await;
        }
    };
    let mut cursor = Some(Cursor::default());
    while let Some(after) = cursor {
        let (reply, page) = oneshot::channel();
        queries
            .send(Query { request, after, reply: Reply(reply) })
            .await
            .ok()
            .context("the program is stopping")?;
        match page.await? {
            Ok(Page { rows, warnings, next }) => {
                let warnings = warnings.into_iter().map(Response::Warning);
                send(warnings.chain(rows.into_iter().map(Response::Row)).collect()).await?;
                cursor = next;
            }
            Err(error) => return send(vec![Response::Error(format!("{error:#}"))]).await,
        }
    }
    send(vec![Response::Done(true)]).await
}
