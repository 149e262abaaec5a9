//! How much has been written since the store was opened.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct WriteCounters {
    /// `user_bytes` and `log_bytes` change only under the write lock, so a plain load and store is enough.
    user_bytes: AtomicU64,
    log_bytes: AtomicU64,
    blob_bytes: AtomicU64,
    auxiliary_bytes: AtomicU64,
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

    pub fn user_bytes(&self) -> u64 {
        self.user_bytes.load(Relaxed)
    }

    pub fn log_bytes(&self) -> u64 {
        self.log_bytes.load(Relaxed)
    }

    pub fn add_blob(&self, bytes: u64) {
        self.blob_bytes.fetch_add(bytes, Relaxed);
    }

    /// Counts the bytes of an auxiliary file: a hint, a checkpoint or a dictionary.
    pub fn add_auxiliary(&self, bytes: u64) {
        self.auxiliary_bytes.fetch_add(bytes, Relaxed);
    }

    /// The write amplification: bytes written to files per byte of key and value. It is zero before the first write.
    pub fn amplification(&self) -> f64 {
        let [user, log, blob, auxiliary] = [&self.user_bytes, &self.log_bytes, &self.blob_bytes, &self.auxiliary_bytes]
            .map(|bytes| bytes.load(Relaxed));
        if user + blob == 0 { 0.0 } else { (log + blob + auxiliary) as f64 / (user + blob) as f64 }
    }
}
