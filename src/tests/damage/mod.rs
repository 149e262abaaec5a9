//! Damaged files give right values or an error that names them, and `verify` and `repair` tell the truth about them.
//!
//! These tests use real files, so that reading a mapping past the end of one would be a real signal.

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
    /// Closed, and then rid of its hints and checkpoint.
    Bare,
    /// Killed after a sync, three segments past its manifest and checkpoint.
    Killed,
}

/// A small store with every kind of record and file, in which old values lie behind new ones.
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
        let (carts, dropped) = (db.namespace("carts").unwrap(), db.namespace("dropped").unwrap());
        for key in ["price", "steady", "gone", "x", "last"] {
            db.put(key.as_bytes(), b"1").unwrap();
        }
        [&carts, &dropped].iter().for_each(|namespace| namespace.put(b"gone", b"1").unwrap());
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
        if ending == Ending::Bare {
            fixture.remove(".hint");
            fixture.remove(".index");
        }
        Self { fixture, contents, new_price, last_record }
    }

    /// Reads everything. Returns the errors, having checked that every answer is right.
    fn read(&self, db: &Db) -> Vec<Error> {
        let (snapshot, record, mut errors) = (db.snapshot().unwrap(), record_key(1), Vec::new());
        for name in ["", "carts", "dropped"] {
            let namespace = snapshot.namespace(name).unwrap();
            for key in KEYS.into_iter().chain([&record[..]]) {
                let expected = self.contents.get(name, key).map(|value| value.bytes.to_vec());
                let answers = [Some(namespace.get(key)), name.is_empty().then(|| db.get(key))];
                for answer in answers.into_iter().flatten() {
                    errors.extend(answer.map(|found| assert_eq!(found, expected, "{}", key.escape_ascii())).err());
                }
            }
        }
        assert_eq!(db.stats().map_or(self.keys(), |stats| stats.keys), self.keys());
        errors.extend(Contents::of(db).map(|found| assert_eq!(found, self.contents)).err());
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
fn assert_names(error: &Error, (file, offset): &(String, usize)) {
    let text = error.to_string();
    assert_eq!(error.kind(), ErrorKind::Corruption, "{text}");
    assert!(text.contains(file) && text.contains(&format!("at offset {offset}:")), "{text}");
}
