//! Backpressure: when writers are throttled. Maintenance runs only when a test calls it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::fixture::{Fixture, maintain, open_on, tuning};
use crate::api::{Db, Writer};
use crate::base::tuning::Tuning;
use crate::base::units::MIB;
use crate::engine::Edit;
use crate::state::SegmentUsage;
use crate::sys::disk::RealDisk;

const OPTIONS: &str = "segment_size=256KiB,blob_threshold=1MiB";
const SECOND: Option<Duration> = Some(Duration::from_secs(1));

fn put_mebibytes(db: &Db, keys: std::ops::Range<u32>, ttl: Option<Duration>) {
    for key in keys.start * 8..keys.end * 8 {
        db.put_with_ttl(&key.to_le_bytes(), &[0; 128 << 10], ttl).unwrap();
    }
}

/// Returns how long a writer would pause after writing another mebibyte.
fn delay(db: &Db) -> Duration {
    let engine = db.instance.engine().unwrap();
    engine.delay_after(&engine.current_state(), MIB)
}

#[test]
fn writers_are_throttled_for_garbage_from_overwrites_but_not_from_a_clear() {
    let fixture = Fixture::new();
    let db = fixture.open(OPTIONS).unwrap();
    put_mebibytes(&db, 0..10, None);
    db.clear().unwrap();
    put_mebibytes(&db.namespace("dropped").unwrap(), 0..10, None);
    db.drop_namespace("dropped").unwrap();
    put_mebibytes(&db, 0..1, None);
    assert_eq!(delay(&db), Duration::ZERO);
    for _ in 0..3 {
        put_mebibytes(&db, 0..1, None);
    }
    assert!(delay(&db) > Duration::ZERO);
}

#[test]
fn a_commit_records_its_delay_so_that_the_writer_sleeps_outside_the_engine() {
    let fixture = Fixture::new();
    let db = fixture.open(OPTIONS).unwrap();
    let debt_of_a_put = || {
        let put = Edit::put("", b"key", &[0; 128 << 10], 0);
        db.instance.enter(|engine, guard| engine.put(put, guard).map(|()| engine.throttle().take_debt())).unwrap()
    };
    assert_eq!(debt_of_a_put(), None);
    let debts: Vec<_> = (0..30).filter_map(|_| debt_of_a_put()).collect();
    assert!(debts.len() > 10 && debts.is_sorted(), "{debts:?}");
    db.compact().unwrap();
    assert_eq!(debt_of_a_put(), None);
}

#[test]
fn after_a_late_expiry_sweep_writers_of_expiring_keys_are_throttled_for_a_while() {
    let fixture = Fixture::new();
    let clock = Arc::new(AtomicU64::new(1_000_000));
    let db = open_on(RealDisk, &fixture.path, OPTIONS, Tuning { clock: Some(clock.clone()), ..tuning() }).unwrap();
    let delay_after_a_tebibyte = |ttl: Option<Duration>| {
        let engine = db.instance.engine().unwrap();
        let mut state = engine.current_state();
        let earliest_expiry = ttl.map_or(u64::MAX, |_| u64::MAX - 1);
        let segment = state.view.segments.active().clone();
        let counted = state.usage.clone();
        engine.delay_after(&state, 0);
        state.usage.add_written(&segment, SegmentUsage { values: MIB << 20, earliest_expiry, ..Default::default() });
        state.usage.exempt_from_throttle(u64::MAX);
        let delay = engine.delay_after(&state, MIB << 20);
        state.usage = counted;
        delay
    };
    put_mebibytes(&db, 0..1, SECOND);
    clock.fetch_add(1_000, Relaxed);
    maintain(&db);
    assert_eq!(delay_after_a_tebibyte(SECOND), Duration::ZERO, "the sweep was on time");

    put_mebibytes(&db, 1..2, SECOND);
    clock.fetch_add(5_000, Relaxed);
    maintain(&db);
    assert_eq!(delay_after_a_tebibyte(None), Duration::ZERO);
    assert_eq!(delay_after_a_tebibyte(SECOND), Duration::from_secs(1), "the longest that a writer ever waits");
    clock.fetch_add(11_000, Relaxed);
    assert_eq!(delay_after_a_tebibyte(SECOND), Duration::ZERO);
}

#[test]
fn a_small_busy_store_gives_back_the_space_of_a_dropped_namespace() {
    let fixture = Fixture::new();
    let db = fixture.open("segment_size=32MiB,blob_threshold=1MiB").unwrap();
    let compactions = || db.stats().unwrap().compactions;
    put_mebibytes(&db, 0..1, None);
    put_mebibytes(&db.namespace("dropped").unwrap(), 0..2, None);
    db.drop_namespace("dropped").unwrap();
    maintain(&db);
    let after_the_drop = compactions();
    assert!(after_the_drop > 0);
    // The same amount of garbage from overwrites is not compacted until it fills a segment.
    for _ in 0..2 {
        put_mebibytes(&db, 0..1, None);
    }
    maintain(&db);
    assert_eq!(compactions(), after_the_drop);
}

#[test]
fn segments_of_expired_keys_are_removed_without_waiting_for_more_garbage() {
    let fixture = Fixture::new();
    let clock = Arc::new(AtomicU64::new(1_000_000));
    let db = open_on(RealDisk, &fixture.path, OPTIONS, Tuning { clock: Some(clock.clone()), ..tuning() }).unwrap();
    put_mebibytes(&db, 0..20, SECOND);
    put_mebibytes(&db, 20..50, None);
    clock.fetch_add(1_000, Relaxed);
    // Each round of maintenance sweeps for a limited time, so a slow machine needs several rounds.
    for _ in 0..20 {
        maintain(&db);
    }
    let stats = db.stats().unwrap();
    assert!(stats.keys == 30 * 8 && stats.dead_bytes < MIB, "{} keys, {} dead bytes", stats.keys, stats.dead_bytes);
}
