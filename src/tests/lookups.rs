//! Optimisations of lookups: the Bloom filter, and reading many keys in a pipeline.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::thread;
use std::time::Duration;

use super::fixture::{Fixture, open_on, tuning};
use super::sim::{Call, SimDisk};
use crate::api::{Batch, Db, Reader, Writer};
use crate::base::tuning::Tuning;
use crate::sys::disk::RealDisk;

const NEVER_WRITTEN: u32 = 1 << 30;

/// Opens a store with one shard, so that a few thousand keys make a table large enough for a Bloom filter.
fn open(fixture: &Fixture) -> Db {
    let tuning = Tuning { hash_mask: u32::MAX.into(), ..tuning() };
    open_on(RealDisk, &fixture.path, "segment_size=1MiB,blob_threshold=1MiB", tuning).unwrap()
}

fn put(db: &Db, key: u32) {
    db.put(&key.to_le_bytes(), b"").unwrap();
}

fn has(db: &Db, key: u32) -> bool {
    db.get(&key.to_le_bytes()).unwrap().is_some()
}

fn miss_often(db: &Db) {
    assert!(!(NEVER_WRITTEN..NEVER_WRITTEN + 5_000).any(|key| has(db, key)));
}

/// How many of these keys the Bloom filter rules out.
fn ruled_out(db: &Db, keys: std::ops::Range<u32>) -> usize {
    let count = db.instance.enter(|engine, guard| {
        let table = engine.view(guard)?.catalog.get("").unwrap().index.table(Default::default(), guard)?.unwrap();
        Ok(keys.filter(|key| table.bloom().rules_out(engine.context().hash(&key.to_le_bytes()).tag())).count())
    });
    count.unwrap()
}

#[test]
fn a_bloom_filter_is_built_after_many_misses_and_tracks_puts_and_deletes() {
    let fixture = Fixture::new();
    let db = open(&fixture);
    for key in 0..2_000 {
        put(&db, key);
    }
    assert_eq!(ruled_out(&db, 3_000..4_000), 0);
    miss_often(&db);
    assert!(ruled_out(&db, 3_000..4_000) > 850);

    for key in 0..1_000_u32 {
        assert!(db.delete(&key.to_le_bytes()).unwrap());
    }
    for key in 2_000..3_000 {
        put(&db, key);
    }
    assert!((0..4_000).all(|key| has(&db, key) == (1_000..3_000).contains(&key)));
    assert!(ruled_out(&db, 0..1_000) > 850, "deleted keys linger");
    assert!((1_000..3_000).all(|key| has(&db, key)));
}

#[test]
fn a_bloom_filter_built_during_concurrent_writes_has_no_false_negatives() {
    let fixture = Fixture::new();
    let db = open(&fixture);
    let written = AtomicU32::new(0);
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for key in 0..100_000_u32 {
                put(&db, key);
                written.store(key + 1, Release);
                // The deletes cause the Bloom filter to be rebuilt repeatedly.
                put(&db, key + NEVER_WRITTEN / 2);
                db.delete(&(key + NEVER_WRITTEN / 2).to_le_bytes()).unwrap();
            }
        });
        for absent in (NEVER_WRITTEN..).take_while(|_| !writer.is_finished()) {
            assert!(!has(&db, absent));
            let written = written.load(Acquire);
            assert!((written.saturating_sub(3)..written).all(|key| has(&db, key)));
        }
    });
    assert!((0..100_000).all(|key| has(&db, key)));
}

/// Every fifth value is too large for the fast path, so the pipeline is often interrupted.
fn value(key: u32, version: u32) -> Vec<u8> {
    version.to_le_bytes().repeat(if key.is_multiple_of(5) { 10_000 } else { 1 })
}

#[test]
fn get_many_returns_one_result_per_key_in_order_for_any_number_of_keys() {
    let fixture = Fixture::new();
    let db = open(&fixture);
    let expected = |key: u32| (key % 3 != 1).then(|| value(key, key));
    for key in 0..70_u32 {
        if let Some(value) = expected(key) {
            db.put(&key.to_le_bytes(), &value).unwrap();
        }
    }
    for count in 0..70 {
        let keys: Vec<_> = (0..count).map(u32::to_le_bytes).collect();
        let values = db.get_many(&keys.iter().map(|key| &key[..]).collect::<Vec<_>>()).unwrap();
        assert!(values.into_iter().eq((0..count).map(expected)), "{count} keys");
    }
}

#[test]
fn get_many_never_reads_an_older_commit_after_a_newer_one() {
    let fixture = Fixture::new();
    let db = open(&fixture);
    let keys: Vec<_> = (0..24).map(u32::to_le_bytes).collect();
    let write = |version: u32| {
        let mut batch = Batch::new();
        for key in 0..24_u32 {
            batch.put(&key.to_le_bytes(), &value(key, version)).unwrap();
        }
        db.write(&batch).unwrap();
    };
    write(0);
    let mut versions = Vec::new();
    // While each key is visited, another thread commits a new version of all the keys.
    let mut visit = |at: usize, value: Option<&[u8]>| {
        versions.push(u32::from_le_bytes(*value.unwrap().first_chunk().unwrap()));
        thread::scope(|scope| drop(scope.spawn(|| write(at as u32 + 1))));
    };
    db.get_many_with(&keys.iter().map(|key| &key[..]).collect::<Vec<_>>(), &mut visit).unwrap();
    assert!(versions.is_sorted() && versions[23] > 0, "{versions:?}");
}

/// Returns a store with an expiring key, and a function that renews the key and moves the clock past its first
/// deadline.
fn with_a_lease(disk: &SimDisk, options: &str) -> (Db, impl FnOnce() + Send + use<>) {
    let clock = Arc::new(AtomicU64::new(1_000));
    let tuning = Tuning { clock: Some(clock.clone()), ..tuning() };
    let db = open_on(disk.clone(), Path::new("/store"), options, tuning).unwrap();
    db.put_with_ttl(b"lease", b"first", Some(Duration::from_secs(1))).unwrap();
    (db.clone(), move || {
        db.put_with_ttl(b"lease", b"renewed", Some(Duration::from_secs(60))).unwrap();
        clock.store(3_000, Release);
    })
}

#[test]
fn get_many_finds_a_key_that_is_renewed_while_it_visits_earlier_ones() {
    let (db, renew) = with_a_lease(&SimDisk::ordinary(), "");
    let mut renew = Some(renew);
    let mut values = Vec::new();
    let mut visit = |_, value: Option<&[u8]>| {
        values.push(value.map(<[u8]>::to_vec));
        if let Some(renew) = renew.take() {
            renew();
        }
    };
    db.get_many_with(&[b"absent", b"lease"], &mut visit).unwrap();
    assert_eq!(values, [None, Some(b"renewed".to_vec())]);
}

#[test]
fn a_get_finds_a_key_that_is_renewed_while_it_waits_for_the_disk() {
    let disk = SimDisk::ordinary();
    let (db, renew) = with_a_lease(&disk, "mmap=false");
    disk.before_next(Call::Read, renew);
    assert_eq!(db.get(b"lease").unwrap(), Some(b"renewed".to_vec()));
}
