use std::ops::ControlFlow;

use super::{
    KEYS, ON, check, compressed_store, document, fill, finish_maintenance, format_version, open, random_bytes, ratio,
};
use crate::api::{Db, Reader, Writer};
use crate::base::ErrorKind;
use crate::log::names;
use crate::tests::fixture::Fixture;

/// Writes the keys, and runs maintenance after every 100 of them.
fn fill_slowly(db: &Db, kind: u64, keys: std::ops::Range<u32>) {
    for start in keys.step_by(100) {
        fill(db, kind, start..start + 100);
        finish_maintenance(db);
    }
}

#[test]
fn a_dictionary_is_trained_automatically_for_each_namespace_that_benefits() {
    let fixture = Fixture::new();
    let db = open(&fixture, ON);
    let [first, second, few, random] = ["1", "2", "few", "random"].map(|name| db.namespace(name).unwrap());
    fill_slowly(&first, 1, KEYS);
    fill_slowly(&second, 2, KEYS);
    assert!(ratio(&db) > 4.0, "what came before the dictionary is compressed too");
    fill_slowly(&few, 3, 0..100);
    for key in KEYS {
        random.put(&key.to_be_bytes(), &random_bytes(key.into(), 200)).unwrap();
    }
    finish_maintenance(&db);
    assert_eq!(fixture.names(".dict").len(), 2);
    db.drop_namespace("1").and_then(|_| second.clear()).unwrap();
    finish_maintenance(&db);
    assert!(fixture.names(".dict").is_empty());
}

#[test]
fn a_program_that_closes_at_once_leaves_its_values_compressed() {
    let fixture = Fixture::new();
    let db = Db::open(&fixture.path, ON.parse().unwrap()).unwrap();
    fill(&db, 1, KEYS);
    db.close().unwrap();
    assert!(ratio(&open(&fixture, "read_only=true")) > 4.0);
}

#[test]
fn a_close_finishes_the_training_or_the_conversion_that_it_interrupts() {
    for has_trained in [false, true] {
        let fixture = Fixture::new();
        let db = open(&fixture, "compression=zstd,segment_size=8MiB");
        let maintenance = db.instance.maintenance().unwrap();
        fill(&db, 1, KEYS);
        if has_trained {
            maintenance.maintain(false).unwrap();
        }
        maintenance.engine().begin_close();
        assert_eq!(maintenance.maintain(true).unwrap_err().kind(), ErrorKind::Closed);
        assert_eq!(fixture.names(".dict").len(), usize::from(has_trained));
        db.close().unwrap();
        assert!(ratio(&open(&fixture, "read_only=true")) > 4.0, "has_trained: {has_trained}");
    }
}

#[test]
fn background_work_finishes_the_conversion_of_a_cancelled_compaction() {
    let fixture = Fixture::new();
    let db = open(&fixture, ON);
    fill(&db, 1, KEYS);
    let once_trained = &mut |_| match fixture.names(".dict").len() {
        0 => ControlFlow::Continue(()),
        _ => ControlFlow::Break(()),
    };
    assert_eq!(db.compact_with_progress(once_trained).unwrap_err().kind(), ErrorKind::Cancelled);
    assert!(ratio(&db) < 2.0);
    finish_maintenance(&db);
    assert!(ratio(&db) > 4.0);
}

#[test]
fn changing_values_get_a_new_dictionary_and_the_old_one_is_removed_with_its_last_record() {
    let fixture = Fixture::new();
    let db = compressed_store(&fixture);
    let follower = open(&fixture, "read_only=true");
    let old = fixture.names(".dict").remove(0);
    fill_slowly(&db, 1, 1_500..2_000);
    fill_slowly(&db, 2, 2_000..6_000);
    assert!(ratio(&db) > 3.0 && fixture.names(".dict").len() > 1);
    db.compact().unwrap();
    assert!(ratio(&db) > 4.0 && fixture.names(".dict").contains(&old));

    let snapshot = follower.snapshot().unwrap();
    fill_slowly(&db, 2, 0..2_000);
    db.compact().unwrap();
    check(&follower, 2, 0..6_000);
    check(&snapshot, 1, 0..2_000);
    drop(snapshot);
    finish_maintenance(&db);
    assert!(!fixture.names(".dict").contains(&old));
    for key in 0..6_000u32 {
        assert!(db.delete(&key.to_be_bytes()).unwrap());
    }
    db.compact().unwrap();
    assert!(fixture.names(".dict").is_empty());
}

