//! Backups while writes and compaction go on.

use std::ops::RangeInclusive;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use hashkv::Db;

use crate::common::{assert_no_damage, open, scaled};
use crate::fixture::Fixture;

fn write_and_transfer(fixture: &Fixture, db: &Db) {
    fixture.lane(0).write(db).unwrap();
    fixture.counters().bank.transfer(db, 0);
}

fn check_backup(fixture: &Fixture, commits: RangeInclusive<u64>) {
    let path = fixture.folder.join("backup");
    assert_no_damage(&path);
    let backup = open(&path, "read_only=true");
    fixture.lane(0).checker().check_stable(&backup, commits);
    crate::common::bank::audit_balances(&backup.snapshot().unwrap());
}

fn each_backup_is_a_consistent_snapshot(options: &str, backup_options: &str) {
    let fixture = Fixture::new();
    let mut writer = fixture.start(0, options, |fixture| {
        let db = fixture.open("");
        fixture.repeat(|| write_and_transfer(fixture, &db))
    });
    writer.run_for(1);
    let db = fixture.open(backup_options);
    for _ in 0..scaled(8) {
        writer.run_for(200);
        let (_, commits) = fixture.lane(0).checker().during(|| db.backup(fixture.folder.join("backup")).unwrap());
        check_backup(&fixture, commits);
    }
    writer.kill();
}

#[test]
fn from_a_reader_beside_the_writer() {
    each_backup_is_a_consistent_snapshot("", "read_only=true");
}

#[test]
fn from_one_shared_writer_beside_another() {
    each_backup_is_a_consistent_snapshot("shared=true", "shared=true");
}

#[test]
fn a_kill_during_a_backup_leaves_the_new_backup_or_the_previous_one() {
    let fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..scaled(8) {
        let mut writer = fixture.start(0, "", |fixture| {
            let db = fixture.open("");
            thread::scope(|scope| {
                scope.spawn(|| {
                    loop {
                        write_and_transfer(fixture, &db);
                    }
                });
                fixture.repeat(|| {
                    let before = fixture.lane(0).acknowledged.load(SeqCst);
                    db.backup(fixture.folder.join("backup")).unwrap();
                    fixture.counters().numbers[0].store(before, SeqCst);
                })
            })
        });
        writer.run_for(1);
        thread::sleep(Duration::from_micros(random.u64(..20_000)));
        writer.kill();
        let backed_up = fixture.counters().numbers[0].load(SeqCst);
        check_backup(&fixture, backed_up..=fixture.lane(0).acknowledged.load(SeqCst) + 1);
    }
}
