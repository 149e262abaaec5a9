//! Child processes, and the memory through which a test watches them.
//!
//! A child is this program run again, so it inherits no thread, lock or handle. Its job is a plain function.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::{env, mem, panic, thread};

use hashkv::Db;
use memmap2::MmapRaw;
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use tempfile::TempDir;

use crate::common::bank::Bank;
use crate::common::lane::Lane;
use crate::common::{open, wait_until};

/// Counters that all processes of a test share, and that outlive any of them.
#[repr(C)]
pub struct Board {
    /// By lane.
    acknowledged: [AtomicU64; 8],
    /// By process: how many rounds of its job it has done.
    pub rounds: [AtomicU64; 8],
    /// For each test to use as it likes.
    pub numbers: [AtomicU64; 8],
    pub bank: Bank,
    cue: AtomicU64,
}

/// One test's folder and board, as one of its processes sees them.
pub struct Stage {
    pub folder: PathBuf,
    /// Which process this is, and the options that it opens the store with.
    pub number: usize,
    pub options: String,
    board: MmapRaw,
    _removes_the_folder: Option<TempDir>,
}

type Job = fn(&Stage);

impl Stage {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        File::create(folder.path().join("board")).unwrap().set_len(size_of::<Board>() as u64).unwrap();
        let stage = Self::join(folder.path().to_owned(), 0, String::new());
        Self { _removes_the_folder: Some(folder), ..stage }
    }

    fn join(folder: PathBuf, number: usize, options: String) -> Self {
        let board = MmapRaw::map_raw(&File::options().read(true).write(true).open(folder.join("board")).unwrap());
        Self { folder, number, options, board: board.unwrap(), _removes_the_folder: None }
    }

    pub fn board(&self) -> &Board {
        // SAFETY: the mapping is aligned and of the board's size, and any bytes make valid atomics.
        unsafe { &*self.board.as_ptr().cast() }
    }

    /// Where a test may mount a file system.
    pub fn disk(&self) -> PathBuf {
        self.folder.join("disk")
    }

    pub fn store(&self) -> PathBuf {
        self.disk().join("store")
    }

    /// Opens the store with this process's options, and then these.
    #[track_caller]
    pub fn open(&self, options: &str) -> Db {
        open(&self.store(), &format!("{},{options}", self.options))
    }

    pub fn lane(&self, number: usize) -> Lane<'_> {
        Lane { number, acknowledged: &self.board().acknowledged[number] }
    }

    /// Lets whoever waits for this step go on.
    pub fn cue(&self, step: u64) {
        self.board().cue.store(step, SeqCst);
    }

    pub fn is_cued(&self, step: u64) -> bool {
        self.board().cue.load(SeqCst) >= step
    }

    #[track_caller]
    pub fn await_cue(&self, step: u64) {
        wait_until("the cue comes", || self.is_cued(step));
    }

    /// Repeats a round, and counts it, until the process is killed.
    pub fn repeat(&self, mut round: impl FnMut()) -> ! {
        loop {
            round();
            self.board().rounds[self.number].fetch_add(1, SeqCst);
        }
    }

    /// Says that the process has done its part, and leaves it as it is until it is killed.
    pub fn linger(&self) -> ! {
        self.board().rounds[self.number].fetch_add(1, SeqCst);
        loop {
            thread::park();
        }
    }

    pub fn start(&self, number: usize, options: &str, job: Job) -> Process<'_> {
        // Functions keep their distance from each other wherever the program is loaded.
        let distance = (job as usize).wrapping_sub(landmark());
        let rounds = &self.board().rounds[number % 8];
        let rounds_before = rounds.load(SeqCst);
        let child = this_program()
            .args(["--exact", "stage::child_process", "--ignored", "--nocapture"])
            .env("HASHKV_TEST_FOLDER", &self.folder)
            .env("HASHKV_TEST_JOB", format!("{distance} {number} {options}"))
            .stdout(Stdio::null())
            .spawn();
        Process { child: child.unwrap(), rounds, rounds_before }
    }

    /// Starts a job that ends in [`Stage::linger`], and waits until it gets there.
    #[track_caller]
    pub fn start_lingering(&self, number: usize, options: &str, job: Job) -> Process<'_> {
        let mut process = self.start(number, options, job);
        let rounds = (process.rounds, process.rounds_before);
        process.wait_until("the process has done its part", || rounds.0.load(SeqCst) > rounds.1);
        process
    }
}

