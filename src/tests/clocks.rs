//! Expiry after the wall clock has jumped one year ahead and back.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::fixture::{Fixture, maintain, open_on, tuning};
use crate::api::{Db, Reader, Writer};
use crate::base::tuning::Tuning;
use crate::fs::Folder;
use crate::log::Manifest;
use crate::sys::disk::RealDisk;
use crate::sys::wall_clock_ms;

const DAY_MS: u64 = 86_400_000;
const YEAR_MS: u64 = 365 * DAY_MS;

struct Store {
    fixture: Fixture,
    clock: Arc<AtomicU64>,
}

impl Store {
    /// Returns an open store whose clock is correct again. Its key `lease` expired while the clock was ahead.
    fn after_a_jump() -> (Self, Db) {
        let store = Self { fixture: Fixture::new(), clock: Arc::new((wall_clock_ms() + YEAR_MS).into()) };
        let db = store.open(&store.fixture.path);
        db.put(b"lease", b"older").unwrap();
        db.put_with_ttl(b"lease", b"", Some(Duration::from_millis(50))).unwrap();
        store.clock.fetch_add(100, Relaxed);
        assert!(!db.contains(b"lease").unwrap());
        store.clock.fetch_sub(YEAR_MS, Relaxed);
        (store, db)
    }

    fn open(&self, path: &std::path::Path) -> Db {
        open_on(RealDisk, path, "", Tuning { clock: Some(self.clock.clone()), ..tuning() }).unwrap()
    }

    #[track_caller]
    fn assert_expiry_is_right(&self, db: &Db) {
        db.put_with_ttl(b"second", b"", Some(Duration::from_secs(1))).unwrap();
        db.put_with_ttl(b"month", b"", Some(Duration::from_millis(30 * DAY_MS))).unwrap();
        let present = || ["lease", "second", "month"].map(|key| db.contains(key.as_bytes()).unwrap());
        assert_eq!(present(), [false, true, true]);
        self.clock.fetch_add(1_000, Relaxed);
        assert_eq!(present(), [false, false, true]);
    }
}

#[test]
fn after_a_clock_jump_new_keys_get_their_full_ttl_and_expired_keys_stay_expired() {
    let (store, db) = Store::after_a_jump();
    store.assert_expiry_is_right(&db);
    db.backup(&store.fixture.copy).and_then(|_| db.close()).unwrap();
    let repaired = store.fixture.copy.with_file_name("repaired");
    crate::api::repair(&store.fixture.path, &repaired).unwrap();
    for path in [&store.fixture.path, &store.fixture.copy, &repaired] {
        let db = store.open(path);
        assert!(db.contains(b"month").unwrap());
        store.assert_expiry_is_right(&db);
        maintain(&db);
        db.compact().unwrap();
        assert_eq!((db.count().unwrap(), db.contains(b"month").unwrap()), (1, true));
        db.clear().unwrap();
        store.assert_expiry_is_right(&db);
    }
}

/// The first release kept one expiry time for the whole store, and saved it in the manifest even if it was in the
/// future.
#[test]
fn expiry_is_correct_after_a_clock_jump_recorded_by_the_first_release() {
    let (store, db) = Store::after_a_jump();
    db.close().unwrap();
    let folder = Folder::open(&RealDisk, &store.fixture.path, false, 0o666).unwrap();
    let manifest = Manifest::read(&folder).unwrap();
    let expired_through = manifest.expired_early.latest_through(u64::MAX);
    assert!(expired_through > wall_clock_ms() + YEAR_MS / 2);
    Manifest { expired_through, expired_early: Default::default(), ..manifest }.write(&folder).unwrap();
    for _ in 0..2 {
        store.assert_expiry_is_right(&store.open(&store.fixture.path));
    }
}
