//! A real power cut: a file system on a loop device is stopped under a writer, and mounted again.

use std::sync::atomic::Ordering::SeqCst;
use std::{fs, thread};

use fastrand::Rng;
use rustix::process::Signal;

use crate::common::lane::Lane;
use crate::common::scaled;
use crate::mounts::{Mount, ROOMY_MEBIBYTES};
use crate::stage::{Stage, in_own_process};

const LANES: usize = 4;

/// Tells the board how many commits of each thread's lane are durable.
fn write_and_sync(stage: &Stage) {
    let db = &stage.open("");
    let syncs_itself = db.options().sync == hashkv::SyncMode::Always;
    let write = |number: usize| {
        let (lane, mut random) = (stage.lane(number), Rng::with_seed(number as u64));
        stage.repeat(|| {
            if let Err(error) = lane.write(db) {
                assert!(stage.is_cued(1), "{error}");
                stage.linger();
            }
            if syncs_itself || (random.u32(..200) == 0 && db.sync().is_ok()) {
                stage.board().numbers[number].store(lane.acknowledged.load(SeqCst), SeqCst);
            }
        })
    };
    thread::scope(|scope| (0..LANES).for_each(|number| _ = scope.spawn(move || write(number))));
}

fn a_prefix_with_every_synced_commit_survives(stage: &Stage, mount: Option<Mount>) {
    let Some(mount) = mount else { return };
    let (synced, canary) = (&stage.board().numbers[..LANES], stage.disk().join("canary"));
    let (mut random, mut has_lost_data) = (Rng::with_seed(6), false);
    for cut in 0..scaled(5) {
        let mut writer = stage.start(1, &stage.options, write_and_sync);
        writer.run_for(random.u64(1..if stage.options == "sync=always" { 300 } else { 3_000 }));
        fs::remove_file(&canary).ok();
        fs::write(&canary, cut.to_le_bytes()).unwrap();
        // The cut overtakes the system calls that are under way. What they return afterwards does not count.
        stage.cue(1);
        writer.signal(Signal::STOP);
        let durable: Vec<_> = synced.iter().map(|commits| commits.load(SeqCst)).collect();
        mount.cut_power();
        drop(writer);
        stage.cue(0);
        mount.restore_power();
        has_lost_data |= fs::read(&canary).ok() != Some(cut.to_le_bytes().to_vec());

        assert_eq!(hashkv::verify(stage.store()).unwrap().damage, []);
        let lanes = || (0..LANES).map(|number| stage.lane(number));
        let commits_in = |db: hashkv::Db| -> Vec<u64> {
            let check = |lane: Lane<'_>| {
                lane.checker().check_frozen(&db, durable[lane.number]..=lane.acknowledged.load(SeqCst) + 1)
            };
            lanes().map(check).collect()
        };
        let seen_by_reader = commits_in(stage.open("read_only=true"));
        assert_eq!(commits_in(stage.open("")), seen_by_reader);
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
        in_own_process(options, |stage| {
            a_prefix_with_every_synced_commit_survives(stage, Mount::ext4(stage, ROOMY_MEBIBYTES));
        });
    }
}

#[test]
fn on_xfs() {
    for options in MODES {
        in_own_process(options, |stage| {
            a_prefix_with_every_synced_commit_survives(stage, Mount::xfs(stage, ROOMY_MEBIBYTES));
        });
    }
}

#[test]
fn on_btrfs() {
    for options in MODES {
        in_own_process(options, |stage| {
            a_prefix_with_every_synced_commit_survives(stage, Mount::btrfs(stage, ROOMY_MEBIBYTES));
        });
    }
}
