//! The HTTP server.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{TEXT_FORMAT, TextEncoder};
use sd_notify::NotifyState;
use tokio::net::TcpStream;

use super::health::{self, Watchdog};
use super::{Scrape, Status};
use crate::logging;

const MAX_REQUEST_BYTES: usize = 16 << 10;
/// A connection serves one request, and must be done in this time.
const CONNECTION_TIME: Duration = Duration::from_secs(10);

pub(super) const REFUSAL: &str =
    "HTTP/1.1 429 Too Many Requests\r\nconnection: close\r\n\r\ntoo many connections\n";

pub(super) struct Server {
    status: Arc<dyn Status>,
    watchdog: Mutex<Watchdog>,
}

impl Server {
    pub(super) fn new(status: Arc<impl Status>) -> Arc<Self> {
        Arc::new(Self { status, watchdog: Mutex::default() })
    }

    /// Tells systemd when every thread has started, and from then on that they all still run.
    pub(super) async fn watch(self: Arc<Self>) {
        let (mut is_ready, has_watchdog) = (false, sd_notify::watchdog_enabled().is_some());
        loop {
            if self.stalled().is_empty() {
                let was_ready = std::mem::replace(&mut is_ready, true);
                let state = if was_ready {
                    has_watchdog.then_some(NotifyState::Watchdog)
                } else {
                    Some(NotifyState::Ready)
                };
                let _ = state.map(|state| sd_notify::notify(&[state]));
            }
            tokio::time::sleep(health::INTERVAL).await;
        }
    }

    fn stalled(&self) -> Vec<String> {
        let mut watchdog = self.watchdog.lock().expect("a panic aborts");
        watchdog.stalled(Instant::now(), self.status.heartbeats())
    }

    pub(super) async fn serve(self: Arc<Self>, stream: TcpStream) {
        let service = service_fn(|request| {
            std::future::ready(Ok::<_, Infallible>(
                self.respond(request.method(), request.uri().path()),
            ))
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .half_close(true)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        let _ = tokio::time::timeout(CONNECTION_TIME, connection).await;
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
        let build = [([env!("CARGO_PKG_VERSION"), dpdk::version()], 1u8)];
        scrape.add("locus_build_info", "Always 1.", ["version", "dpdk"], build)?;
        let help = "Log lines that were over the rate.";
        scrape.single("locus_log_lines_suppressed_total", help, logging::suppressed())?;
        TextEncoder::new().encode_to_string(&scrape.0.gather())
    }
}
