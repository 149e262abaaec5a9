//! Crashes and failing calls at each step of beginning compression, training, dropping and converting back.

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

/// A dictionary is trained, replaced, backed up and dropped, and the store may be opened without the option.
fn tour() -> Vec<Step> {
    use Step::*;
    let first = [Batch, Batch, Batch, Chores, Put, Sync, Stream, Batch, Compact, Backup, Batch, Transaction, Chores];
    [&first[..], &[Clear, DropNamespace, Chores, Reopen, Compact, Batch, Backup, Reopen, Compact]].concat()
}

fn start(seed: u64, plan: Plan) -> Run {
    let mut run = Run::new(seed, plan);
    run.compresses = true;
    run
}

/// Returns whether a dictionary was trained.
fn crash_throughout(seed: u64, has_faults: bool) -> bool {
    let (mut run, mut rng) = (start(seed, Plan { crash_odds: 1.0, ..Plan::default() }), Rng::with_seed(!seed));
    tour().into_iter().for_each(|step| run.take(step));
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
fn a_crash_at_any_step_keeps_the_promises() {
    let trained = seeds(RUNS).filter(|&seed| {
        let _seed = Seed(seed);
        crash_throughout(seed, seed % 2 == 1)
    });
    assert!(trained.count() >= seeds(RUNS).count() / 2);
}

/// Nothing else syncs the folder here between the training and the power cut.
#[test]
fn a_synced_value_has_its_dictionary_after_a_power_cut_thanks_to_both_its_syncs() {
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
fn calls_to_the_disk_fail_in_turn() {
    for seed in seeds(1) {
        let (_seed, mut healthy) = (Seed(seed), start(seed, Plan::default()));
        tour().into_iter().for_each(|step| healthy.take(step));
        let (calls, mut rng) = (std::mem::take(&mut healthy.disk.machine().plan.calls), Rng::with_seed(seed));
        for (number, call) in calls.into_iter().enumerate().skip(rng.usize(..7)).step_by(7) {
            let faults: Vec<_> = Fault::ALL.into_iter().filter(|fault| fault.strikes(call)).collect();
            let failure = rng.choice(faults).map(|fault| Failure { fault, calls: number..number + 1 });
            let mut run = start(seed, Plan { failure, ..Plan::default() });
            let struck = tour().into_iter().find(|&step| {
                run.take(step);
                run.disk.machine().plan.calls.len() > number
            });
            [struck.expect("a seed always makes the same calls"), Step::Put, Step::Sync]
                .into_iter()
                .for_each(|step| run.take(step));
            run.audit_crash(Crash::PowerCut);
        }
    }
}
