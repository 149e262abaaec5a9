//! Handles that a child process inherits through `fork`.

use std::sync::atomic::Ordering::SeqCst;
use std::{io, thread};

use hashkv::{Db, ErrorKind, Reader, Scan, Writer};
use rustix::process::{Pid, Signal, WaitOptions, waitpid};

use crate::common::{scaled, try_open, wait_until};
use crate::fixture::{Fixture, in_own_process, set_parent_death_signal};
use crate::readers::churn;

pub struct Fork(Pid);

impl Fork {
    /// The child dies with the calling thread.
    pub fn new(work: impl FnOnce()) -> Self {
        // SAFETY: the child uses only the allocator, which is ready for a fork, and the store, which is under test.
        match unsafe { libc::fork() } {
            -1 => panic!("cannot fork: {}", io::Error::last_os_error()),
            0 => {
                set_parent_death_signal(Some(Signal::KILL));
                work();
                // SAFETY: it ends the child, before that can return into its parent's frames.
                unsafe { libc::_exit(0) }
            }
            child => Self(Pid::from_raw(child).unwrap()),
        }
    }

    #[track_caller]
    pub fn finish(self) {
        let mut ended = None;
        wait_until("the forked child ends", || {
            ended = waitpid(Some(self.0), WaitOptions::NOHANG).unwrap();
            ended.is_some()
        });
        assert_eq!(ended.unwrap().1.exit_status(), Some(0));
    }
}

#[test]
fn four_forked_workers_read_while_the_parent_writes_and_compacts() {
    in_own_process("", |fixture| {
        let db = fixture.open("");
        for _ in 0..1_000 {
            fixture.lane(0).write(&db).unwrap();
        }
        let read = || {
            let mut checker = fixture.lane(0).checker();
            while !fixture.has_reached_step(1) {
                checker.check(&db);
            }
            checker.check(&db);
        };
        let workers = [(); 4].map(|()| Fork::new(read));
        for _ in 0..scaled(1) {
            churn(fixture, &db);
        }
        fixture.set_step(1);
        workers.into_iter().for_each(Fork::finish);
    });
}

#[test]
fn a_child_of_an_unshared_writer_is_told_why_it_cannot_write() {
    in_own_process("", |fixture| {
        let db = fixture.open("");
        let child = Fork::new(|| {
            let error = db.put(b"key", b"child").unwrap_err();
            assert_eq!(error.kind(), ErrorKind::ReadOnly);
            assert!(error.to_string().contains("fork") && error.to_string().contains("shared=true"), "{error}");
        });
        child.finish();
        assert_eq!(db.count().unwrap(), 0);
    });
}

#[test]
fn children_and_grandchildren_of_a_shared_writer_write() {
    in_own_process("shared=true", |fixture| {
        let db = fixture.open("").namespace("counters").unwrap();
        let count = || (0..1_000).for_each(|_| _ = db.increment(b"count", 1, None).unwrap());
        let count_beside_a_child = || {
            count();
            let grandchild = Fork::new(count);
            count();
            grandchild.finish();
        };
        let children = [(); 2].map(|()| Fork::new(count_beside_a_child));
        count();
        children.into_iter().for_each(Fork::finish);
        assert_eq!(db.get(b"count").unwrap().unwrap(), b"7000");
    });
}

#[test]
fn a_childs_close_or_exit_never_harms_the_parent() {
    let endings: fn(&Fixture) = |fixture| {
        let mut db = Some(fixture.open(""));
        let endings: [fn(Db); 4] = [
            drop,
            |db| db.close().unwrap(),
            |db| db.count().and_then(|_| db.close()).unwrap(),
            |db| std::process::exit(db.count().map_or(1, |_| 0)),
        ];
        for end in endings {
            Fork::new(|| end(db.take().unwrap())).finish();
            let db = db.as_ref().unwrap();
            assert_eq!(try_open(&fixture.store(), "").unwrap_err().kind(), ErrorKind::Locked);
            for _ in 0..1_000 {
                fixture.lane(0).write(db).unwrap();
            }
            fixture.lane(0).checker().check(db);
        }
        db.unwrap().close().unwrap();
        fixture.lane(0).checker().check(&fixture.open(""));
    };
    ["", "shared=true"].into_iter().for_each(|options| in_own_process(options, endings));
}

