//! A real power cut: a file system on a loop device is stopped under a writer, and mounted again.

use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use fastrand::Rng;
use rustix::process::Signal;

use crate::common::lane::Lane;
use crate::common::scaled;
use crate::fixture::{Fixture, in_own_process};
use crate::mounts::{LARGE_DISK_MEBIBYTES, Mount};

const LANES: usize = 4;

/// Writes one lane on each thread, and records in the shared counters how many of its commits are durable.
fn write_and_sync(fixture: &Fixture) {
    let db = &fixture.open("");
    let syncs_itself = db.options().sync == hashkv::SyncMode::Always;
    let write = |number: usize| {
        let lane = fixture.lane(number);
        let mut random = Rng::with_seed(number as u64);
        fixture.repeat(|| {
            if let Err(error) = lane.write(db) {
                assert!(fixture.has_reached_step(1), "{error}");
                fixture.wait_to_be_killed();
            }
            if syncs_itself || (random.u32(..200) == 0 && db.sync().is_ok()) {
                fixture.counters().numbers[number].store(lane.acknowledged.load(SeqCst), SeqCst);
            }
        })
    };
    thread::scope(|scope| (0..LANES).for_each(|number| _ = scope.spawn(move || write(number))));
}

fn a_prefix_with_every_synced_commit_survives(fixture: &Fixture, mount: Option<Mount>) {
    let Some(mount) = mount else { return };
    let synced = &fixture.counters().numbers[..LANES];
    let canary = fixture.disk().join("canary");
    let mut random = Rng::with_seed(6);
    let mut has_lost_data = false;
    for cut in 0..scaled(5) {
        let mut writer = fixture.start(1, &fixture.options, write_and_sync);
        writer.run_for(random.u64(1..if fixture.options == "sync=always" { 300 } else { 3_000 }));
        fs::remove_file(&canary).ok();
        fs::write(&canary, cut.to_le_bytes()).unwrap();
        // Some system calls are still running when the power is cut. Their results are ignored.
        fixture.set_step(1);
        writer.signal(Signal::STOP);
        let durable: Vec<_> = synced.iter().map(|commits| commits.load(SeqCst)).collect();
        mount.cut_power();
        drop(writer);
        fixture.set_step(0);
        mount.restore_power();
        has_lost_data |= fs::read(&canary).ok() != Some(cut.to_le_bytes().to_vec());

        assert_eq!(hashkv::verify(fixture.store()).unwrap().damage, []);
        let lanes = || (0..LANES).map(|number| fixture.lane(number));
        let commits_in = |db: hashkv::Db| -> Vec<u64> {
            let check = |lane: Lane<'_>| {
                lane.checker().check_stable(&db, durable[lane.number]..=lane.acknowledged.load(SeqCst) + 1)
            };
            lanes().map(check).collect()
        };
        let seen_by_reader = commits_in(fixture.open("read_only=true"));
        assert_eq!(commits_in(fixture.open("")), seen_by_reader);
        for (lane, commits) in lanes().zip(seen_by_reader) {
            lane.acknowledged.store(commits, SeqCst);
            synced[lane.number].store(commits, SeqCst);
        }
    }
    assert!(has_lost_data, "no cut lost an unsynced file, so they prove nothing");
}

const MODES: [&str; 3] = ["sync=never", "sync=always", "shared=true,segment_size=256KiB"];

#[test]
fn on_ext4() {
    for options in MODES {
        in_own_process(options, |fixture| {
            a_prefix_with_every_synced_commit_survives(fixture, Mount::ext4(fixture, LARGE_DISK_MEBIBYTES));
        });
    }
}

#[test]
fn on_xfs() {
    for options in MODES {
        in_own_process(options, |fixture| {
            a_prefix_with_every_synced_commit_survives(fixture, Mount::xfs(fixture, LARGE_DISK_MEBIBYTES));
        });
    }
}

#[test]
fn on_btrfs() {
    for options in MODES {
        in_own_process(options, |fixture| {
            a_prefix_with_every_synced_commit_survives(fixture, Mount::btrfs(fixture, LARGE_DISK_MEBIBYTES));
        });
    }
}
