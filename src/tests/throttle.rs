//! What writers are slowed for, and what they are not. Maintenance runs only when a test says so.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::fixture::{Fixture, maintain, open_on, tuning};
use crate::api::{Db, Writer};
use crate::base::tuning::Tuning;
use crate::base::units::MIB;
use crate::sys::disk::RealDisk;

const OPTIONS: &str = "segment_size=256KiB,blob_threshold=1MiB";
const SECOND: Option<Duration> = Some(Duration::from_secs(1));

fn put_mebibytes(db: &Db, keys: std::ops::Range<u32>, ttl: Option<Duration>) {
    (keys.start * 8..keys.end * 8).for_each(|key| db.put_with_ttl(&key.to_le_bytes(), &[0; 128 << 10], ttl).unwrap());
}

/// How long the writer of another mebibyte would pause.
fn delay(db: &Db) -> Duration {
    let engine = db.instance.engine().unwrap();
    engine.delay_after(&engine.state(), MIB)
}

#[test]
fn writers_wait_for_garbage_that_they_make_one_by_one_and_not_for_a_clear() {
    let fixture = Fixture::new();
    let db = fixture.open(OPTIONS).unwrap();
    put_mebibytes(&db, 0..10, None);
    db.clear().unwrap();
    put_mebibytes(&db.namespace("dropped").unwrap(), 0..10, None);
    db.drop_namespace("dropped").unwrap();
    put_mebibytes(&db, 0..1, None);
    assert_eq!(delay(&db), Duration::ZERO);
    (0..3).for_each(|_| put_mebibytes(&db, 0..1, None));
    assert!(delay(&db) > Duration::ZERO);
}

#[test]
fn a_late_sweep_slows_only_writers_of_expiring_keys_and_never_stops_them() {
    let (fixture, clock) = (Fixture::new(), Arc::new(AtomicU64::new(1_000_000)));
    let db = open_on(RealDisk, &fixture.path, OPTIONS, Tuning { clock: Some(clock.clone()), ..tuning() }).unwrap();
    db.put_with_ttl(b"expires", b"", SECOND).unwrap();
    maintain(&db);
    clock.fetch_add(5_000, Relaxed);
    put_mebibytes(&db, 0..12, None);
    assert_eq!(delay(&db), Duration::ZERO);
    put_mebibytes(&db, 12..22, SECOND);
    let slowed = delay(&db);
    put_mebibytes(&db, 22..26, SECOND);
    assert!(slowed > Duration::ZERO && delay(&db) == slowed);
    maintain(&db);
    assert_eq!(delay(&db), Duration::ZERO);
}
