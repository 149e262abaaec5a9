//! What the fuzz targets share. Their bodies are in `src/fuzzing/`, where they can reach the parsers.

use std::cell::RefCell;

use hashkv::fuzzing::Forge;

thread_local!(static FORGE: RefCell<Forge> = RefCell::new(forge()));

/// In memory where possible, since a store syncs. Only the fresh name is kept, so a run leaves nothing behind.
fn forge() -> Forge {
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).expect("a scratch folder");
    Forge::new(folder.path().to_owned())
}

/// Runs a body with the one forge of this process.
pub fn run(body: fn(&[u8], &mut Forge), input: &[u8]) {
    FORGE.with_borrow_mut(|forge| body(input, forge));
}
