//! Keeps the replay check's nonces on disk, without making requests wait for the disk.

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Result, ensure};
use locus_config::ServerConfig;
use locus_map_server::{LastNonces, MapServer};

use crate::state::StateFile;

/// After a failure, so that the log is not flooded.
const PAUSE: Duration = Duration::from_secs(10);

pub(super) struct NonceSaver {
    /// The file, and all that it is to hold. The server hands over only the sites that have changed.
    state: Arc<(StateFile, Mutex<LastNonces>)>,
    writer: Option<JoinHandle<()>>,
}

impl NonceSaver {
    /// Also returns what an earlier run has saved.
    pub(super) fn open(config: &ServerConfig) -> Result<(Self, LastNonces)> {
        let file = StateFile::new(&config.management.state_dir, "replay.json");
        let nonces: LastNonces = file.load()?;
        ensure!(
            !config.sites.iter().any(|site| site.replay_check) || file.save(&nonces),
            "`replay_check` needs its nonces saved\n  fix: set `state_dir` to a writable folder"
        );
        Ok((Self { state: Arc::new((file, nonces.clone().into())), writer: None }, nonces))
    }

    pub(super) fn save_in_background(&mut self, server: &mut MapServer) {
        if self.writer.as_ref().is_none_or(JoinHandle::is_finished)
            && let Some(changed) = server.take_last_nonces()
        {
            let state = Arc::clone(&self.state);
            self.writer = Some(std::thread::spawn(move || {
                let mut nonces = state.1.lock().expect("a panic aborts");
                nonces.extend(changed);
                if !state.0.save(&*nonces) {
                    std::thread::park_timeout(PAUSE);
                }
            }));
        }
    }

    /// Writes what is left.
    pub(super) fn close(mut self, server: &mut MapServer) {
        self.await_writer();
        self.save_in_background(server);
        self.await_writer();
    }

    fn await_writer(&mut self) {
        if let Some(writer) = self.writer.take() {
            writer.thread().unpark();
            let _ = writer.join();
        }
    }
}
