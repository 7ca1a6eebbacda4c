//! The router without devices or workers, for the fuzz targets.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use anyhow::Result;
use locus_config::Config;
use locus_control::{Control, PortFacts};

use super::changes::{ChangeThread, Task};
use super::remote::{self, Job};
use super::status::RouterStatus;
use super::{SavedState, answers};
use crate::management::{Connection, Query, Recorder};

/// A router that reads its state and serves its socket, but sends nothing.
pub struct OfflineRouter {
    control: Control,
    status: Arc<RouterStatus>,
    changes: Sender<Task>,
    jobs: Receiver<Job>,
    now: Instant,
}

impl OfflineRouter {
    /// Starts as `locus run` does, from what is in `state_dir`. `file` is what a reload reads.
    pub fn start(file: &Path, config: Config) -> Result<Self> {
        let (saved, now) = (SavedState::load(&config)?, Instant::now());
        let port = PortFacts { mac: [2; 6].into(), mtu: 9000 };
        let ports = vec![port; config.devices.len()];
        let mut control =
            Control::new(now, &config, saved.versions.snapshot(), &ports, saved.seeds());
        saved.map_cache.restore_into(&mut control, now);
        let running = Arc::new(config);
        let recorder = Recorder::new(running.interfaces.iter().map(|it| it.name.clone())).into();
        let status =
            Arc::new(RouterStatus::new(Arc::clone(&running), &control, Vec::new(), recorder, 1));
        let (remote, jobs) = remote::channel();
        let changes = ChangeThread {
            config_file: file.into(),
            running,
            versions: saved.versions,
            control: remote,
            saver: mpsc::channel().0,
            status: Arc::clone(&status),
        };
        Ok(Self { control, status, changes: changes.spawn()?, jobs, now })
    }

    /// Lets simulated time pass, in one step.
    pub fn advance(&mut self, time: Duration) {
        self.now += time;
        self.control.handle_timeout(self.now);
        while self.control.poll_transmit().is_some() {}
    }

    /// What a client hears who sends these bytes and no more. They must fit in a socket's buffer. The
    /// client leaves once it is told to wait, as by a capture.
    pub fn request(&mut self, request: &[u8]) -> Result<String> {
        let ((mut client, server), mut heard) = (UnixStream::pair()?, Vec::new());
        client.write_all(request)?;
        client.shutdown(Shutdown::Write)?;
        [&client, &server].into_iter().try_for_each(|end| end.set_nonblocking(true))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async {
            let (queries, mut waiting) = tokio::sync::mpsc::channel::<Query>(1);
            let connection = Connection(tokio::net::UnixStream::from_std(server)?);
            tokio::spawn(connection.serve(queries, Arc::clone(&self.status)));
            let is_open = |error: std::io::Error| error.kind() == ErrorKind::WouldBlock;
            while client.read_to_end(&mut heard).is_err_and(is_open)
                && !heard.starts_with(b"{\"waiting\"")
            {
                tokio::task::yield_now().await;
                if let Ok(query) = waiting.try_recv() {
                    answers::serve(&mut self.control, &self.status, &self.changes, self.now, query);
                }
                self.jobs.try_iter().for_each(|job| job(&mut self.control, self.now));
                std::thread::yield_now();
            }
            Ok(String::from_utf8(heard)?)
        })
    }
}
