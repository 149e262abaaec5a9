//! Copies that are made without hashkv: by `cp` and `rsync`, and of hard links.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use hashkv::{Db, ErrorKind, Reader, Writer};

use crate::common::{assert_sound, open, scaled, try_open};
use crate::stage::{Stage, run, skip};

fn link(original: &Path, name: &str) -> PathBuf {
    let copy = original.with_file_name(name);
    // Background work may rename a file under it.
    while let Err(error) = run(Command::new("cp").arg("-al").args([original, &copy])) {
        assert!(error.contains("No such file"), "{error}");
        fs::remove_dir_all(&copy).unwrap();
    }
    copy
}

fn fill(db: &Db, byte: u8) {
    (0..300_u32).for_each(|key| db.put(&key.to_le_bytes(), &[byte; 100]).unwrap());
}

#[track_caller]
fn assert_filled(db: &Db, byte: u8) {
    (0..300_u32).for_each(|key| assert_eq!(db.get(&key.to_le_bytes()).unwrap().unwrap(), [byte; 100]));
}

/// Whether it opened. The reader comes first, since the writer changes it.
#[track_caller]
fn is_prefix_or_refused(stage: &Stage, copy: &Path) -> bool {
    let opened = ["read_only=true", ""].map(|options| match try_open(copy, options) {
        Ok(db) => {
            stage.lane(0).checker().check_frozen(&db, 0..=stage.lane(0).acknowledged.load(SeqCst) + 1);
            true
        }
        Err(error) => {
            assert!(error.to_string().contains("was copied while it was open for writing"), "{error}");
            assert_eq!(error.kind(), ErrorKind::Corruption);
            false
        }
    });
    opened[1]
}

fn copy_beside_a_writer(program: &str, flags: &str) {
    if Command::new(program).arg("--version").output().is_err() {
        return skip(&format!("{program} is not installed"));
    }
    // A longer run takes more stores, since one that is never compacted grows faster than it is copied.
    for options in ["", "auto_compact=false,segment_size=256KiB", "shared=true"].repeat(scaled(1) as usize) {
        let stage = Stage::new();
        let mut writer = stage.start(0, options, |stage| {
            let db = stage.open("");
            stage.repeat(|| stage.lane(0).write(&db).unwrap())
        });
        let copy = stage.disk().join("copy");
        for round in 0..4 {
            writer.run_for(200);
            let is_stopped = round == 0;
            if is_stopped {
                writer.stop();
            }
            // It fails if a file is removed under it, and people use what it leaves all the same.
            let _ = run(Command::new(program).arg(flags).args([stage.store().join("."), copy.clone()]));
            if is_stopped {
                assert!(is_prefix_or_refused(&stage, &copy), "a copy of one moment was refused");
                writer.signal(rustix::process::Signal::CONT);
            } else if copy.join("hashkv.manifest").exists() {
                is_prefix_or_refused(&stage, &copy);
            }
            fs::remove_dir_all(&copy).unwrap();
        }
        writer.kill();
        stage.lane(0).checker().check(&stage.open(""));
        assert_sound(&stage.store());
    }
}

#[test]
fn cp_beside_a_writer_gives_a_prefix_or_a_refusal() {
    copy_beside_a_writer("cp", "-r");
}

#[test]
fn rsync_beside_a_writer_gives_a_prefix_or_a_refusal() {
    copy_beside_a_writer("rsync", "-a");
}

#[test]
fn hard_links_beside_a_writer_give_a_prefix_or_a_refusal() {
    copy_beside_a_writer("cp", "-al");
}

#[test]
fn a_copy_that_missed_a_file_is_refused_every_time_whatever_the_original_does_next() {
    for flags in ["-r", "-al"] {
        let stage = Stage::new();
        let db = stage.open("");
        db.put(b"blob", &[1; 5_000]).and_then(|()| db.sync()).unwrap();
        let copies = ["beside the writer", "after its close", "after another"].map(|name| {
            let copy = stage.disk().join(name);
            run(Command::new("cp").arg(flags).args([&stage.store(), &copy])).unwrap();
            let mut files = fs::read_dir(&copy).unwrap().map(|entry| entry.unwrap().path());
            fs::remove_file(files.find(|file| file.extension().unwrap() == "blob").unwrap()).unwrap();
            copy
        });
        let assert_refused = |copy| (0..2).for_each(|_| assert!(!is_prefix_or_refused(&stage, copy)));
        assert_refused(&copies[0]);
        db.close().unwrap();
        assert_refused(&copies[1]);
        stage.open("").close().unwrap();
        assert_refused(&copies[2]);
    }
}

#[test]
fn hard_linked_copies_are_independent_stores_with_their_own_readers() {
    for options in ["", "shared=true", "mmap=false"] {
        for (is_original_open, is_copy_first) in [(false, false), (false, true), (true, true)] {
            let stage = Stage::new();
            let mut db = Some(stage.open(options));
            db.iter().for_each(|db| fill(db, 0));
            db.take_if(|_| !is_original_open);
            let early_reader = stage.open("read_only=true");
            let path = link(&stage.store(), "copy");
            let copy_reader = open(&path, "read_only=true");
            assert_filled(&copy_reader, 0);

            let copy = is_copy_first.then(|| open(&path, options));
            let db = db.unwrap_or_else(|| stage.open(options));
            fill(&db, 1);
            assert_filled(&copy_reader, 0);
            let copy = copy.unwrap_or_else(|| open(&path, options));
            assert_filled(&copy, 0);
            fill(&copy, 2);
            [&db, &copy].into_iter().for_each(|db| db.compact().unwrap());
            [&db, &early_reader].into_iter().for_each(|db| assert_filled(db, 1));
            [&copy, &copy_reader].into_iter().for_each(|db| assert_filled(db, 2));

            drop((db, copy));
            fill(&stage.open(options), 3);
            assert_filled(&early_reader, 3);
            assert_filled(&open(&path, ""), 2);
            [stage.store(), path].iter().for_each(|store| assert_sound(store));
        }
    }
}

#[test]
fn hard_linked_generations_of_a_backup_keep_their_contents() {
    let stage = Stage::new();
    let (db, latest) = (stage.open("segment_size=1MiB"), stage.disk().join("latest"));
    db.backup(&latest).unwrap();
    let reader = open(&latest, "read_only=true");
    let generations = [0, 1, 2].map(|byte| {
        fill(&db, byte);
        db.backup(&latest).unwrap();
        assert_filled(&reader, byte);
        let path = link(&latest, &byte.to_string());
        (byte, open(&path, "read_only=true"), path)
    });
    for (byte, generation_reader, path) in generations {
        assert_filled(&generation_reader, byte);
        let restored = open(&path, "");
        assert_filled(&restored, byte);
        fill(&restored, 9);
        assert_filled(&generation_reader, 9);
    }
    assert_filled(&reader, 2);
    db.backup(&latest).unwrap();
    assert_sound(&latest);
}
