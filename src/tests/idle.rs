//! Work that maintenance must not do, however much time passes. The tests move the clock and run maintenance
//! themselves.

use std::fs;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::fixture::{Fixture, open_on, rotate, tuning};
use crate::api::{Db, Reader, Writer};
use crate::base::tuning::Tuning;
use crate::log::names;
use crate::sys::disk::RealDisk;

const HOUR: Duration = Duration::from_secs(3_600);

struct Clock(Arc<AtomicU64>);

impl Clock {
    fn new() -> Self {
        Self(Arc::new(AtomicU64::new(1_700_000_000_000)))
    }

    fn open(&self, path: &Path, options: &str) -> Db {
        open_on(RealDisk, path, options, Tuning { clock: Some(self.0.clone()), ..tuning() }).unwrap()
    }

    /// Each hour has one round of maintenance as for a busy store, and one as for an idle store.
    fn pass_a_day(&self, db: &Db) {
        for _ in 0..24 {
            self.0.fetch_add(HOUR.as_millis() as u64, Relaxed);
            for is_idle in [false, true] {
                db.instance.maintenance().unwrap().maintain(is_idle).unwrap();
            }
        }
    }
}

/// Leaves 100 keys, and four times as much garbage.
fn overwrite(db: &Db) {
    for number in 0..500_u32 {
        db.put(&(number % 100).to_le_bytes(), &[7; 100]).unwrap();
    }
}

#[test]
fn an_idle_store_writes_nothing() {
    for options in ["", "shared=true", "sync=always"] {
        let fixture = Fixture::new();
        let clock = Clock::new();
        let db = clock.open(&fixture.path, options);
        overwrite(&db);
        db.put_with_ttl(b"expires much later", b"", Some(1_000 * HOUR)).unwrap();
        clock.pass_a_day(&db);
        // The inode number and modification time reveal a file that was rewritten with the same bytes.
        let files = || {
            let mut files = fixture.files();
            files.remove(names::CONTROL);
            let metadata = files.keys().map(|name| fs::metadata(fixture.path.join(name)).unwrap());
            let versions: Vec<_> = metadata.map(|file| (file.ino(), file.modified().unwrap())).collect();
            (files, versions)
        };
        let before = files();
        clock.pass_a_day(&db);
        assert!(files() == before, "{options}");
    }
}

#[test]
fn a_backup_is_not_maintained_until_it_is_written_to() {
    let fixture = Fixture::new();
    let clock = Clock::new();
    let db = clock.open(&fixture.path, "auto_compact=false");
    for options in ["", "shared=true", "read_only=true"] {
        overwrite(&db);
        db.put_with_ttl(b"expires", b"", Some(HOUR)).unwrap();
        db.backup(&fixture.copy).unwrap();
        let copy = clock.open(&fixture.copy, options);
        clock.pass_a_day(&copy);
        assert_eq!(copy.stats().unwrap().compactions, 0);
        copy.close().unwrap();
        // This is refused if the copy has any write of its own.
        db.compact().and_then(|()| db.backup(&fixture.copy)).unwrap();
    }
    overwrite(&db);
    db.put_with_ttl(b"expires", b"", Some(HOUR)).and_then(|()| db.backup(&fixture.copy)).unwrap();
    let copy = clock.open(&fixture.copy, "");
    copy.put(b"first write", b"").unwrap();
    clock.pass_a_day(&copy);
    assert!(copy.stats().unwrap().compactions > 0 && copy.get(b"expires").unwrap().is_none());
}

#[test]
fn a_shared_writer_does_not_compact_while_another_does() {
    let fixture = Fixture::new();
    let clock = Clock::new();
    let [compactor, other] = [(); 2].map(|()| clock.open(&fixture.path, "shared=true"));
    overwrite(&other);
    let cancelled = compactor.compact_with_progress(&mut |progress| {
        if progress.done_bytes == 0 {
            return ControlFlow::Continue(());
        }
        overwrite(&other);
        clock.pass_a_day(&other);
        ControlFlow::Break(())
    });
    assert!(cancelled.is_err());
    assert_eq!(other.stats().unwrap().compactions, 0);
    clock.pass_a_day(&other);
    assert!(other.stats().unwrap().compactions > 0);
}

/// Overlayfs replaces a file of a lower layer in this way when a backup links it.
#[test]
fn a_sealed_segment_that_is_replaced_by_a_copy_is_not_reported_missing() {
    let fixture = Fixture::new();
    let clock = Clock::new();
    let db = clock.open(&fixture.path, "auto_compact=false");
    overwrite(&db);
    rotate(&db);
    db.put(b"key", b"value").and_then(|()| db.sync()).unwrap();
    let engine = db.instance.engine().unwrap();
    let segments = engine.current_state().view.segments.all().to_vec();
    let (_active, sealed) = segments.split_last().unwrap();
    for segment in sealed {
        let path = fixture.path.join(segment.id.segment_name());
        fs::copy(&path, &fixture.copy).and_then(|_| fs::rename(&fixture.copy, &path)).unwrap();
    }
    clock.pass_a_day(&db);
    // Maintenance makes this check by the monotonic clock, which a test cannot move.
    engine.check_present(&segments).unwrap();
    db.put(b"key", b"value").and_then(|()| db.close()).unwrap();
}
