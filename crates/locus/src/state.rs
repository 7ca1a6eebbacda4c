//! Files in `state_dir`: JSON with a format number, replaced atomically.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{BufWriter, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    state: T,
}

/// One file of state.
pub(crate) struct StateFile(PathBuf);

impl StateFile {
    pub(crate) fn new(folder: &Path, name: &str) -> Self {
        Self(folder.join(name))
    }

    /// The state, or its default if there is none. A damaged file is set aside, and one of a later
    /// format is an error.
    pub(crate) fn load<T: DeserializeOwned + Default>(&self) -> Result<T> {
        let path = self.0.display();
        let bytes = match fs::read(&self.0) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(T::default()),
            // Where nothing can be renamed, nothing can be overwritten either.
            Err(error) => {
                let set_aside = self.set_aside(&error);
                set_aside.unwrap_or_else(|_| tracing::warn!("cannot read {path}: {error}"));
                return Ok(T::default());
            }
        };
        if let Ok(Envelope::<serde::de::IgnoredAny> { format, .. }) = serde_json::from_slice(&bytes)
        {
            check_format(&self.0, format, FORMAT)?;
        }
        serde_json::from_slice(&bytes)
            .map(|Envelope { state, .. }| state)
            .or_else(|error| self.set_aside(&error).map(|()| T::default()))
    }

    fn set_aside(&self, damage: &dyn Display) -> Result<()> {
        let path = self.0.display();
        let aside = place_for_damaged(&self.0);
        fs::rename(&self.0, &aside)
            .with_context(|| format!("{path} is damaged, and cannot be set aside"))?;
        tracing::warn!("{path} is damaged ({damage}); it is now {}", aside.display());
        Ok(())
    }

    /// Saves the state, or warns. Without the file the program still works, and forgets on a restart.
    pub(crate) fn save(&self, state: &impl Serialize) -> bool {
        let (folder, new) = (self.0.parent().unwrap_or(&self.0), self.0.with_extension("new"));
        let write = || {
            fs::create_dir_all(folder)?;
            let mut file = BufWriter::new(File::create(&new)?);
            serde_json::to_writer(&mut file, &Envelope { format: FORMAT, state })?;
            file.into_inner()?.sync_all()?;
            fs::rename(&new, &self.0)?;
            File::open(folder)?.sync_all()
        };
        let Err(error) = write() else { return true };
        // On a full disk, half a file would keep the smaller ones from being saved.
        let _ = fs::remove_file(&new);
        tracing::warn!(
            "cannot save {}: {error}; set `state_dir` to a writable folder",
            self.0.display()
        );
        false
    }
}

/// A file of a later format is an error, since going on would overwrite it.
pub(crate) fn check_format(path: &Path, format: u32, known: u32) -> Result<()> {
    ensure!(
        format <= known,
        "{} has format {format}, from a later release\n  fix: upgrade, or remove the file",
        path.display()
    );
    Ok(())
}

/// Where a damaged file is kept for the operator to look at.
pub(crate) fn place_for_damaged(path: &Path) -> PathBuf {
    path.with_extension(format!("damaged-{}", unix_time().as_millis()))
}

/// Keeps any other program of this kind out of the folder, for as long as the result is kept. Where
/// nothing can be written, there is nothing to protect.
pub(crate) fn lock(folder: &Path, kind: &str) -> Result<Option<File>> {
    let path = lock_file(folder, kind);
    let file = fs::create_dir_all(folder)
        .and_then(|()| File::create(&path))
        .or_else(|_| File::open(&path))
        .ok();
    if let Some(Err(TryLockError::WouldBlock)) = file.as_ref().map(File::try_lock) {
        bail!(
            "another {kind} is using {}\n  fix: stop it, or set `state_dir` to another folder",
            folder.display()
        );
    }
    Ok(file)
}

