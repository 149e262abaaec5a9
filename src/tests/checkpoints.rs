//! When a checkpoint is worth its cost.

use super::fixture::{Fixture, maintain};
use crate::api::Writer;
use crate::log::names::CHECKPOINT;

#[test]
fn a_close_brings_the_checkpoint_up_to_date_only_after_enough_writes_to_pay_for_it() {
    let fixture = Fixture::new();
    let checkpoint = || std::fs::read(fixture.path.join(CHECKPOINT)).unwrap();
    let db = fixture.open("segment_size=1MiB").unwrap();
    (0..2_000_u32).for_each(|key| db.put(&key.to_le_bytes(), &[0; 50]).unwrap());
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
