//! The router without devices or workers, and on one thread, for the fuzz targets.

use std::sync::{Arc, Mutex, MutexGuard, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_config::{Config, Loaded};
use locus_control::{Control, PortFacts};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::runtime::{self, Runtime};

use super::changes::ChangeThread;
use super::kernel::Kernel;
use super::remote::Remote;
use super::status::RouterStatus;
use super::{SavedState, answers};
use crate::management::{Connection, Query, Recorder};

/// How much of an answer may wait for the client to read it.
const PIPE_BYTES: usize = 1 << 16;

/// A router that reads its state and serves its socket, but sends nothing.
pub struct OfflineRouter {
    control: Arc<Mutex<ClockedControl>>,
    status: Arc<RouterStatus>,
    changes: ChangeThread,
}

struct ClockedControl {
    control: Control,
    now: Instant,
}

thread_local! {
    static RUNTIME: Runtime =
        runtime::Builder::new_current_thread().enable_time().build().expect("a runtime can be made");
}

impl OfflineRouter {
    /// Starts as `locus run` does, from what is in `state_dir`. A reload finds the same configuration.
    pub fn start(config: Config) -> Result<Self> {
        let (saved, now) = (SavedState::load(&config)?, Instant::now());
        let port = PortFacts { mac: [2; 6].into(), mtu: 9000 };
        let ports = vec![port; config.devices.len()];
        let mut control =
            Control::new(now, &config, saved.versions.snapshot(), &ports, saved.seeds());
        saved.map_cache.restore_into(&mut control, now);
        let running = Arc::new(config);
        let recorder = Recorder::new(control.forwarder().interfaces.clone()).into();
        let status =
            Arc::new(RouterStatus::new(Arc::clone(&running), &control, Vec::new(), recorder, 1));

        let control = Arc::new(Mutex::new(ClockedControl { control, now }));
        let (shared, config) = (Arc::clone(&control), Arc::clone(&running));
        let remote = Remote::new(move |job| {
            let ClockedControl { control, now } = &mut *lock(&shared);
            job(control, *now);
        });
        let changes = ChangeThread {
            read_config: Box::new(move || {
                Ok(Loaded { config: Config::clone(&config), warnings: Vec::new() })
            }),
            running,
            versions: saved.versions,
            ports,
            kernel: Kernel::new(&status, &remote)?,
            control: remote,
            saver: mpsc::channel().0,
            status: Arc::clone(&status),
        };
        Ok(Self { control, status, changes })
    }

    /// Lets simulated time pass, in one step.
    pub fn advance(&mut self, time: Duration) {
        let ClockedControl { control, now } = &mut *lock(&self.control);
        *now += time;
        control.handle_timeout(*now);
        while control.poll_transmit().is_some() {}
    }

    /// What a client hears who sends these bytes and no more. The client leaves once it is told to wait,
    /// as by a capture.
    pub fn request(&mut self, request: &[u8]) -> Result<String> {
        RUNTIME.with(|runtime| {
            runtime.block_on(async {
                let (mut client, server) = tokio::io::duplex(request.len().max(PIPE_BYTES));
                client.write_all(request).await?;
                client.shutdown().await?;
                let (queries, mut waiting) = tokio::sync::mpsc::channel(1);
                let serving = Connection(server).serve(queries, Arc::clone(&self.status));
                let answering = async {
                    while let Some(query) = waiting.recv().await {
                        self.answer(query);
                    }
                };
                let mut reading = std::pin::pin!(read_answer(client));
                tokio::select! {
                    biased;
                    _ = async { tokio::join!(serving, answering) } => reading.await,
                    answer = &mut reading => answer,
                }
            })
        })
    }

    fn answer(&mut self, query: Query) {
        let (changes, tasks) = mpsc::channel();
        {
            let ClockedControl { control, now } = &mut *lock(&self.control);
            answers::serve(control, &self.status, &changes, *now, query);
        }
        tasks.try_iter().for_each(|task| _ = self.changes.serve(task));
    }
}

fn lock(control: &Mutex<ClockedControl>) -> MutexGuard<'_, ClockedControl> {
    control.lock().expect("a panic ends the run")
}

async fn read_answer(mut client: DuplexStream) -> Result<String> {
    let mut answer = Vec::new();
    while client.read_buf(&mut answer).await? > 0 && !answer.starts_with(b"{\"waiting\"") {}
    Ok(String::from_utf8(answer)?)
}
