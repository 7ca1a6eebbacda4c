//! The management thread: `/metrics`, `/healthz` and the socket of the commands.
//!
//! It reads what other threads publish, or asks them through a queue, so no client can delay them.

mod health;
mod http;
mod page;
pub(crate) mod protocol;
mod recorder;
mod reloads;
mod scrape;
mod socket;

use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use locus_config::Management;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;

pub(crate) use self::health::Heartbeat;
pub(crate) use self::page::{Cursor, PAGE, Page};
pub(crate) use self::recorder::{Point, Recorder};
pub(crate) use self::reloads::Reloads;
pub(crate) use self::scrape::Scrape;
pub(crate) use self::socket::{Connection, Queries, Query, Reply};

/// On each of the two sockets.
const MAX_CONNECTIONS: usize = 64;
const REFUSAL_TIME: Duration = Duration::from_secs(1);

/// What the management thread reports on.
pub(crate) trait Status: Send + Sync + 'static {
    /// Adds the current metrics.
    fn collect(&self, scrape: &Scrape) -> prometheus::Result<()>;

    /// The threads that must keep running, by name.
    fn heartbeats(&self) -> Vec<(String, &Heartbeat)>;

    /// Where frames are captured, if the program has any.
    fn recorder(&self) -> Option<&Recorder> {
        None
    }
}

/// The sockets, which are taken early so that a clash is reported before any device is touched.
pub(crate) struct Listeners {
    http: TcpListener,
    socket: Option<UnixListener>,
    queries: mpsc::Sender<socket::Query>,
}

impl Listeners {
    pub(crate) fn bind(config: &Management) -> Result<(Self, Queries)> {
        let (address, path) = (config.metrics_listen, &config.control_socket);
        let http = TcpListener::bind(address).map_err(|error| {
            anyhow!("cannot serve metrics on {address}: {error}\n  fix: set `metrics.listen` to a free port on an address of this machine")
        })?;
        http.set_nonblocking(true)?;
        let socket = socket::bind(path);
        if socket.as_ref().is_err_and(|error| error.kind() == ErrorKind::AddrInUse) {
            bail!(
                "{} is in use\n  fix: stop the program that has it, or set `control_socket` to another path",
                path.display()
            );
        }
        let socket = socket.inspect_err(|error| {
            tracing::warn!(
                "`locus show` and the other commands will not work: cannot listen on {}: {error}; set `control_socket`",
                path.display()
            );
        });
        let (queries, waiting) = mpsc::channel(MAX_CONNECTIONS);
        let file = socket.is_ok().then(|| path.clone());
        Ok((Self { http, socket: socket.ok(), queries }, Queries { waiting, file }))
    }

    /// Starts the management thread, which runs until the process ends.
    pub(crate) fn serve(self, status: Arc<impl Status>) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let context = runtime.enter();
        let (server, listener) =
            (http::Server::new(Arc::clone(&status)), tokio::net::TcpListener::from_std(self.http)?);
        runtime.spawn(Arc::clone(&server).watch());
        let listeners =
            (listener, self.socket.map(tokio::net::UnixListener::from_std).transpose()?);
        drop(context);
        let run = async move {
            let serve = |stream| Arc::clone(&server).serve(stream);
            let http = accept(|| listeners.0.accept(), serve, http::REFUSAL);
            let Some(listener) = &listeners.1 else { return http.await };
            let serve =
                |stream| Connection(stream).serve(self.queries.clone(), Arc::clone(&status));
            let socket = accept(|| listener.accept(), serve, socket::REFUSAL);
            tokio::join!(http, socket).0
        };
        std::thread::Builder::new()
            .name("management".into())
            .spawn(move || runtime.block_on(run))?;
        Ok(())
    }
}

/// Serves a bounded number of connections at a time, and tells any more the `refusal`.
async fn accept<Stream, Peer, Next, Served>(
    next: impl Fn() -> Next,
    serve: impl Fn(Stream) -> Served,
    refusal: &'static str,
) where
    Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    Next: Future<Output = std::io::Result<(Stream, Peer)>>,
    Served: Future + Send + 'static,
{
    let [places, refusals] = [(); 2].map(|()| Arc::new(Semaphore::new(MAX_CONNECTIONS)));
    loop {
        let Ok((stream, _)) = next().await else {
            // Most likely the process is out of file descriptors for the moment.
            tokio::time::sleep(health::INTERVAL).await;
            continue;
        };
        if let Ok(place) = Arc::clone(&places).try_acquire_owned() {
            tokio::spawn(holding(place, serve(stream)));
        } else if let Ok(place) = Arc::clone(&refusals).try_acquire_owned() {
            tokio::spawn(holding(place, timeout(REFUSAL_TIME, refuse(stream, refusal))));
        }
    }
}

async fn holding(_place: OwnedSemaphorePermit, work: impl Future) {
    work.await;
}

/// Closing before the request has been read would reset the connection, and lose the words.
async fn refuse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    words: &str,
) -> std::io::Result<u64> {
    stream.write_all(words.as_bytes()).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}
