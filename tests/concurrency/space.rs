//! Disk usage stays bounded, and space is reclaimed automatically.

use std::time::Duration;

use fastrand::Rng;
use hashkv::{Db, Reader, Writer};

use crate::common::{disk_usage, draw, for_each_seed, open, scaled, wait_until};
use crate::{Pair, Round};

const MIB: u64 = 1 << 20;

/// Calls `write` the given number of times, and returns the peak disk usage of the store.
fn peak_usage(db: &Db, writes: u64, write: impl Fn(u64)) -> u64 {
    let usage_after = |number| {
        write(number);
        if number % 500 == 0 { disk_usage(db.path()) } else { 0 }
    };
    (0..writes).map(usage_after).max().unwrap()
}

#[test]
fn writers_are_throttled_when_compaction_falls_behind() {
    for value_len in [100, 4_000] {
        let folder = tempfile::tempdir().unwrap();
        let db = open(folder.path(), "segment_size=256KiB,blob_threshold=1MiB,compaction_rate=8MiB");
        let value = vec![0; value_len as usize];
        let peak = peak_usage(&db, scaled(24 * MIB) / value_len, |write| db.put(&[write as u8], &value).unwrap());
        assert!(peak < 12 * MIB, "at most 1 MiB of values of {value_len} bytes took {peak} bytes");
    }
}

#[test]
fn tombstones_do_not_pile_up_under_endless_inserts_and_deletes() {
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "segment_size=256KiB");
    // The oldest segments stay almost wholly live, so they are never the best ones to compact.
    for key in 0..5_000_u32 {
        db.put(&key.to_le_bytes(), &[0; 100]).unwrap();
    }
    assert!(db.delete(&0_u32.to_le_bytes()).unwrap());
    let key = |number: u64| number.to_le_bytes().repeat(25);
    let peak = peak_usage(&db, scaled(150_000), |number| {
        db.put(&key(number + 100), b"").unwrap();
        db.delete(&key(number)).unwrap();
    });
    assert!(peak < 24 * MIB, "a store of 1 MiB took {peak} bytes");
    wait_until("the tombstones are gone", || db.stats().unwrap().dead_bytes < MIB);
    db.close().unwrap();
    std::fs::remove_file(folder.path().join("hashkv.index")).ok();
    assert_eq!(open(folder.path(), "").count().unwrap(), 4_999 + 100);
}

#[test]
fn an_idle_store_reclaims_the_space_of_expired_keys() {
    let folder = tempfile::tempdir().unwrap();
    let db = open(folder.path(), "segment_size=32MiB");
    db.pause_compaction().unwrap();
    for key in 0..10_000_u32 {
        let len = if key % 100 == 0 { 50_000 } else { 500 };
        db.put_with_ttl(&key.to_le_bytes(), &vec![0; len], Some(Duration::from_millis(300))).unwrap();
    }
    db.put(b"lasting", b"value").unwrap();
    assert!(disk_usage(db.path()) > 9 * MIB);
    db.resume_compaction().unwrap();
    wait_until("the space is back", || disk_usage(db.path()) < MIB);
    wait_until("every expired key is swept", || db.count().unwrap() == 1);
    assert_eq!(db.get(b"lasting").unwrap().unwrap(), b"value");
}

#[test]
fn an_older_value_never_reappears_when_eviction_falls_behind() {
    for_each_seed(4, |seed| {
        let mut rng = Rng::with_seed(seed);
        let options =
            format!("{},max_size=1MiB,sync=never,sync_every=off,keep_changes_size=16KiB", draw::options(&mut rng));
        let open_pair = if options.contains("shared=true") { Pair::two_writers } else { Pair::one_engine };
        let pair = open_pair(&options).for_one_seed();
        let key_len = draw::key_len(&mut rng);
        let value_len = draw::value_len(&mut rng).max(8);
        let round = |thread: usize| -> Round<'_> {
            let db = pair.handle(thread);
            let mut rng = Rng::with_seed(thread as u64);
            let mut versions = vec![0_u64; 50_000];
            Box::new(move || {
                let number = rng.usize(..versions.len());
                let key = format!("{thread}{number:0width$}", width = key_len - 1);
                let value_of = |version: u64| version.to_le_bytes().repeat(value_len / 8);
                let found = db.get(key.as_bytes()).unwrap();
                assert!(found.is_none_or(|found| found == value_of(versions[number])), "an older value came back");
                versions[number] += 1;
                db.put(key.as_bytes(), &value_of(versions[number])).unwrap();
            })
        };
        let evictions = || pair.first.stats().unwrap().evictions + pair.second.stats().unwrap().evictions;
        let mut rounds: Vec<Round<'_>> = (0..3).map(round).collect();
        rounds.push(Box::new(|| wait_until("keys are evicted", || evictions() > 0)));
        pair.stress(rounds);
        assert!(disk_usage(pair.first.path()) < 5 << 18);
    });
}