#[test]
fn shared_writers_share_dictionaries_and_keep_format_2_while_one_of_them_compresses() {
    let fixture = Fixture::new();
    let [one, other, plain] = [ON, ON, ""].map(|options| open(&fixture, &format!("shared=true,{options}")));
    fill_slowly(&one, 1, KEYS);
    let before = one.stats().unwrap().live_bytes;
    fill(&other, 1, 1_500..3_000);
    assert!(one.stats().unwrap().live_bytes < before * 5 / 2);
    plain.compact().unwrap();
    assert_eq!((ratio(&other), format_version(&fixture)), (1.0, 2));
    fill_slowly(&other, 1, 3_000..6_000);
    check(&plain, 1, 0..6_000);
    assert!(ratio(&plain) > 4.0);
}

#[test]
fn a_compressed_cache_holds_more_keys_and_stays_within_its_limit_when_decompressed() {
    let fixture = Fixture::new();
    let folder_bytes = || fixture.files().values().map(Vec::len).sum::<usize>();
    let db = open(&fixture, "max_size=1MiB,compression=zstd");
    for kind in 0..3 {
        fill_slowly(&db, kind.into(), kind * 20_000..(kind + 1) * 20_000);
        assert!(folder_bytes() < 1_100 << 10);
    }
    assert!(db.count().unwrap() > 12_000 && fixture.names(".dict").len() <= 3);
    db.close().unwrap();
    let db = open(&fixture, "max_size=1MiB");
    db.compact().unwrap();
    assert!(folder_bytes() < 1_100 << 10 && db.count().unwrap() > 2_000);
    for key in 40_000..60_000u32 {
        assert!(db.get(&key.to_be_bytes()).unwrap().is_none_or(|value| value == document(2, key)));
    }
}

#[test]
fn threads_write_while_dictionaries_are_trained_and_dropped() {
    let fixture = Fixture::new();
    let db = Db::open(&fixture.path, "compression=zstd,segment_size=64KiB".parse().unwrap()).unwrap();
    std::thread::scope(|scope| {
        let writers = [0..500, 500..1_000].map(|keys| {
            let db = &db;
            scope.spawn(move || {
                for kind in 0..30 {
                    fill(db, kind / 3, keys.clone());
                    check(db, kind / 3, keys.clone());
                }
            })
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            db.compact().unwrap();
        }
    });
    check(&db, 9, 0..1_000);
    assert_eq!(db.stats().unwrap().background_error, None);
}

#[test]
fn eviction_drops_dictionaries_without_background_compaction() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    let db = open(&fixture, "max_size=1MiB,auto_compact=false");
    for key in 0..2_000u32 {
        db.put(&key.to_le_bytes(), &random_bytes(key.into(), 1_000)).unwrap();
    }
    assert!(fixture.names(".dict").is_empty());
}

#[test]
fn a_reader_learns_that_the_store_is_of_format_1_again() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    let db = open(&fixture, "");
    let follower = open(&fixture, "read_only=true");
    db.compact_with_progress(&mut |_| {
        check(&follower, 1, 0..1);
        ControlFlow::Continue(())
    })
    .unwrap();
    follower.backup(&fixture.copy).unwrap();
    assert_eq!(std::fs::read(fixture.copy.join(names::MANIFEST)).unwrap()[8], 1);
}

#[test]
fn a_compaction_replaces_a_dictionary_only_after_one_of_its_values_is_deleted() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    let db = open(&fixture, ON);
    let first = fixture.names(".dict");
    fill(&db, 1, 1_500..1_600);
    db.compact().unwrap();
    assert_eq!(fixture.names(".dict"), first);
    db.delete(&0u32.to_be_bytes()).and_then(|_| db.compact()).unwrap();
    let second = fixture.names(".dict");
    assert!(second.len() == 1 && second != first && ratio(&db) > 4.0);
    check(&db, 1, 1..1_600);
}

#[test]
fn a_writer_trains_on_what_others_have_written() {
    for is_open_meanwhile in [true, false] {
        let fixture = Fixture::new();
        let options = "shared=true,compression=zstd";
        let parent = is_open_meanwhile.then(|| open(&fixture, options));
        for start in KEYS.step_by(100) {
            let job = open(&fixture, options);
            fill(&job, 1, start..start + 100);
            job.instance.maintenance().unwrap().abandon();
        }
        let db = parent.unwrap_or_else(|| open(&fixture, options));
        finish_maintenance(&db);
        assert!(ratio(&db) > 4.0, "is_open_meanwhile: {is_open_meanwhile}");
    }
}

#[test]
fn the_memory_of_loaded_dictionaries_is_reported() {
    let fixture = Fixture::new();
    compressed_store(&fixture).close().unwrap();
    let db = open(&fixture, ON);
    let dictionaries = db.instance.engine().unwrap().current_state().view.files.dictionaries.clone();
    check(&db, 1, KEYS);
    assert!(dictionaries.memory_bytes() > 0 && db.stats().unwrap().compression_bytes > 0);
    assert_eq!(open(&Fixture::new(), "").stats().unwrap().compression_bytes, 0);
}