#[test]
fn transactions_streams_cursors_and_snapshots_stay_with_the_parent_after_a_fork() {
    in_own_process("shared=true", |fixture| {
        let db = fixture.open("");
        db.put(b"key", b"old").unwrap();
        let transaction = db.transaction().unwrap();
        let mut stream = db.create_value(b"streamed", None).unwrap();
        transaction.put(b"key", b"new").unwrap();
        stream.append(&[1; 5_000]).unwrap();
        let snapshot = db.snapshot().unwrap();
        let pinned = db.get_pinned(b"key").unwrap().unwrap();
        let mut begun = Some((transaction, stream, db.scan(Scan::all()).unwrap(), snapshot));

        let child = Fork::new(|| {
            let (transaction, mut stream, mut cursor, snapshot) = begun.take().unwrap();
            let outcomes =
                [transaction.commit(), stream.append(b""), cursor.next_entry().map(drop), snapshot.count().map(drop)];
            assert_eq!(outcomes.map(|outcome| outcome.unwrap_err().kind()), [ErrorKind::Closed; 4]);
            assert_eq!((&*pinned, db.count().unwrap()), (&b"old"[..], 1));
        });
        child.finish();

        let (transaction, stream, cursor, snapshot) = begun.unwrap();
        transaction.commit().unwrap();
        stream.commit().unwrap();
        assert_eq!(db.get(b"streamed").unwrap().unwrap(), [1; 5_000]);
        assert_eq!((cursor.count(), snapshot.get(b"key").unwrap().unwrap()), (1, b"old".to_vec()));
    });
}

#[test]
fn a_child_that_outlives_its_killed_parent_does_not_keep_the_store_locked() {
    let fixture = Fixture::new();
    let parent = fixture.start_and_wait_until_ready(0, "", |fixture| {
        let db = fixture.open("");
        db.put(b"key", b"parent").unwrap();
        Fork::new(|| {
            set_parent_death_signal(None);
            fixture.set_step(1);
            fixture.wait_for_step(2);
            assert_eq!(db.get(b"key").unwrap().unwrap(), b"successor");
            fixture.set_step(3);
        });
        fixture.wait_for_step(1);
        fixture.wait_to_be_killed()
    });
    parent.kill();
    fixture.open("").put(b"key", b"successor").unwrap();
    fixture.set_step(2);
    fixture.wait_for_step(3);
}

fn fork_while_other_threads_hold_locks(fixture: &Fixture) {
    let db = fixture.open("");
    let busywork: [&(dyn Fn() + Sync); 5] = [
        &|| fixture.lane(0).write(&db).unwrap(),
        &|| fixture.counters().bank.transfer(&db, 0),
        &|| db.compact().and_then(|()| db.sync()).unwrap(),
        &|| fixture.open("read_only=true").close().unwrap(),
        // Starting and ending a thread takes locks of the language's runtime.
        &|| thread::spawn(|| ()).join().unwrap(),
    ];
    thread::scope(|scope| {
        for work in busywork {
            scope.spawn(move || {
                while !fixture.has_reached_step(1) {
                    work();
                }
            });
        }
        for _ in 0..scaled(20) {
            let child = Fork::new(|| {
                fixture.counters().bank.audit(&db);
                assert_eq!(fixture.lane(1).write(&db).is_ok(), db.options().shared);
                db.close().unwrap();
            });
            child.finish();
        }
        wait_until("a transfer is made", || fixture.counters().bank.acknowledged.load(SeqCst) > 0);
        fixture.set_step(1);
    });
    for lane in 0..2 {
        fixture.lane(lane).checker().check(&db);
    }
}

#[test]
fn a_child_never_hangs_whatever_an_unshared_parents_threads_held() {
    in_own_process("", fork_while_other_threads_hold_locks);
}

#[test]
fn a_child_never_hangs_whatever_a_shared_parents_threads_held() {
    in_own_process("shared=true", fork_while_other_threads_hold_locks);
}

#[test]
fn a_forked_child_may_interrupt_its_parents_feed_to_no_effect() {
    in_own_process("", |fixture| {
        let db = fixture.open("");
        let mut feed = db.changes(db.bookmark().unwrap(), Default::default()).unwrap();
        let interrupter = feed.interrupter();
        Fork::new(|| interrupter.interrupt()).finish();
        assert!(feed.next_commit(Some(std::time::Duration::from_millis(1))).unwrap().is_none());
    });
}
