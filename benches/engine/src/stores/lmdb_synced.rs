//! LMDB with a thread that syncs it every second, which is hashkv's default interval.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;

use super::lmdb::Lmdb;
use super::{Session, Setup, Store};

pub const SETTINGS: &str = "The same, and a thread calls `mdb_env_sync` every second. Its writes reach the disk as \
    often as hashkv's, but a power cut between two syncs can still corrupt it, where hashkv loses only \
    the latest writes.";

const PERIOD: Duration = Duration::from_secs(1);

pub struct SyncedLmdb {
    db: Arc<Lmdb>,
    /// The thread ends when the sender is dropped.
    syncer: Option<(Sender<()>, JoinHandle<Result<()>>)>,
}

impl SyncedLmdb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let db = Arc::new(Lmdb::open(setup)?);
        let synced = db.clone();
        let (stop_sender, stop_receiver) = mpsc::channel();
        let syncer = thread::spawn(move || {
            let mut last = Instant::now();
            while stop_receiver.recv_timeout(PERIOD.saturating_sub(last.elapsed())) == Err(RecvTimeoutError::Timeout) {
                last = Instant::now();
                synced.sync()?;
            }
            Ok(())
        });
        Ok(Self { db, syncer: Some((stop_sender, syncer)) })
    }
}

impl Drop for SyncedLmdb {
    fn drop(&mut self) {
        if let Some((stop_sender, syncer)) = self.syncer.take() {
            drop(stop_sender);
            syncer.join().expect("the syncing thread panicked").expect("every sync succeeds");
        }
    }
}

impl Store for SyncedLmdb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        self.db.session()
    }

    fn settle(&self) -> Result<()> {
        self.db.sync()
    }
}
