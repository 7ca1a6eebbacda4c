//! The HTTP server.

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{TEXT_FORMAT, TextEncoder};
use tokio::sync::Semaphore;

use super::health::{self, Watchdog};
use super::{Scrape, Status};

const MAX_CONNECTIONS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// A connection serves one request, and must be done in this time.
const CONNECTION_TIME: Duration = Duration::from_secs(10);

/// Takes the port early, so that a clash is reported before any device is touched.
pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| {
        anyhow!("cannot serve metrics on {address}: {error}\n  fix: set `metrics.listen` to a free port on an address of this machine")
    })
}

/// Starts the management thread, which runs until the process ends.
pub(crate) fn serve(listener: TcpListener, status: Arc<impl Status>) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let server = Arc::new(Server { status, watchdog: Mutex::default() });
    runtime.spawn(Arc::clone(&server).watch());
    std::thread::Builder::new()
        .name("management".into())
        .spawn(move || runtime.block_on(server.accept(listener)))?;
    Ok(())
}

struct Server {
    status: Arc<dyn Status>,
    watchdog: Mutex<Watchdog>,
}

impl Server {
    async fn watch(self: Arc<Self>) {
        loop {
            self.stalled();
            tokio::time::sleep(health::INTERVAL).await;
        }
    }

    fn stalled(&self) -> Vec<String> {
        let mut watchdog = self.watchdog.lock().expect("a panic aborts");
        watchdog.stalled(Instant::now(), self.status.heartbeats())
    }

    async fn accept(self: Arc<Self>, listener: tokio::net::TcpListener) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = Arc::clone(&places).acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                // Most likely the process is out of file descriptors for the moment.
                tokio::time::sleep(health::INTERVAL).await;
                continue;
            };
            let server = Arc::clone(&self);
            let service = service_fn(move |request| {
                std::future::ready(Ok::<_, Infallible>(
                    server.respond(request.method(), request.uri().path()),
                ))
            });
            let connection = http1::Builder::new()
                .keep_alive(false)
                .half_close(true)
                .max_buf_size(MAX_REQUEST_BYTES)
                .serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
                drop(place);
            });
        }
    }

    fn respond(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        let (status, body) = match (method, path) {
            (&Method::GET | &Method::HEAD, "/metrics") => match self.metrics() {
                Ok(text) => (StatusCode::OK, text),
                Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error}\n")),
            },
            (&Method::GET | &Method::HEAD, "/healthz") => match self.stalled() {
                stalled if stalled.is_empty() => (StatusCode::OK, "ok\n".into()),
                stalled => (
                    StatusCode::SERVICE_UNAVAILABLE,
                    format!("not running: {}\n", stalled.join(", ")),
                ),
            },
            (_, "/metrics" | "/healthz") => (StatusCode::METHOD_NOT_ALLOWED, "use GET\n".into()),
            _ => (StatusCode::NOT_FOUND, "try /metrics or /healthz\n".into()),
        };
        let mut response = Response::new(Full::from(body));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(TEXT_FORMAT));
        response
    }

    fn metrics(&self) -> prometheus::Result<String> {
        let scrape = Scrape::default();
        self.status.collect(&scrape)?;
        TextEncoder::new().encode_to_string(&scrape.0.gather())
    }
}
