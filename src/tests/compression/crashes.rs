//! Crashes and failing calls while compression is turned on or off, and while dictionaries are trained or dropped.

use std::path::Path;

use fastrand::Rng;

use super::{document, fill};
use crate::api::Reader;
use crate::base::tuning::Tuning;
use crate::fs::SyncPoint;
use crate::tests::fixture::{maintain, open_on};
use crate::tests::sim::{Crash, Failure, Fault, FileSystem, Plan, Run, SimDisk, Step};
use crate::tests::{Seed, seeds};

const RUNS: u64 = 4;

/// Steps that train, replace, back up and drop a dictionary. A reopen may turn compression off.
fn scenario() -> Vec<Step> {
    use Step::*;
    let first =
        [Batch, Batch, Batch, Maintain, Put, Sync, Stream, Batch, Compact, Backup, Batch, Transaction, Maintain];
    [&first[..], &[Clear, DropNamespace, Maintain, Reopen, Compact, Batch, Backup, Reopen, Compact]].concat()
}

fn start(seed: u64, plan: Plan) -> Run {
    let mut run = Run::new(seed, plan);
    run.compresses = true;
    run
}

/// Returns whether a dictionary was trained.
fn crash_throughout(seed: u64, has_faults: bool) -> bool {
    let mut run = start(seed, Plan { crash_odds: 1.0, ..Plan::default() });
    let mut rng = Rng::with_seed(!seed);
    for step in scenario() {
        run.take(step);
    }
    (run.restart_odds, run.disk.machine().plan.crash_odds) = (0.015, 0.3);
    for _ in 0..40 {
        if has_faults && rng.u8(..4) == 0 {
            run.disk.fail(rng.choice(Fault::ALL).unwrap(), rng.usize(..30), rng.choice([1, 1, 3, 40]).unwrap());
        }
        let step = run.random_step();
        run.take(step);
    }
    run.disk.machine().plan.sync_points.contains(&SyncPoint::Dictionary)
}

#[test]
fn a_crash_at_any_step_keeps_the_durability_guarantees() {
    let trained = seeds(RUNS).filter(|&seed| {
        let _seed = Seed(seed);
        crash_throughout(seed, seed % 2 == 1)
    });
    assert!(trained.count() >= seeds(RUNS).count() / 2);
}

/// Nothing else syncs the folder here between the training and the power cut.
#[test]
fn a_dictionary_needs_both_its_file_sync_and_its_folder_sync_to_survive_a_power_cut() {
    let open = |disk| {
        let tuning = Tuning { background_threads: false, trains_eagerly: true, ..Tuning::default() };
        open_on(disk, Path::new("/store"), "segment_size=1MiB,compression=zstd", tuning)
    };
    for omitted in [None, Some(SyncPoint::Dictionary), Some(SyncPoint::DictionaryName)] {
        let disk = SimDisk::new(FileSystem::ORDINARY, Plan { omitted, ..Plan::default() }, 1);
        let db = open(disk.clone()).unwrap();
        fill(&db, 1, 0..30);
        maintain(&db);
        fill(&db, 1, 30..31);
        db.sync().unwrap();
        let read = || open(disk.after(Crash::PowerCut))?.get(&30u32.to_be_bytes());
        let always_survives = (0..20).all(|_| read().is_ok_and(|value| value == Some(document(1, 30))));
        assert_eq!(always_survives, omitted.is_none(), "without {omitted:?}");
    }
}

#[test]
fn the_store_recovers_from_a_failure_of_every_seventh_disk_call() {
    for seed in seeds(1) {
        let _seed = Seed(seed);
        let mut healthy = start(seed, Plan::default());
        for step in scenario() {
            healthy.take(step);
        }
        let calls = std::mem::take(&mut healthy.disk.machine().plan.calls);
        let mut rng = Rng::with_seed(seed);
        for (number, call) in calls.into_iter().enumerate().skip(rng.usize(..7)).step_by(7) {
            let faults: Vec<_> = Fault::ALL.into_iter().filter(|fault| fault.applies_to(call)).collect();
            let failure = rng.choice(faults).map(|fault| Failure { fault, calls: number..number + 1 });
            let mut run = start(seed, Plan { failure, ..Plan::default() });
            let failed_step = scenario().into_iter().find(|&step| {
                run.take(step);
                run.disk.machine().plan.calls.len() > number
            });
            for step in [failed_step.expect("a seed always makes the same calls"), Step::Put, Step::Sync] {
                run.take(step);
            }
            run.audit_crash(Crash::PowerCut);
        }
    }
}
