//! Helpers that `tests/concurrency` and `tests/system` share.

pub mod bank;
pub mod draw;
pub mod lane;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use hashkv::Db;

/// Opens a store with tiny segments and a low blob threshold, so that it often starts segments, compacts and creates
/// blobs. `options` override these defaults.
pub fn try_open(path: &Path, options: &str) -> hashkv::Result<Db> {
    let mut parsed: hashkv::Options = "segment_size=16KiB,blob_threshold=2KiB,sync_interval=50ms".parse()?;
    for (name, value) in options.split(',').filter_map(|option| option.split_once('=')) {
        parsed.set(name, value)?;
    }
    Db::open(path, parsed)
}

#[track_caller]
pub fn open(path: &Path, options: &str) -> Db {
    try_open(path, options).unwrap()
}

/// Returns `amount`, or 20 times as much in a soak run.
pub fn scaled(amount: u64) -> u64 {
    static IS_SOAK: std::sync::LazyLock<bool> = std::sync::LazyLock::new(|| env::var_os("HASHKV_SOAK").is_some());
    if *IS_SOAK { amount * 20 } else { amount }
}

/// Runs a test once for each seed, or for the one in `HASHKV_SEED`. It prints the seed first, which shows on a failure.
pub fn for_each_seed(count: u64, mut test: impl FnMut(u64)) {
    let chosen = env::var("HASHKV_SEED").ok().map(|seed| seed.parse::<u64>().unwrap());
    for seed in chosen.map_or(0..scaled(count), |seed| seed..seed + 1) {
        println!("HASHKV_SEED={seed}");
        test(seed);
    }
}

/// Polls until `condition` is true. The timeout only turns a hang into a failure, and is not a test of speed.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    let timeout = Duration::from_secs(scaled(120));
    while !condition() {
        assert!(began.elapsed() < timeout, "gave up waiting until {what}");
        thread::sleep((began.elapsed() / 8).clamp(Duration::from_micros(200), Duration::from_millis(20)));
    }
}

/// The bytes that the files of a folder take on disk.
pub fn disk_usage(folder: &Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    let files = fs::read_dir(folder).unwrap().filter_map(|entry| entry.unwrap().metadata().ok());
    files.map(|file| file.blocks() * 512).sum()
}

#[track_caller]
pub fn assert_no_damage(store: &Path) {
    let report = hashkv::verify(store).unwrap();
    assert!(report.is_sound(), "{:?}", report.damage);
}
