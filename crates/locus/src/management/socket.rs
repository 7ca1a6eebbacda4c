//! The management socket.
//!
//! A table belongs to the thread that runs the protocol. It is fetched from there a page at a time,
//! and the next page only once the client has taken the last, so no client holds that thread up.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{Mode, fchmod};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::protocol::{MAX_REQUEST_BYTES, Request, Response};
use super::{Cursor, Page, Status};

/// How long a client may take to send its request.
const REQUEST_TIME: Duration = Duration::from_secs(10);
/// How long it may take over one page, as with a pager that someone is reading.
const PAGE_TIME: Duration = Duration::from_mins(10);

/// How often the outcome of a ping is asked for. The router has timed it already.
const PING_POLL: Duration = Duration::from_millis(20);

pub(super) const REFUSAL: &str =
    "{\"error\":\"the socket has too many clients\\n  fix: close some\"}\n";

/// A request, or one page's worth of it.
pub(crate) struct Query {
    pub(crate) request: Arc<Request>,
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
pub(super) fn bind(path: &Path) -> io::Result<UnixListener> {
    let is_left_over = fs::symlink_metadata(path).is_ok_and(|it| it.file_type().is_socket())
        && std::os::unix::net::UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
    if is_left_over {
        fs::remove_file(path)?;
    }
    path.parent().map(fs::create_dir_all).transpose()?;
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let listener = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    // The file gets this mode from the start.
    fchmod(&listener, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket::bind(listener.as_raw_fd(), &UnixAddr::new(path)?)?;
    socket::listen(&listener, Backlog::MAXCONN)?;
    Ok(listener.into())
}

/// What a client is reached by: the socket, or for the fuzz targets a pipe in memory.
pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

/// One client.
pub(crate) struct Connection<S>(pub(crate) S);

impl<S: Stream> Connection<S> {
    pub(crate) async fn serve(
        mut self,
        queries: mpsc::Sender<Query>,
        status: Arc<impl Status>,
    ) -> Result<()> {
        let outcome = match (self.receive().await, status.recorder()) {
            (Ok(Request::Capture(options)), Some(recorder)) => {
                recorder.serve(&options, &mut self).await
            }
            (Ok(request), _) => self.relay(request.into(), &queries).await,
            (Err(error), _) => Err(error.context("cannot read the request")),
        };
        let last = outcome
            .map_or_else(|error| Response::Error(format!("{error:#}")), |()| Response::Done(true));
        self.send([last]).await
    }

    async fn receive(&mut self) -> Result<Request> {
        let mut line = String::new();
        let mut reader = BufReader::new((&mut self.0).take(MAX_REQUEST_BYTES as u64));
        timeout(REQUEST_TIME, reader.read_line(&mut line)).await??;
        ensure!(line.len() < MAX_REQUEST_BYTES, "it is longer than {MAX_REQUEST_BYTES} bytes");
        Ok(serde_json::from_str(&line)?)
    }

    async fn relay(&mut self, request: Arc<Request>, queries: &mpsc::Sender<Query>) -> Result<()> {
        let mut cursor = Some(Cursor::default());
        while let Some(after) = cursor {
            let (reply, page) = oneshot::channel();
            let query = Query { request: Arc::clone(&request), after, reply: Reply(reply) };
            let _ = queries.send(query).await;
            let Page { mut rows, warnings, next } =
                page.await.ok().context("the program is stopping")??;
            if let Request::Show(listing) = &*request {
                rows.retain(|row| listing.admits_row(row));
            }
            self.send(
                warnings
                    .into_iter()
                    .map(Response::Warning)
                    .chain(rows.into_iter().map(Response::Row)),
            )
            .await?;
            cursor = next;
            if cursor.as_ref().is_some_and(|it| it.echo.is_some()) {
                tokio::time::sleep(PING_POLL).await;
            }
        }
        Ok(())
    }

    pub(super) async fn send(
        &mut self,
        responses: impl IntoIterator<Item = Response>,
    ) -> Result<()> {
        let mut lines = Vec::new();
        for response in responses {
            serde_json::to_writer(&mut lines, &response)?;
            lines.push(b'\n');
        }
        Ok(timeout(PAGE_TIME, self.0.write_all(&lines)).await??)
    }
}
