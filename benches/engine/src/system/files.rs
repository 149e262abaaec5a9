//! Disk usage and page cache control for a store's directory.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise, syncfs};

fn files_under(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            files.extend(files_under(&entry.path())?);
        } else {
            files.push(entry.path());
        }
    }
    Ok(files)
}

/// Returns the size of all allocated blocks, including those that are not written yet.
pub fn disk_bytes(dir: &Path) -> Result<u64> {
    // A running store may delete a file after it is listed and before its metadata is read.
    let files = files_under(dir)?.into_iter().filter_map(|file| file.metadata().ok());
    Ok(files.map(|file| file.blocks() * 512).sum())
}

/// Drops these files, and no others, from the page cache.
pub fn evict(dir: &Path) -> Result<()> {
    for path in files_under(dir)? {
        let file = File::open(path)?;
        file.sync_data()?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
    }
    Ok(())
}

/// Reads these files into the page cache, as far as they fit.
pub fn fill_page_cache(dir: &Path) -> Result<()> {
    let mut buffer = vec![0; 1 << 20];
    for path in files_under(dir)? {
        let file = File::open(path)?;
        // Without read-ahead the cache fills with small pages, as random reads would leave it.
        fadvise(&file, 0, None, Advice::Random)?;
        // Read only the allocated size, because LMDB's file is sparse and as long as its mapping.
        for offset in (0..file.metadata()?.blocks() * 512).step_by(buffer.len()) {
            if file.read_at(&mut buffer, offset)? == 0 {
                break;
            }
        }
    }
    Ok(())
}

/// How long the disk takes to write and sync this many bytes in order, when it is kept busy throughout.
///
/// The bytes go into files of 32 MiB. Each is synced and removed once four more are written, as a log's would be.
pub fn time_sequential_write(dir: &Path, bytes: u64) -> Result<Duration> {
    const CHUNK: usize = 2 << 20;
    const FILE_BYTES: u64 = 32 << 20;
    const FILES_IN_FLIGHT: usize = 4;
    let chunk: Vec<u8> = (0..CHUNK).map(|at| (at % 251) as u8).collect();
    let mut in_flight = VecDeque::<File>::new();
    let began = Instant::now();
    for start in (0..bytes).step_by(FILE_BYTES as usize) {
        let path = dir.join(format!("sequential-{start}"));
        let file = File::create_new(&path)?;
        fs::remove_file(path)?;
        for offset in (0..FILE_BYTES.min(bytes - start)).step_by(CHUNK) {
            file.write_all_at(&chunk, offset)?;
            // SAFETY: the descriptor is open. The call only starts the writeback that the sync below waits for.
            unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, libc::SYNC_FILE_RANGE_WRITE) };
        }
        in_flight.push_back(file);
        if in_flight.len() > FILES_IN_FLIGHT {
            in_flight.drain(..1).try_for_each(|oldest| oldest.sync_data())?;
        }
    }
    in_flight.iter().try_for_each(File::sync_data)?;
    Ok(began.elapsed())
}

/// A directory that this program made, and deletes when dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    /// Syncs the file system first, so that writeback of earlier data does not slow down the next store.
    pub fn create(parent: &Path) -> Result<Self> {
        let dir = parent.join(format!("store-{}", std::process::id()));
        fs::create_dir_all(parent)
            .and_then(|()| fs::create_dir(&dir))
            .with_context(|| format!("cannot create {}", dir.display()))?;
        let scratch = Self(dir);
        syncfs(File::open(scratch.path())?)?;
        Ok(scratch)
    }

    pub fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.0) {
            eprintln!("cannot remove {}: {error}", self.0.display());
        }
    }
}
