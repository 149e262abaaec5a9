//! A store that was baked into a container's image, and so starts in a lower layer of overlayfs.

use std::process::Command;

use hashkv::Db;

use crate::common::{assert_no_damage, open};
use crate::fixture::{Fixture, in_own_process, run};
use crate::mounts::Mount;

fn create_store_in_lower_layer(fixture: &Fixture, overlay_options: &str) -> Option<Mount> {
    let mount = Mount::ext4(fixture, 64)?;
    write(fixture, &fixture.open("auto_compact=false"), 400);
    mount.into_overlay(overlay_options)
}

fn write(fixture: &Fixture, db: &Db, commits: usize) {
    for _ in 0..commits {
        fixture.lane(0).write(db).unwrap();
    }
}

fn check_reader_follows_writer(fixture: &Fixture, reader: &Db) {
    let mut checker = fixture.lane(0).checker();
    for _ in 0..2 {
        let db = fixture.open("");
        for commits in [1, 20, 300] {
            write(fixture, &db, commits);
            for db in [&db, reader] {
                checker.check(db);
            }
        }
    }
    assert_no_damage(&fixture.store());
}

#[test]
fn a_reader_that_opened_before_the_copy_up_sees_later_writes() {
    for options in ["", "mmap=false", "shared=true", "sync=always"] {
        in_own_process(options, |fixture| {
            let Some(_mount) = create_store_in_lower_layer(fixture, "") else { return };
            check_reader_follows_writer(fixture, &fixture.open("read_only=true"));
        });
    }
}

/// With `metacopy`, `chmod` creates the file in the upper layer, and its data is copied up at the first write.
#[test]
fn a_reader_follows_files_whose_metadata_was_copied_up_earlier() {
    in_own_process("", |fixture| {
        let Some(_mount) = create_store_in_lower_layer(fixture, "metacopy=on") else { return };
        run(Command::new("chmod").args(["-R", "g+w"]).arg(fixture.store())).unwrap();
        check_reader_follows_writer(fixture, &fixture.open("read_only=true"));
    });
}

#[test]
fn a_backup_that_causes_a_copy_up_does_not_stop_the_writer() {
    in_own_process("auto_compact=false", |fixture| {
        let Some(_mount) = create_store_in_lower_layer(fixture, "") else { return };
        let db = fixture.open("");
        let backup = fixture.disk().join("backup");
        assert!(db.backup(&backup).unwrap().linked_bytes > 0);
        fixture.lane(0).checker().check(&open(&backup, "read_only=true"));
        // `src/tests/idle.rs` shows that the periodic search for vanished files accepts such copies too.
        write(fixture, &db, 70);
        assert_eq!(db.stats().unwrap().background_error, None);
    });
}
