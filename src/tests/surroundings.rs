//! Simulated clock jumps, temporary resource shortages, removed files, and a disk that hangs.

use std::sync::mpsc::channel;
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use super::fixture::{open_on, tuning};
use super::sim::{Call, Fault, Plan, Run, SimDisk, Step};
use super::{Seed, seeds};
use crate::api::{Reader, Writer};
use crate::base::tuning::Tuning;
use crate::fs::Folder;
use crate::log::names;

/// Runs random steps, about a quarter of them from `extra`, and sometimes injects one of `faults` into a few calls.
fn run_with(extra: &[Step], faults: &[Fault], check: impl Fn(&Run)) {
    for seed in seeds(30) {
        let _seed = Seed(seed);
        let mut run = Run::new(seed, Plan { crash_odds: 0.03, ..Plan::default() });
        let mut rng = Rng::with_seed(!seed);
        run.restart_odds = 0.05;
        for _ in 0..150 {
            if let Some(&fault) = rng.choice(faults)
                && rng.u8(..4) == 0
            {
                run.disk.fail(fault, rng.usize(..20), rng.choice([1, 5, 60]).unwrap());
            }
            let step = if rng.u8(..4) == 0 { *rng.choice(extra).unwrap() } else { run.random_step() };
            run.take(step);
            check(&run);
        }
        run.remove_essential_files();
    }
}

#[test]
fn keys_get_their_full_ttl_and_stay_expired_however_the_clock_jumps() {
    run_with(&[Step::SetClockAhead, Step::SetClockBack, Step::LetTimePass, Step::Follow], &[], |_| {});
}

#[test]
fn a_temporary_shortage_of_descriptors_or_memory_never_requires_a_reopen() {
    run_with(&[Step::Follow], &[Fault::NoDescriptors, Fault::NoAddressSpace], |run| assert!(!run.needs_reopen));
}

#[test]
fn a_follower_recovers_from_any_temporary_failure() {
    run_with(&[Step::Follow], &Fault::ALL, |_| {});
}

#[test]
fn hints_the_checkpoint_and_the_reserve_may_be_removed_at_any_step() {
    run_with(&[Step::RemoveOptionalFile, Step::Maintain, Step::Follow], &[], |_| {});
}

#[test]
fn a_sync_that_hangs_does_not_block_other_stores() {
    let open = |disk: &SimDisk| {
        let db =
            open_on(disk.clone(), "/store".as_ref(), "sync=interval,sync_interval=1ms", Tuning::default()).unwrap();
        db.put(b"first", b"").and_then(|()| db.sync()).unwrap();
        db
    };
    let (synced, syncs) = channel();
    // Each store's sync is reached while those of all the stores before it hang.
    let hanging: Vec<_> = (0..4)
        .map(|_| {
            let disk = SimDisk::ordinary();
            let (release, released) = channel::<()>();
            let synced = synced.clone();
            let db = open(&disk);
            disk.before_next(Call::Sync, move || _ = synced.send(()).map(|()| released.recv()));
            db.put(b"key", b"").unwrap();
            syncs.recv_timeout(Duration::from_secs(60)).unwrap();
            (release, db)
        })
        .collect();
    drop(hanging);
}

#[test]
fn a_read_waits_while_another_thread_moves_to_a_new_control_page() {
    let disk = SimDisk::ordinary();
    let open = |options| open_on(disk.clone(), "/backup".as_ref(), options, tuning()).unwrap();
    let folder = |path: &str| Folder::open(&disk, path.as_ref(), true, 0o700).unwrap();
    disk.open("").unwrap().backup("/backup").unwrap();
    let reader = open("read_only=true");
    // The hard link makes the writer create a new control page, whose generation then reaches that of the old page.
    folder("/backup").link(names::CONTROL, &folder("/copy")).unwrap();
    let writer = open("");
    writer.put(b"key", b"new").unwrap();

    let (paused, has_paused) = channel();
    let same_disk = disk.clone();
    let pause = move || _ = paused.send(()).map(|()| thread::sleep(Duration::from_millis(200)));
    // The page is mapped first, and then the segment.
    disk.before_next(Call::Map, move || same_disk.before_next(Call::Map, pause));
    thread::scope(|scope| {
        scope.spawn(|| reader.count().unwrap());
        has_paused.recv_timeout(Duration::from_secs(60)).unwrap();
        assert_eq!(reader.get(b"key").unwrap().as_deref(), Some(&b"new"[..]));
    });
}
