//! A reader that maps the checkpoint's tables as its index, and keeps only later changes in private memory.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::fixture::{Fixture, maintain};
use super::{Seed, seeds};
use crate::api::{Db, Reader, Scan, Writer};

/// Enough keys that the tables are mapped instead of copied.
const KEYS: u32 = 170_000;
const OPTIONS: &str = "segment_size=1MiB";

/// Each key's value, by its number.
type Model = Vec<Option<u32>>;

fn open_filled_store(fixture: &Fixture) -> (Db, Db, Model) {
    let writer = fixture.open(OPTIONS).unwrap();
    for key in 0..KEYS {
        writer.put(&key.to_le_bytes(), &key.to_le_bytes()).unwrap();
    }
    writer.close().unwrap();
    let model = (0..KEYS + KEYS / 10).map(|key| (key < KEYS).then_some(key)).collect();
    (fixture.open(OPTIONS).unwrap(), fixture.open("read_only=true").unwrap(), model)
}

fn change(writer: &Db, model: &mut Model, count: u32, rng: &mut fastrand::Rng) {
    for _ in 0..count {
        let key = rng.u32(..model.len() as u32);
        let value = (rng.u8(..16) > 0).then(|| rng.u32(..));
        match value {
            Some(value) => writer.put(&key.to_le_bytes(), &value.to_le_bytes()).unwrap(),
            None => _ = writer.delete(&key.to_le_bytes()).unwrap(),
        }
        model[key as usize] = value;
    }
}

fn check(reader: &impl Reader, model: &Model) {
    let number = |bytes: &[u8]| u32::from_le_bytes(bytes.try_into().unwrap());
    for (key, &value) in (0_u32..).zip(model) {
        assert_eq!(reader.get(&key.to_le_bytes()).unwrap().map(|value| number(&value)), value, "key {key}");
    }
    assert_eq!(reader.count().unwrap(), model.iter().flatten().count() as u64);
}

/// Returns the fraction of index entries that the process keeps in private memory.
fn unshared_fraction(db: &Db) -> f64 {
    let engine = db.instance.engine().unwrap();
    let view = engine.current_state().view.clone();
    let guard = engine.pin();
    let shards = view.catalog.get("").unwrap().index.shards().unwrap();
    shards.unshared_len(&guard) as f64 / shards.len() as f64
}

#[test]
fn a_reader_copies_only_changed_entries_and_shares_them_again_after_the_next_checkpoint() {
    for seed in seeds(1) {
        let _seed = Seed(seed);
        let mut rng = fastrand::Rng::with_seed(seed);
        let fixture = Fixture::new();
        let (writer, reader, mut model) = open_filled_store(&fixture);
        change(&writer, &mut model, KEYS / 20, &mut rng);
        check(&reader, &model);
        assert!((0.02..0.1).contains(&unshared_fraction(&reader)), "{}", unshared_fraction(&reader));

        let snapshot = reader.snapshot().unwrap();
        let earlier = model.clone();
        change(&writer, &mut model, 2 * KEYS, &mut rng);
        check(&reader, &model);
        assert!(unshared_fraction(&reader) > 0.7);

        writer.compact().unwrap();
        maintain(&reader);
        assert!(unshared_fraction(&reader) < 0.1);
        change(&writer, &mut model, KEYS / 100, &mut rng);
        check(&reader, &model);
        check(&snapshot, &earlier);
        let scanned = reader.scan(Scan::all()).unwrap().map(Result::unwrap).count();
        assert_eq!(scanned, model.iter().flatten().count());
    }
}

#[test]
fn no_key_seems_absent_while_it_moves_out_of_the_shared_table() {
    let fixture = Fixture::new();
    let (writer, reader, _) = open_filled_store(&fixture);
    let is_over = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                while !is_over.load(Relaxed) {
                    let key = writer.get(b"next").unwrap().unwrap_or(vec![0; 4]);
                    assert!(reader.contains(&key).unwrap());
                }
            });
        }
        for key in (0..KEYS / 4).map(u32::to_le_bytes) {
            writer.put(b"next", &key).unwrap();
            writer.put(&key, b"changed").unwrap();
        }
        is_over.store(true, Relaxed);
    });
}
