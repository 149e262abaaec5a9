//! A store that was baked into a container's image, and so starts in a lower layer of overlayfs.

use std::process::Command;

use hashkv::Db;

use crate::common::{assert_sound, open};
use crate::mounts::Mount;
use crate::stage::{Stage, in_own_process, run};

fn bake(stage: &Stage, overlay_options: &str) -> Option<Mount> {
    let mount = Mount::ext4(stage, 64)?;
    write(stage, &stage.open("auto_compact=false"), 400);
    mount.into_overlay(overlay_options)
}

fn write(stage: &Stage, db: &Db, commits: usize) {
    (0..commits).for_each(|_| stage.lane(0).write(db).unwrap());
}

fn a_writer_is_followed(stage: &Stage, reader: &Db) {
    let mut checker = stage.lane(0).checker();
    for _ in 0..2 {
        let db = stage.open("");
        for commits in [1, 20, 300] {
            write(stage, &db, commits);
            [&db, reader].into_iter().for_each(|db| checker.check(db));
        }
    }
    assert_sound(&stage.store());
}

#[test]
fn it_is_written_to_and_a_reader_that_came_first_follows() {
    for options in ["", "mmap=false", "shared=true", "sync=always"] {
        in_own_process(options, |stage| {
            bake(stage, "").inspect(|_| a_writer_is_followed(stage, &stage.open("read_only=true")));
        });
    }
}

/// With `metacopy`, a change of mode makes the upper file, and the first write only fills it in.
#[test]
fn a_reader_follows_files_whose_metadata_was_copied_up_earlier() {
    in_own_process("", |stage| {
        let Some(_mount) = bake(stage, "metacopy=on") else { return };
        run(Command::new("chmod").args(["-R", "g+w"]).arg(stage.store())).unwrap();
        a_writer_is_followed(stage, &stage.open("read_only=true"));
    });
}

#[test]
fn a_backup_that_has_the_segments_copied_up_does_not_stop_the_writer() {
    in_own_process("auto_compact=false", |stage| {
        let Some(_mount) = bake(stage, "") else { return };
        let (db, backup) = (stage.open(""), stage.disk().join("backup"));
        assert!(db.backup(&backup).unwrap().linked_bytes > 0);
        stage.lane(0).checker().check(&open(&backup, "read_only=true"));
        // `src/tests/idle.rs` shows that the periodic search for vanished files accepts such copies too.
        write(stage, &db, 70);
        assert_eq!(db.stats().unwrap().background_error, None);
    });
}
