//! Threads under stress, with their results checked. `HASHKV_SOAK=1` makes each test run far longer.

mod atomicity;
mod changes;
mod closing;
mod common;
mod expiry;
mod growth;
mod linearizability;
mod phantoms;
mod snapshots;
mod space;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use hashkv::Db;
use tempfile::TempDir;

use crate::common::{open, scaled, wait_until};

/// Two handles on one store. Where `second` has an engine of its own, it follows the log as another process would.
struct Pair {
    first: Db,
    second: Db,
    /// How many times longer than usual [`Pair::stress`] runs.
    scale: u64,
    _folder: TempDir,
}

impl Pair {
    fn one_engine(options: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let first = open(folder.path(), options);
        Self { second: first.clone(), first, scale: scaled(1), _folder: folder }
    }

    fn writer_and_reader(options: &str) -> Self {
        let pair = Self::one_engine(options);
        Self { second: open(pair.first.path(), &format!("{options},read_only=true")), ..pair }
    }

    fn two_writers(options: &str) -> Self {
        let options = format!("{options},shared=true");
        let pair = Self::one_engine(&options);
        Self { second: open(pair.first.path(), &options), ..pair }
    }

    /// For a test with seeds. A soak run gives it more seeds, so it must not make each of them longer too.
    fn for_one_seed(self) -> Self {
        Self { scale: 1, ..self }
    }

    fn handle(&self, thread: usize) -> &Db {
        [&self.first, &self.second][thread % 2]
    }

    /// Runs each closure in a loop on its own thread, until each has run 100 times and there have been 50 compactions.
    /// Both numbers are multiplied by `scale`.
    fn stress(&self, rounds: Vec<Round<'_>>) {
        let compactions = || [&self.first, &self.second].map(|db| db.stats().unwrap().compactions).into_iter().max();
        let should_stop = AtomicBool::new(false);
        let has_run_often: Vec<_> = rounds.iter().map(|_| AtomicBool::new(false)).collect();
        thread::scope(|scope| {
            let _ends_the_threads = SetOnDrop(&should_stop);
            for (mut round, has_run_often) in rounds.into_iter().zip(&has_run_often) {
                let should_stop = &should_stop;
                scope.spawn(move || {
                    let _ends_the_others = SetOnDrop(should_stop);
                    for done in (1..).take_while(|_| !should_stop.load(SeqCst)) {
                        round();
                        has_run_often.store(done >= self.scale * 100, SeqCst);
                    }
                });
            }
            for goal in (1..=self.scale).map(|step| step * 50) {
                wait_until("segments are compacted", || should_stop.load(SeqCst) || compactions() >= Some(goal));
            }
            for has_run_often in &has_run_often {
                wait_until("each thread has run often", || should_stop.load(SeqCst) || has_run_often.load(SeqCst));
            }
        });
        for db in [&self.first, &self.second] {
            assert_eq!(db.stats().unwrap().background_error, None);
        }
    }
}

type Round<'a> = Box<dyn FnMut() + Send + 'a>;

/// Sets the flag even if its thread panics, so that a failure ends the test instead of hanging it.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
