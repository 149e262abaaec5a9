//! What the tests of threads and the tests of processes share.

pub mod bank;
pub mod draw;
pub mod lane;

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use hashkv::Db;

/// Opens a store so small-grained that it rotates, compacts and makes blobs all the time, unless `options` say otherwise.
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

/// An amount of work, which is larger in a soak run.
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

/// Polls. The deadline is there to turn a hang into a failure, and says nothing of speed.
#[track_caller]
pub fn wait_until(what: &str, mut is_so: impl FnMut() -> bool) {
    let (began, patience) = (Instant::now(), Duration::from_secs(scaled(120)));
    while !is_so() {
        assert!(began.elapsed() < patience, "gave up waiting until {what}");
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
pub fn assert_sound(store: &Path) {
    let report = hashkv::verify(store).unwrap();
    assert!(report.is_sound(), "{:?}", report.damage);
}
