//! Backups while writes and compaction go on.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use hashkv::Db;

use crate::common::{assert_sound, open, scaled};
use crate::stage::Stage;

fn write_and_transfer(stage: &Stage, db: &Db) {
    stage.lane(0).write(db).unwrap();
    stage.board().bank.transfer(db, 0);
}

fn check_backup(stage: &Stage, commits: RangeInclusive<u64>) {
    let path = stage.folder.join("backup");
    assert_sound(&path);
    let backup = open(&path, "read_only=true");
    stage.lane(0).checker().check_frozen(&backup, commits);
    crate::common::bank::audit_balances(&backup.snapshot().unwrap());
}

fn each_backup_is_one_moment_of_the_call(options: &str, backup_options: &str) {
    let stage = Stage::new();
    let mut writer = stage.start(0, options, |stage| {
        let db = stage.open("");
        stage.repeat(|| write_and_transfer(stage, &db))
    });
    writer.run_for(1);
    let db = stage.open(backup_options);
    for _ in 0..scaled(8) {
        writer.run_for(200);
        let (_, commits) = stage.lane(0).checker().during(|| db.backup(stage.folder.join("backup")).unwrap());
        check_backup(&stage, commits);
    }
    writer.kill();
}

#[test]
fn from_a_reader_beside_the_writer() {
    each_backup_is_one_moment_of_the_call("", "read_only=true");
}

#[test]
fn from_one_shared_writer_beside_another() {
    each_backup_is_one_moment_of_the_call("shared=true", "shared=true");
}

#[test]
fn a_writer_killed_in_a_backup_leaves_that_one_or_the_one_before() {
    let (stage, mut random) = (Stage::new(), fastrand::Rng::with_seed(4));
    for _ in 0..scaled(8) {
        let mut writer = stage.start(0, "", |stage| {
            let db = stage.open("");
            thread::scope(|scope| {
                scope.spawn(|| {
                    loop {
                        write_and_transfer(stage, &db);
                    }
                });
                stage.repeat(|| {
                    let before = stage.lane(0).acknowledged.load(SeqCst);
                    db.backup(stage.folder.join("backup")).unwrap();
                    stage.board().numbers[0].store(before, SeqCst);
                })
            })
        });
        writer.run_for(1);
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        writer.kill();
        let backed_up = stage.board().numbers[0].load(SeqCst);
        check_backup(&stage, backed_up..=stage.lane(0).acknowledged.load(SeqCst) + 1);
    }
}