/// `HASHKV_TEST_EMULATOR` names what runs a program of another architecture.
fn this_program() -> Command {
    let emulator = env::var_os("HASHKV_TEST_EMULATOR");
    if emulator.is_none() && cfg!(target_os = "linux") {
        let mut command = Command::new("/proc/self/exe");
        command.arg0(env::args_os().next().unwrap());
        return command;
    }
    let mut words = emulator.into_iter().chain([env::current_exe().unwrap().into()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// Only Linux can do that. Elsewhere, a test that fails may leave a child behind.
pub fn on_parents_death(_signal: Option<Signal>) {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(_signal).unwrap();
}

/// Runs a test that measures or changes its whole process.
#[track_caller]
pub fn in_own_process(options: &str, test: Job) {
    Stage::new().start(0, options, test).finish();
}

pub fn run(command: &mut Command) -> Result<(), String> {
    match command.output() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr).trim())),
        Err(error) => Err(format!("{command:?} did not start: {error}")),
    }
}

/// Says why a test cannot run here, past the harness's capture of output. Fails where every test has to run.
pub fn skip(reason: &str) {
    assert!(env::var_os("HASHKV_TEST_NO_SKIPS").is_none(), "HASHKV_TEST_NO_SKIPS is set, but {reason}");
    io::stderr().write_all(format!("SKIPPED a test: {reason}\n").as_bytes()).unwrap();
}

/// Killed when dropped.
pub struct Process<'a> {
    child: Child,
    rounds: &'a AtomicU64,
    rounds_before: u64,
}

impl Process<'_> {
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Fails at once if the process ends meanwhile.
    #[track_caller]
    pub fn wait_until(&mut self, what: &str, mut is_so: impl FnMut() -> bool) {
        let mut status = None;
        wait_until(what, || {
            status = self.child.try_wait().unwrap();
            status.is_some() || is_so()
        });
        assert_eq!(status, None, "the process ended before {what}");
    }

    /// Waits for this many more rounds.
    #[track_caller]
    pub fn run_for(&mut self, more: u64) {
        let (rounds, goal) = (self.rounds, self.rounds.load(SeqCst) + more);
        self.wait_until("the process has made progress", || rounds.load(SeqCst) >= goal);
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Returns once every thread has stopped.
    pub fn stop(&self) {
        self.signal(Signal::STOP);
        let (_, status) = waitpid(Some(Pid::from_child(&self.child)), WaitOptions::UNTRACED).unwrap().unwrap();
        assert!(status.stopped(), "the process had ended");
    }

    /// Fails if the process had ended by itself.
    #[track_caller]
    pub fn kill(mut self) {
        self.child.kill().unwrap();
        let status = self.child.wait().unwrap();
        assert_eq!(status.signal(), Some(libc::SIGKILL), "the process ended with {status}");
    }

    /// Waits for the job to return. Its own waits have deadlines.
    #[track_caller]
    pub fn finish(mut self) {
        let status = self.child.wait().unwrap();
        assert!(status.success(), "the process ended with {status}");
    }
}

impl Drop for Process<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn landmark() -> usize {
    static LANDMARK: fn() = child_process;
    LANDMARK as usize
}

#[test]
#[ignore = "not a test: the other tests' child processes start here"]
fn child_process() {
    let (Some(folder), Ok(job)) = (env::var_os("HASHKV_TEST_FOLDER"), env::var("HASHKV_TEST_JOB")) else { return };
    let [distance, number, options] = job.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("bad job {job:?}") };
    on_parents_death(Some(Signal::KILL));
    // SAFETY: `alarm` has no preconditions. Its signal ends a child that hangs.
    unsafe { libc::alarm(crate::common::scaled(240) as u32) };
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        // SAFETY: it ends the process, whichever thread has failed.
        unsafe { libc::_exit(101) }
    }));
    // SAFETY: the parent is this very program, and measured the distance to a `Job`.
    let job = unsafe { mem::transmute::<usize, Job>(landmark().wrapping_add(distance.parse().unwrap())) };
    job(&Stage::join(folder.into(), number.parse().unwrap(), options.to_owned()));
}
