//! When a checkpoint is worth its cost.

use super::fixture::{Fixture, maintain};
use crate::api::Writer;
use crate::log::names::CHECKPOINT;

#[test]
fn close_rewrites_the_checkpoint_only_after_enough_writes() {
    let fixture = Fixture::new();
    let checkpoint = || std::fs::read(fixture.path.join(CHECKPOINT)).unwrap();
    let db = fixture.open("segment_size=1MiB").unwrap();
    for key in 0..2_000_u32 {
        db.put(&key.to_le_bytes(), &[0; 50]).unwrap();
    }
    maintain(&db);
    let while_open = checkpoint();
    db.put(b"a short tail", b"").unwrap();
    db.close().unwrap();
    let after_many_writes = checkpoint();
    assert!(after_many_writes != while_open);

    let db = fixture.open("segment_size=1MiB").unwrap();
    db.put(b"another", b"").unwrap();
    db.close().unwrap();
    assert!(checkpoint() == after_many_writes);
}