pub(crate) fn lock_file(folder: &Path, kind: &str) -> PathBuf {
    folder.join(format!("{kind}.lock"))
}

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// How far ahead the router's nonces are reserved, and how often that is renewed. Each restart moves
/// them this far ahead of the clock, and a router that loses the file has to wait that out.
const RESERVED: Duration = Duration::from_mins(10);
const RENEWAL: Duration = Duration::from_mins(5);

#[derive(Default, Serialize, Deserialize)]
struct Nonces {
    reserved_millis: u64,
}

/// The time that this run's rising nonces count from. The file holds a time that the run has not
/// reached, so the next run starts higher even if the clock has gone back.
pub(crate) struct Reservation {
    pub(crate) epoch_millis: u64,
    file: StateFile,
    started: Instant,
}

impl Reservation {
    pub(crate) fn make(folder: &Path) -> Result<Self> {
        let file = StateFile::new(folder, "nonces.json");
        let epoch_millis =
            file.load::<Nonces>()?.reserved_millis.max(unix_time().as_millis() as u64);
        let reservation = Self { epoch_millis, file, started: Instant::now() };
        reservation.renew();
        Ok(reservation)
    }

    fn renew(&self) {
        let ahead = (self.started.elapsed() + RESERVED).as_millis() as u64;
        self.file.save(&Nonces { reserved_millis: self.epoch_millis.saturating_add(ahead) });
    }

    /// Starts a thread that renews it for as long as the process lives.
    pub(crate) fn keep(self) -> Result<()> {
        let keep = move || loop {
            std::thread::sleep(RENEWAL);
            self.renew();
        };
        Ok(std::thread::Builder::new().name("state".into()).spawn(keep).map(drop)?)
    }
}

#[cfg(test)]
mod tests {
    use locus_control::versions::History;

    use super::*;

    fn reserve_nonces(folder: &Path) -> Result<u64> {
        Reservation::make(folder).map(|it| it.epoch_millis)
    }

    fn folder_with(text: &str) -> tempfile::TempDir {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("nonces.json"), text).unwrap();
        folder
    }

    #[test]
    fn nonces_rise_across_restarts_though_the_clock_is_behind() {
        let folder = folder_with(r#"{"format":1,"state":{"reserved_millis":9000000000000}}"#);
        assert_eq!(reserve_nonces(folder.path()).unwrap(), 9_000_000_000_000);
        assert!(reserve_nonces(folder.path()).unwrap() >= 9_000_000_600_000);
    }

    #[test]
    fn versions_of_format_1_are_read_whole() {
        let state = serde_json::json!({
            "mappings": {"[7]10.1.0.0/24": {
                "version": 71, "configured": 69,
                "locators": [{"target": "192.0.2.10/ps 192.0.2.1/ps", "priority": 1, "weight": 100, "reachable": true}],
                "withdrawn": [0], "ttl_millis": 60000, "changed_at": 5, "renumbered_at": null,
                "superseded": [{"cached_until": 60005, "steps": 2}], "removed_at": null,
            }},
            "drained": ["192.0.2.10"],
            "down": [],
        });
        let folder = folder_with(&serde_json::json!({"format": 1, "state": state}).to_string());
        let history: History = StateFile::new(folder.path(), "nonces.json").load().unwrap();
        assert_eq!(serde_json::to_value(history).unwrap(), state);
    }

    #[test]
    fn a_damaged_file_is_set_aside_and_a_later_format_is_left_alone() {
        let folder = folder_with("{\"form");
        reserve_nonces(folder.path()).unwrap();
        let contents: Vec<_> = fs::read_dir(folder.path())
            .unwrap()
            .map(|entry| fs::read(entry.unwrap().path()).unwrap())
            .collect();
        assert!(contents.len() == 2 && contents.contains(&b"{\"form".to_vec()));

        let folder = folder_with(r#"{"format":2,"state":[]}"#);
        assert!(reserve_nonces(folder.path()).unwrap_err().to_string().contains("later release"));
    }
}
