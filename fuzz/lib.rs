//! What the fuzz targets share. Their bodies are in `src/fuzzing.rs`, where they can reach the parsers.

use std::path::Path;

/// Runs a body in a fresh folder: in memory where possible, since a store syncs.
pub fn run(body: fn(&[u8], &Path), input: &[u8]) {
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).expect("a scratch folder");
    body(input, folder.path());
}
