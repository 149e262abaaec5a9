//! Several processes that write, and die.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use hashkv::{Reader, Writer};
use rustix::process::Signal;

use crate::common::bank::number;
use crate::common::{assert_sound, disk_usage, scaled, wait_until};
use crate::kills::await_no_strays;
use crate::readers::write_for_ever;
use crate::stage::{Process, Stage};

/// Writes its own lane, transfers money, and checks what the others have written.
fn do_everything(stage: &Stage) {
    let (db, bank, mut random) = (stage.open("shared=true"), &stage.board().bank, Rng::new());
    let mut checkers = [0, 1, 2, 3].map(|number| stage.lane(number).checker());
    let highest_ticket = &stage.board().numbers[0];
    stage.repeat(|| match random.u32(..1_000) {
        0 => db.compact().unwrap(),
        1..5 => db.sync().unwrap(),
        5..15 => checkers[random.usize(..4)].check(&db),
        15..25 => bank.audit(&db),
        25..200 => bank.transfer(&db, stage.number),
        200..300 => {
            let highest = highest_ticket.load(SeqCst);
            let ticket = db.increment(b"ticket", 1, None).unwrap() as u64;
            assert!(ticket > highest && highest_ticket.fetch_max(ticket, SeqCst) != ticket, "ticket {ticket} again");
        }
        _ => stage.lane(stage.number).write(&db).unwrap(),
    })
}

#[test]
fn four_writers_go_on_through_random_kills() {
    let (stage, mut random) = (Stage::new(), Rng::with_seed(8));
    let start = |number: usize| stage.start(number, ["", "", "mmap=false", "sync=never"][number], do_everything);
    let mut writers: Vec<Process> = (0..4).map(start).collect();
    writers[0].run_for(1);
    let (reader, mut checkers) =
        (stage.open("read_only=true"), [0, 1, 2, 3].map(|number| stage.lane(number).checker()));
    for _ in 0..scaled(50) {
        writers[random.usize(..4)].run_for(random.u64(1..300));
        // Usually one dies, and now and then all of them.
        let victims = if random.u8(..8) == 0 { 0..4 } else { [0..1, 1..2, 2..3, 3..4][random.usize(..4)].clone() };
        writers.drain(victims.clone()).for_each(Process::kill);
        victims.for_each(|victim| writers.insert(victim, start(victim)));
        checkers[random.usize(..4)].check(&reader);
        stage.board().bank.audit(&reader);
    }
    writers.iter_mut().for_each(|writer| writer.run_for(100));
    writers.into_iter().for_each(Process::kill);

    let db = stage.open("");
    checkers.iter_mut().for_each(|checker| checker.check(&db));
    stage.board().bank.audit(&db);
    assert!(number(&db.get(b"ticket").unwrap().unwrap()) as u64 >= stage.board().numbers[0].load(SeqCst));
    assert_sound(&stage.store());
    await_no_strays(&db);
}

#[test]
fn increments_and_swaps_are_atomic_across_processes() {
    let stage = Stage::new();
    let counters = [0, 1, 2].map(|number| {
        stage.start(number, "shared=true", |stage| {
            let db = stage.open("");
            stage.board().numbers[0].fetch_add(1, SeqCst);
            wait_until("all have opened the store", || stage.board().numbers[0].load(SeqCst) == 3);
            let swap = || {
                let old = db.get(b"swapped").unwrap();
                let new = (old.as_deref().map_or(0, crate::common::bank::number) + 1).to_string();
                db.compare_and_swap(b"swapped", old.as_deref(), Some(new.as_bytes()), None).unwrap()
            };
            for _ in 0..scaled(10_000) {
                db.increment(b"incremented", 1, None).unwrap();
                while !swap() {}
            }
        })
    });
    counters.into_iter().for_each(Process::finish);
    for key in [&b"incremented"[..], b"swapped"] {
        assert_eq!(number(&stage.open("").get(key).unwrap().unwrap()) as u64, 3 * scaled(10_000));
    }
}

#[test]
fn one_process_compacts_at_a_time_and_another_takes_over_when_it_dies() {
    let stage = Stage::new();
    let compactor = stage.start_lingering(1, "shared=true,auto_compact=false", |stage| {
        let db = stage.open("");
        (0..5_000).for_each(|_| stage.lane(1).write(&db).unwrap());
        db.compact_with_progress(&mut |progress| match progress.done_bytes {
            0 => std::ops::ControlFlow::Continue(()),
            _ => stage.linger(),
        })
        .unwrap();
    });
    let db = stage.open("shared=true");
    (0..500).for_each(|_| stage.lane(0).write(&db).unwrap());
    assert!(db.stats().unwrap().compactions == 0 && disk_usage(db.path()) > 1 << 20);

    compactor.kill();
    wait_until("the survivor has compacted", || disk_usage(db.path()) < 1 << 19);
    (0..2).for_each(|lane| stage.lane(lane).checker().check(&db));
}

#[test]
fn a_survivor_removes_the_value_that_a_dead_writer_was_streaming_and_no_other() {
    let stage = Stage::new();
    let db = stage.open("shared=true");
    let [dying, living] = [1, 2].map(|number| {
        stage.start_lingering(number, "shared=true", |stage| {
            let db = stage.open("");
            let mut stream = db.create_value(&[stage.number as u8], None).unwrap();
            stream.append(&vec![7; 1 << 20]).unwrap();
            stage.board().rounds[stage.number].store(1, SeqCst);
            stage.await_cue(1);
            stream.commit().unwrap();
        })
    });
    assert!(disk_usage(db.path()) >= 2 << 20);
    dying.kill();
    wait_until("the orphan is gone", || disk_usage(db.path()) < 2 << 20);
    stage.cue(1);
    living.finish();
    assert_eq!((db.get(&[1]).unwrap(), db.get(&[2]).unwrap()), (None, Some(vec![7; 1 << 20])));
}

/// Stops a busy writer again and again, until that leaves the other one waiting.
fn stop_while_holding_the_write_lock(holder: &mut Process, waiter: &mut Process, stage: &Stage) {
    wait_until("a writer is stopped in a commit", || {
        holder.run_for(10);
        waiter.run_for(10);
        holder.stop();
        let progress_during = |pause| {
            let before = stage.lane(1).acknowledged.load(SeqCst);
            thread::sleep(Duration::from_millis(pause));
            stage.lane(1).acknowledged.load(SeqCst) > before
        };
        progress_during(10);
        let is_held = !progress_during(20) && !progress_during(300);
        if !is_held {
            holder.signal(Signal::CONT);
        }
        is_held
    });
}

/// Large batches keep the write lock held for most of the time.
fn write_batches_for_ever(stage: &Stage) {
    let (db, mut batch) = (stage.open(""), hashkv::Batch::new());
    (0..=255).for_each(|key| batch.put(&[key], b"").unwrap());
    stage.repeat(|| db.write(&batch).unwrap())
}

#[test]
fn the_write_lock_is_taken_from_a_dead_holder_and_never_from_a_stopped_one() {
    let (stage, options) = (Stage::new(), "shared=true,segment_size=32MiB,auto_compact=false,sync=never");
    let mut holder = stage.start(0, options, write_batches_for_ever);
    let mut waiter = stage.start(1, options, write_for_ever);
    stop_while_holding_the_write_lock(&mut holder, &mut waiter, &stage);
    // Reading, opening and closing need no write lock.
    stage.lane(1).checker().check(&stage.open(options));
    holder.kill();
    waiter.run_for(100);
    waiter.kill();
    stage.lane(1).checker().check(&stage.open(""));
}
