//! Compression: reads return the same data, dictionaries are trained and dropped when due, and damage is detected.

mod crashes;
mod damage;
mod dictionaries;
mod reads;

use std::ops::Range;

use fastrand::Rng;

use super::fixture::{Fixture, open_on, tuning};
use crate::api::{Db, Reader, Writer};
use crate::log::names;
use crate::sys::disk::RealDisk;

const ON: &str = "compression=zstd";
/// Enough keys to make a dictionary worth training.
const KEYS: Range<u32> = 0..1_500;

/// Opens the store with the production rules for training, and without background threads.
fn open(fixture: &Fixture, options: &str) -> Db {
    let options = format!("segment_size=64KiB,blob_threshold=256KiB,{options}");
    open_on(RealDisk, &fixture.path, &options, tuning()).unwrap()
}

/// Returns about 190 bytes that compress only with a dictionary. Each `kind` uses different words.
fn document(kind: u64, key: u32) -> Vec<u8> {
    let mut words = Rng::with_seed(kind);
    let mut numbers = Rng::with_seed(key.into());
    let field = |_| {
        let name: String = (0..26).map(|_| words.alphanumeric()).collect();
        format!("\"{name}\":{},", numbers.u8(..))
    };
    (0..6).map(field).collect::<String>().into_bytes()
}

fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn fill(db: &Db, kind: u64, keys: Range<u32>) {
    for key in keys {
        db.put(&key.to_be_bytes(), &document(kind, key)).unwrap();
    }
}

fn check(reader: &dyn Reader, kind: u64, keys: Range<u32>) {
    for key in keys {
        assert_eq!(reader.get(&key.to_be_bytes()).unwrap(), Some(document(kind, key)), "key {key}");
    }
}

/// Creates a store with one dictionary, which all its values use.
fn compressed_store(fixture: &Fixture) -> Db {
    let db = open(fixture, ON);
    fill(&db, 1, KEYS);
    db.compact().unwrap();
    assert!(ratio(&db) > 4.0 && fixture.names(".dict").len() == 1);
    db
}

fn ratio(db: &Db) -> f64 {
    db.stats().unwrap().compression_ratio
}

fn format_version(fixture: &Fixture) -> u8 {
    fixture.files()[names::MANIFEST][8]
}

/// Runs the maintenance of an idle store until no work is left.
fn finish_maintenance(db: &Db) {
    while db.instance.maintenance().unwrap().maintain(true).unwrap().is_zero() {}
}
