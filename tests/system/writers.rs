//! Several processes write to one store, and some of them are killed.

use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use fastrand::Rng;
use hashkv::{Reader, Writer};
use rustix::process::Signal;

use crate::common::bank::number;
use crate::common::{assert_no_damage, disk_usage, scaled, wait_until};
use crate::fixture::{Fixture, Process};
use crate::kills::wait_until_unused_files_are_removed;
use crate::readers::write_for_ever;

/// Writes its own lane, transfers money, and checks what the others have written.
fn do_everything(fixture: &Fixture) {
    let db = fixture.open("shared=true");
    let bank = &fixture.counters().bank;
    let mut random = Rng::new();
    let mut checkers = [0, 1, 2, 3].map(|number| fixture.lane(number).checker());
    let highest_ticket = &fixture.counters().numbers[0];
    fixture.repeat(|| match random.u32(..1_000) {
        0 => db.compact().unwrap(),
        1..5 => db.sync().unwrap(),
        5..15 => checkers[random.usize(..4)].check(&db),
        15..25 => bank.audit(&db),
        25..200 => bank.transfer(&db, fixture.number),
        200..300 => {
            let highest = highest_ticket.load(SeqCst);
            let ticket = db.increment(b"ticket", 1, None).unwrap() as u64;
            assert!(ticket > highest && highest_ticket.fetch_max(ticket, SeqCst) != ticket, "ticket {ticket} again");
        }
        _ => fixture.lane(fixture.number).write(&db).unwrap(),
    })
}

#[test]
fn four_writers_lose_nothing_under_random_kills() {
    let fixture = Fixture::new();
    let mut random = Rng::with_seed(8);
    let start = |number: usize| fixture.start(number, ["", "", "mmap=false", "sync=never"][number], do_everything);
    let mut writers: Vec<Process> = (0..4).map(start).collect();
    writers[0].run_for(1);
    let reader = fixture.open("read_only=true");
    let mut checkers = [0, 1, 2, 3].map(|number| fixture.lane(number).checker());
    for _ in 0..scaled(50) {
        writers[random.usize(..4)].run_for(random.u64(1..300));
        // Usually one dies, and now and then all of them.
        let victims = if random.u8(..8) == 0 { 0..4 } else { [0..1, 1..2, 2..3, 3..4][random.usize(..4)].clone() };
        writers.drain(victims.clone()).for_each(Process::kill);
        for victim in victims {
            writers.insert(victim, start(victim));
        }
        checkers[random.usize(..4)].check(&reader);
        fixture.counters().bank.audit(&reader);
    }
    for writer in &mut writers {
        writer.run_for(100);
    }
    writers.into_iter().for_each(Process::kill);

    let db = fixture.open("");
    for checker in &mut checkers {
        checker.check(&db);
    }
    fixture.counters().bank.audit(&db);
    assert!(number(&db.get(b"ticket").unwrap().unwrap()) as u64 >= fixture.counters().numbers[0].load(SeqCst));
    assert_no_damage(&fixture.store());
    wait_until_unused_files_are_removed(&db);
}

#[test]
fn increments_and_swaps_are_atomic_across_processes() {
    let fixture = Fixture::new();
    let processes = [0, 1, 2].map(|number| {
        fixture.start(number, "shared=true", |fixture| {
            let db = fixture.open("");
            fixture.counters().numbers[0].fetch_add(1, SeqCst);
            wait_until("all have opened the store", || fixture.counters().numbers[0].load(SeqCst) == 3);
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
    processes.into_iter().for_each(Process::finish);
    for key in [&b"incremented"[..], b"swapped"] {
        assert_eq!(number(&fixture.open("").get(key).unwrap().unwrap()) as u64, 3 * scaled(10_000));
    }
}

#[test]
fn one_process_compacts_at_a_time_and_another_takes_over_when_it_dies() {
    let fixture = Fixture::new();
    let compactor = fixture.start_and_wait_until_ready(1, "shared=true,auto_compact=false", |fixture| {
        let db = fixture.open("");
        for _ in 0..5_000 {
            fixture.lane(1).write(&db).unwrap();
        }
        db.compact_with_progress(&mut |progress| match progress.done_bytes {
            0 => std::ops::ControlFlow::Continue(()),
            _ => fixture.wait_to_be_killed(),
        })
        .unwrap();
    });
    let db = fixture.open("shared=true");
    for _ in 0..500 {
        fixture.lane(0).write(&db).unwrap();
    }
    assert!(db.stats().unwrap().compactions == 0 && disk_usage(db.path()) > 1 << 20);

    compactor.kill();
    wait_until("the survivor has compacted", || disk_usage(db.path()) < 1 << 19);
    for lane in 0..2 {
        fixture.lane(lane).checker().check(&db);
    }
}

#[test]
fn a_survivor_removes_the_value_that_a_dead_writer_was_streaming_and_no_other() {
    let fixture = Fixture::new();
    let db = fixture.open("shared=true");
    let [dying, living] = [1, 2].map(|number| {
        fixture.start_and_wait_until_ready(number, "shared=true", |fixture| {
            let db = fixture.open("");
            let mut stream = db.create_value(&[fixture.number as u8], None).unwrap();
            stream.append(&vec![7; 1 << 20]).unwrap();
            fixture.counters().rounds[fixture.number].store(1, SeqCst);
            fixture.wait_for_step(1);
            stream.commit().unwrap();
        })
    });
    assert!(disk_usage(db.path()) >= 2 << 20);
    dying.kill();
    wait_until("the orphan is gone", || disk_usage(db.path()) < 2 << 20);
    fixture.set_step(1);
    living.finish();
    assert_eq!((db.get(&[1]).unwrap(), db.get(&[2]).unwrap()), (None, Some(vec![7; 1 << 20])));
}

/// Stops and resumes `holder` until it is stopped while it holds the write lock, which shows as a blocked `waiter`.
fn stop_while_holding_the_write_lock(holder: &mut Process, waiter: &mut Process, fixture: &Fixture) {
    wait_until("a writer is stopped in a commit", || {
        holder.run_for(10);
        waiter.run_for(10);
        holder.stop();
        let progress_during = |pause| {
            let before = fixture.lane(1).acknowledged.load(SeqCst);
            thread::sleep(Duration::from_millis(pause));
            fixture.lane(1).acknowledged.load(SeqCst) > before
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
fn write_batches_for_ever(fixture: &Fixture) {
    let db = fixture.open("");
    let mut batch = hashkv::Batch::new();
    for key in 0..=255 {
        batch.put(&[key], b"").unwrap();
    }
    fixture.repeat(|| db.write(&batch).unwrap())
}

#[test]
fn the_write_lock_is_taken_from_a_dead_holder_and_never_from_a_stopped_one() {
    let fixture = Fixture::new();
    let options = "shared=true,segment_size=32MiB,auto_compact=false,sync=never";
    let mut holder = fixture.start(0, options, write_batches_for_ever);
    let mut waiter = fixture.start(1, options, write_for_ever);
    stop_while_holding_the_write_lock(&mut holder, &mut waiter, &fixture);
    // Reading, opening and closing need no write lock.
    fixture.lane(1).checker().check(&fixture.open(options));
    holder.kill();
    waiter.run_for(100);
    waiter.kill();
    fixture.lane(1).checker().check(&fixture.open(""));
}
