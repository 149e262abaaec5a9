//! A damaged file gives correct values or an error that names the file. `verify` and `repair` report the damage.
//!
//! These tests use real files, so a read of a mapping past the end of its file would raise a real `SIGBUS`.

mod every_byte;
mod formats;
mod repair;
mod shapes;

use std::time::Duration;

use super::contents::Contents;
use super::fixture::{Fixture, kill, log_end, maintain, rotate};
use crate::api::{Batch, Db, Reader, Writer, record_key};
use crate::base::{Error, ErrorKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Closed,
    /// Closed, and then its hints and checkpoint are removed.
    ClosedWithoutIndex,
    /// Killed after a sync, three segments past its manifest and checkpoint.
    Killed,
}

/// A small store with every kind of record and file. Its log still holds the old values of overwritten keys.
struct Specimen {
    fixture: Fixture,
    contents: Contents,
    /// The file and offset of the record that changes `price` from 1 to 2, in the second of five segments.
    new_price: (String, usize),
    /// The same for the last record of the log, which changes `last` from 1 to 2.
    last_record: (String, usize),
}

/// The keys that the specimen has held at any time.
const KEYS: [&[u8]; 12] =
    [b"price", b"steady", b"gone", b"lease", b"photo", b"video", b"empty", b"x", b"y", b"late", b"last", b"never"];

impl Specimen {
    fn new(ending: Ending) -> Self {
        let fixture = Fixture::new();
        let db = fixture.open("auto_compact=false").unwrap();
        let carts = db.namespace("carts").unwrap();
        let dropped = db.namespace("dropped").unwrap();
        for key in ["price", "steady", "gone", "x", "last"] {
            db.put(key.as_bytes(), b"1").unwrap();
        }
        for namespace in [&carts, &dropped] {
            namespace.put(b"gone", b"1").unwrap();
        }
        db.put(b"photo", &[1; 210]).unwrap();
        db.put_with_ttl(b"lease", b"1", Some(Duration::from_secs(86_400))).unwrap();
        rotate(&db);

        carts.clear().unwrap();
        db.drop_namespace("dropped").unwrap();
        let new_price = log_end(&db);
        db.put(b"price", b"2").unwrap();
        db.put(b"empty", b"").unwrap();
        carts.insert_record(b"1", None).unwrap();
        rotate(&db);
        maintain(&db);

        let mut batch = Batch::new();
        batch.put(b"x", b"2").unwrap();
        batch.delete(b"gone").unwrap();
        batch.put(b"y", b"2").unwrap();
        db.write(&batch).unwrap();
        rotate(&db);
        db.put(b"video", &[2; 210]).unwrap();
        rotate(&db);
        db.put(b"late", b"1").unwrap();
        let last_record = log_end(&db);
        db.put(b"last", b"2").unwrap();

        let contents = Contents::of(&db).unwrap();
        if ending == Ending::Killed {
            db.sync().unwrap();
            kill(&db);
        } else {
            maintain(&db);
            db.close().unwrap();
        }
        if ending == Ending::ClosedWithoutIndex {
            fixture.remove(".hint");
            fixture.remove(".index");
        }
        Self { fixture, contents, new_price, last_record }
    }

    /// Reads everything, checks that each successful read is correct, and returns the errors.
    fn read(&self, db: &Db) -> Vec<Error> {
        let snapshot = db.snapshot().unwrap();
        let record = record_key(1);
        let mut errors = Vec::new();
        for name in ["", "carts", "dropped"] {
            let namespace = snapshot.namespace(name).unwrap();
            for key in KEYS.into_iter().chain([&record[..]]) {
                let expected = self.contents.get(name, key).map(|value| value.bytes.to_vec());
                let answers = [Some(namespace.get(key)), name.is_empty().then(|| db.get(key))];
                for answer in answers.into_iter().flatten() {
                    match answer {
                        Ok(found) => assert_eq!(found, expected, "{}", key.escape_ascii()),
                        Err(error) => errors.push(error),
                    }
                }
            }
        }
        assert_eq!(db.stats().map_or(self.keys(), |stats| stats.keys), self.keys());
        match Contents::of(db) {
            Ok(found) => assert_eq!(found, self.contents),
            Err(error) => errors.push(error),
        }
        errors
    }

    fn keys(&self) -> u64 {
        self.contents.values.len() as u64
    }

    fn assert_is_intact(&self) {
        let errors = self.read(&self.fixture.open("").unwrap());
        assert!(errors.is_empty(), "{}", errors[0]);
    }

    /// The files and offsets that `verify` names.
    fn verify(&self) -> Vec<(String, usize)> {
        let damage = crate::api::verify(&self.fixture.path).unwrap().damage;
        damage.into_iter().map(|damage| (damage.file, damage.offset as usize)).collect()
    }
}

#[track_caller]
fn assert_corruption_at(error: &Error, (file, offset): &(String, usize)) {
    let text = error.to_string();
    assert_eq!(error.kind(), ErrorKind::Corruption, "{text}");
    assert!(text.contains(file) && text.contains(&format!("at offset {offset}:")), "{text}");
}
