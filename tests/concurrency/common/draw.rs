//! The one list from which the model test, the crash simulator, and the tests of threads and processes draw their
//! options and the sizes of their keys and values. A new option is covered by all of them once it has a row here.

use fastrand::Rng;

/// Each option with the values to choose from. A value that is listed twice is chosen twice as often.
pub const OPTIONS: [(&str, &[&str]); 16] = [
    ("sync", &["always", "interval", "never"]),
    ("sync_interval", &["20ms", "1s"]),
    ("sync_every", &["off", "off", "3"]),
    ("segment_size", &["4KiB", "4KiB", "16KiB"]),
    ("blob_threshold", &["600", "600", "600", "64KiB"]),
    ("auto_compact", &["true", "true", "true", "false"]),
    ("garbage_ratio", &["0.5", "0.5", "0.2"]),
    ("compaction_rate", &["off", "off", "1GiB"]),
    ("shared", &["false", "false", "false", "true"]),
    ("mmap", &["true", "true", "false"]),
    ("file_mode", &["666", "600"]),
    ("ordered", &["false", "true"]),
    ("max_size", &["off", "off", "1MiB"]),
    ("compression", if cfg!(feature = "compression") { &["off", "zstd"] } else { &["off"] }),
    ("keep_changes", &["off", "off", "1h"]),
    ("keep_changes_size", &["1GiB", "1GiB", "16KiB"]),
];

/// A value for every option. A test appends those that it has to fix, since the last one counts.
pub fn options(rng: &mut Rng) -> String {
    OPTIONS.map(|(name, values)| format!("{name}={}", values[rng.usize(..values.len())])).join(",")
}

pub fn key_len(rng: &mut Rng) -> usize {
    rng.choice([8, 8, 16, 64, 256]).unwrap()
}

pub fn value_len(rng: &mut Rng) -> usize {
    rng.choice([0, 1, 3, 40, 40, 200, 200, 599, 1_500]).unwrap()
}
