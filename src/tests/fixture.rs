//! A store in a real folder, with helpers that control its file layout and edit its files.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use crate::api::Db;
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Result, Secret};
use crate::fs::Disk;
use crate::sys::disk::RealDisk;

/// Each file's name and contents.
pub type Files = BTreeMap<String, Vec<u8>>;

/// Creates a temporary folder, in memory where possible, which avoids thousands of real syncs.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}

/// Turns off background threads, and writes a checkpoint even for a tiny store.
pub fn tuning() -> Tuning {
    Tuning {
        background_threads: false,
        min_checkpoint_log_bytes: 1,
        checkpoint_gap: 1,
        space_return_timeout: Duration::ZERO,
        peer_maintenance_timeout: Duration::ZERO,
        ..Tuning::default()
    }
}

/// Opens a store with small segments and a low blob threshold, unless `options` says otherwise.
pub fn open_on(disk: impl Disk + 'static, path: &Path, options: &str, tuning: Tuning) -> Result<Db> {
    let options = format!("sync=never,segment_size=4KiB,blob_threshold=200,{options}").parse()?;
    Db::open_on(Arc::new(disk), path, options, tuning, &mut Meter::default())
}

pub fn secret() -> Secret {
    Secret::key(&[7; 32]).unwrap()
}

/// The key of a seeded run. Every fifth run is encrypted.
pub fn secret_for(seed: u64) -> Option<Secret> {
    (cfg!(feature = "encryption") && seed % 5 == 1).then(secret)
}

/// Returns text from a small vocabulary, which a dictionary compresses well.
pub fn text(rng: &mut Rng, len: usize) -> Vec<u8> {
    let word = |seed| {
        let mut letters = Rng::with_seed(seed);
        (0..11).map(move |_| letters.lowercase() as u8).chain([b' '])
    };
    std::iter::repeat_with(|| rng.u64(..24)).flat_map(word).take(len).collect()
}

/// Seals the active segment.
pub fn rotate(db: &Db) {
    db.instance.enter(|engine, guard| engine.begin_commit(guard)?.rotate()).unwrap();
}

/// Writes the manifest, the hints and the checkpoint, and compacts if that is due.
pub fn maintain(db: &Db) {
    db.instance.maintenance().unwrap().maintain(false).unwrap();
}

pub fn kill(db: &Db) {
    db.instance.maintenance().unwrap().abandon();
}

/// Returns the file and offset at which the next record will be written.
pub fn log_end(db: &Db) -> (String, usize) {
    let active = db.instance.engine().unwrap().current_state().view.segments.active().clone();
    (active.id.segment_name(), active.len() as usize)
}

pub struct Fixture {
    pub path: PathBuf,
    /// Where a backup or a repair goes.
    pub copy: PathBuf,
    _scratch: TempDir,
}

impl Fixture {
    pub fn new() -> Self {
        Self::within(scratch())
    }

    /// Uses a real disk, because the log is prepared ahead only when there is enough free space.
    pub fn on_disk() -> Self {
        Self::within(tempfile::tempdir().unwrap())
    }

    fn within(scratch: TempDir) -> Self {
        Self { path: scratch.path().join("store"), copy: scratch.path().join("copy"), _scratch: scratch }
    }

    pub fn open(&self, options: &str) -> Result<Db> {
        open_on(RealDisk, &self.path, options, tuning())
    }

    pub fn open_copy(&self) -> Db {
        open_on(RealDisk, &self.copy, "read_only=true", tuning()).unwrap()
    }

    pub fn files(&self) -> Files {
        let entries = fs::read_dir(&self.path).unwrap().map(|entry| entry.unwrap());
        entries.map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())).collect()
    }

    /// Returns the file names that have this ending, in log order.
    pub fn names(&self, ending: &str) -> Vec<String> {
        self.files().into_keys().filter(|name| name.ends_with(ending)).collect()
    }

    /// Replaces the store with these files, and removes the copy.
    pub fn install(&self, files: &Files) {
        for path in [&self.path, &self.copy].into_iter().filter(|path| path.exists()) {
            fs::remove_dir_all(path).unwrap();
        }
        fs::create_dir(&self.path).unwrap();
        for (name, bytes) in files {
            fs::write(self.path.join(name), bytes).unwrap();
        }
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut bytes = fs::read(self.path.join(name)).unwrap();
        change(&mut bytes);
        fs::write(self.path.join(name), bytes).unwrap();
    }

    pub fn remove(&self, ending: &str) {
        let names = self.names(ending);
        assert!(!names.is_empty(), "there is no file {ending}");
        for name in &names {
            fs::remove_file(self.path.join(name)).unwrap();
        }
    }
}
