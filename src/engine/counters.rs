//! How much has been written since the store was opened.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct WriteCounters {
    /// These two change only under the write lock, so they need no atomic addition.
    user_bytes: AtomicU64,
    log_bytes: AtomicU64,
    blob_bytes: AtomicU64,
    upkeep_bytes: AtomicU64,
}

impl WriteCounters {
    #[inline]
    pub fn add_user(&self, bytes: u64) {
        self.user_bytes.store(self.user_bytes.load(Relaxed) + bytes, Relaxed);
    }

    #[inline]
    pub fn add_log(&self, bytes: u64) {
        self.log_bytes.store(self.log_bytes.load(Relaxed) + bytes, Relaxed);
    }

    pub fn log_bytes(&self) -> u64 {
        self.log_bytes.load(Relaxed)
    }

    pub fn add_blob(&self, bytes: u64) {
        self.blob_bytes.fetch_add(bytes, Relaxed);
    }

    /// Counts a hint or a checkpoint.
    pub fn add_upkeep(&self, bytes: u64) {
        self.upkeep_bytes.fetch_add(bytes, Relaxed);
    }

    /// Bytes written to files for each byte of key and value, or zero before the first write.
    pub fn amplification(&self) -> f64 {
        let [user, log, blob, upkeep] =
            [&self.user_bytes, &self.log_bytes, &self.blob_bytes, &self.upkeep_bytes].map(|bytes| bytes.load(Relaxed));
        if user + blob == 0 { 0.0 } else { (log + blob + upkeep) as f64 / (user + blob) as f64 }
    }
}
