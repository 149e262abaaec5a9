//! Power cuts, kills and failing calls, on the simulated disk.

use std::panic::catch_unwind;

use fastrand::Rng;

use super::sim::{Crash, Failure, Fault, Plan, Run, Step};
use super::{Seed, seeds};
use crate::fs::SyncPoint;

const STEPS: usize = 120;
const RUNS: u64 = 50;
const CREATION_RUNS: u64 = 200;
/// The required average, which gives at least 10,000 crash states in total. A run has about 330, which gives about a
/// million with `HASHKV_SOAK=60`.
const CRASH_STATES_PER_RUN: usize = 200;

/// Runs random steps and simulates crashes throughout. Returns how many different crash states were audited.
fn crash_throughout(seed: u64, omitted: Option<SyncPoint>, has_faults: bool) -> usize {
    let mut run = Run::new(seed, Plan { crash_odds: 0.5, omitted, ..Plan::default() });
    let mut rng = Rng::with_seed(!seed);
    run.restart_odds = 0.015;
    for _ in 0..STEPS {
        if has_faults && rng.u8(..4) == 0 {
            run.disk.fail(rng.choice(Fault::ALL).unwrap(), rng.usize(..30), rng.choice([1, 1, 3, 40]).unwrap());
        }
        let step = run.random_step();
        run.take(step);
    }
    run.audited.len()
}

#[test]
fn a_crash_leaves_a_prefix_of_the_commits_that_includes_every_synced_commit() {
    let mut states = 0;
    for seed in seeds(RUNS) {
        let _seed = Seed(seed);
        states += crash_throughout(seed, None, false);
    }
    println!("{states} different crash states");
    assert!(seeds(RUNS).count() == 1 || states >= seeds(RUNS).count() * CRASH_STATES_PER_RUN);
}

/// A long run tries only a few crashes while the store is created, so these short runs try many more.
fn crash_during_creation(seed: u64, omitted: Option<SyncPoint>) {
    Run::new(seed, Plan { crash_odds: 1.0, omitted, ..Plan::default() }).take(Step::Put);
}

#[test]
fn a_crash_during_creation_leaves_a_store_or_none() {
    for seed in seeds(CREATION_RUNS) {
        let _seed = Seed(seed);
        crash_during_creation(seed, None);
    }
}

#[test]
fn a_crash_leaves_a_prefix_of_the_commits_on_a_disk_that_keeps_failing() {
    for seed in seeds(RUNS / 2) {
        let _seed = Seed(seed);
        crash_throughout(seed, None, true);
    }
}

/// Steps that cover creation, rotation, hints, checkpoints, expiry, compaction, two backups, a close, and recovery from
/// a kill and from a power cut.
fn scenario() -> Vec<Step> {
    use Step::*;
    let kill = Crash(self::Crash::Kill);
    let power_cut = Crash(self::Crash::PowerCut);
    let first = [Put, Batch, Stream, Sync, Batch, Transaction, Maintain, Backup, Batch, kill, Put, LetTimePass];
    let second = [Batch, Compact, Clear, Batch, power_cut, Delete, Batch, Maintain, Backup, Reopen, Put, Sync];
    [first, second].concat()
}

/// Returns the disk calls that the scenario makes when nothing fails.
fn calls_without_faults(seed: u64) -> Plan {
    let mut run = Run::new(seed, Plan::default());
    for step in scenario() {
        run.take(step);
    }
    std::mem::take(&mut run.disk.machine().plan)
}

#[test]
fn the_store_recovers_from_a_failure_of_any_one_disk_call() {
    let mut failures = 0;
    for seed in seeds(4) {
        let _seed = Seed(seed);
        for (number, call) in calls_without_faults(seed).calls.into_iter().enumerate() {
            for fault in Fault::ALL.into_iter().filter(|fault| fault.applies_to(call)) {
                fail_one_call(seed, number, fault);
                failures += 1;
            }
        }
    }
    println!("{failures} calls failed in turn");
}

/// Runs the scenario up to the failure, repeats the step that failed, and ends with a sync and a power cut.
fn fail_one_call(seed: u64, number: usize, fault: Fault) {
    let failure = Failure { fault, calls: number..number + 1 };
    let mut run = Run::new(seed, Plan { failure: Some(failure), ..Plan::default() });
    let failed_step = scenario().into_iter().find(|&step| {
        run.take(step);
        run.disk.machine().plan.calls.len() > number
    });
    for step in [failed_step.expect("a seed always makes the same calls"), Step::Put, Step::Put, Step::Sync] {
        run.take(step);
    }
    run.audit_crash(Crash::PowerCut);
}

#[test]
fn the_simulator_detects_the_omission_of_any_one_sync() {
    let points = (0..8).map(|seed| calls_without_faults(seed).sync_points).max_by_key(Vec::len).unwrap();
    assert_eq!(
        points.len(),
        SyncPoint::BackupFileNames as usize + 1,
        "the scenario makes only these syncs: {points:?}"
    );
    for point in points {
        // The tests above show that these same runs pass with every sync in place.
        let seed = if matches!(point, SyncPoint::FirstSegment | SyncPoint::FirstSegmentName) {
            (0..CREATION_RUNS).find(|&seed| catch_unwind(|| crash_during_creation(seed, Some(point))).is_err())
        } else {
            (0..RUNS).find(|&seed| catch_unwind(|| crash_throughout(seed, Some(point), false)).is_err())
        };
        println!("without {point:?}: seed {seed:?} fails");
        assert!(seed.is_some(), "nothing went wrong without {point:?}");
    }
}
