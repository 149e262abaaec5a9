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

/// Counters in shared memory. All processes of a test see them, and they survive when a process is killed.
#[repr(C)]
pub struct SharedCounters {
    /// For each lane, the number of acknowledged commits.
    acknowledged: [AtomicU64; 8],
    /// For each process, the number of rounds of its job that it has done.
    pub rounds: [AtomicU64; 8],
    /// For each test to use as it likes.
    pub numbers: [AtomicU64; 8],
    pub bank: Bank,
    step: AtomicU64,
}

/// The folder and the shared counters of one test. Each process of the test has its own `Fixture`.
pub struct Fixture {
    pub folder: PathBuf,
    /// Which process this is, and the options that it opens the store with.
    pub number: usize,
    pub options: String,
    counters: MmapRaw,
    _removes_the_folder: Option<TempDir>,
}

type Job = fn(&Fixture);

impl Fixture {
    pub fn new() -> Self {
        let folder = TempDir::new().unwrap();
        File::create(folder.path().join("counters")).unwrap().set_len(size_of::<SharedCounters>() as u64).unwrap();
        let fixture = Self::join(folder.path().to_owned(), 0, String::new());
        Self { _removes_the_folder: Some(folder), ..fixture }
    }

    fn join(folder: PathBuf, number: usize, options: String) -> Self {
        let counters = MmapRaw::map_raw(&File::options().read(true).write(true).open(folder.join("counters")).unwrap());
        Self { folder, number, options, counters: counters.unwrap(), _removes_the_folder: None }
    }

    pub fn counters(&self) -> &SharedCounters {
        // SAFETY: the mapping is aligned and has the size of `SharedCounters`, and any bytes make valid atomics.
        unsafe { &*self.counters.as_ptr().cast() }
    }

    /// Where a test may mount a file system.
    pub fn disk(&self) -> PathBuf {
        self.folder.join("disk")
    }

    pub fn store(&self) -> PathBuf {
        self.disk().join("store")
    }

    /// Opens the store with this process's options, overridden by `options`.
    #[track_caller]
    pub fn open(&self, options: &str) -> Db {
        open(&self.store(), &format!("{},{options}", self.options))
    }

    pub fn lane(&self, number: usize) -> Lane<'_> {
        Lane { number, acknowledged: &self.counters().acknowledged[number] }
    }

    /// Sets the test's current step, which releases every process that waits for it.
    pub fn set_step(&self, step: u64) {
        self.counters().step.store(step, SeqCst);
    }

    pub fn has_reached_step(&self, step: u64) -> bool {
        self.counters().step.load(SeqCst) >= step
    }

    #[track_caller]
    pub fn wait_for_step(&self, step: u64) {
        wait_until("the test reaches the step", || self.has_reached_step(step));
    }

    /// Repeats a round, and counts it, until the process is killed.
    pub fn repeat(&self, mut round: impl FnMut()) -> ! {
        loop {
            round();
            self.counters().rounds[self.number].fetch_add(1, SeqCst);
        }
    }

    /// Reports that the process is ready by counting one round, then blocks until the process is killed.
    pub fn wait_to_be_killed(&self) -> ! {
        self.counters().rounds[self.number].fetch_add(1, SeqCst);
        loop {
            thread::park();
        }
    }

    pub fn start(&self, number: usize, options: &str, job: Job) -> Process<'_> {
        // Pass the job as an offset from a known function. Offsets are the same wherever the program is loaded.
        let distance = (job as usize).wrapping_sub(base_address());
        let rounds = &self.counters().rounds[number % 8];
        let rounds_before = rounds.load(SeqCst);
        let child = this_program()
            .args(["--exact", "fixture::child_process", "--ignored", "--nocapture"])
            .env("HASHKV_TEST_FOLDER", &self.folder)
            .env("HASHKV_TEST_JOB", format!("{distance} {number} {options}"))
            .stdout(Stdio::null())
            .spawn();
        Process { child: child.unwrap(), rounds, rounds_before }
    }

    /// Starts a job that ends in [`Fixture::wait_to_be_killed`], and waits until it gets there.
    #[track_caller]
    pub fn start_and_wait_until_ready(&self, number: usize, options: &str, job: Job) -> Process<'_> {
        let mut process = self.start(number, options, job);
        let rounds = process.rounds;
        let rounds_before = process.rounds_before;
        process.wait_until("the process is ready", || rounds.load(SeqCst) > rounds_before);
        process
    }
}

/// The environment variable that names an emulator, if the tests were built for another architecture.
const EMULATOR_VARIABLE: &str = "HASHKV_TEST_EMULATOR";

fn this_program() -> Command {
    if env::var_os(EMULATOR_VARIABLE).is_none() && cfg!(target_os = "linux") {
        let mut command = Command::new("/proc/self/exe");
        command.arg0(env::args_os().next().unwrap());
        return command;
    }
    built_program(env::current_exe().unwrap())
}

/// Starts a program that was built together with the tests, through the emulator if there is one.
pub fn built_program(path: impl Into<PathBuf>) -> Command {
    let mut words = env::var_os(EMULATOR_VARIABLE).into_iter().chain([path.into().into_os_string()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// Sets the signal that this process gets when its parent dies. Only Linux supports this. Elsewhere, a test that fails
/// may leave a child running.
pub fn set_parent_death_signal(_signal: Option<Signal>) {
    #[cfg(target_os = "linux")]
    rustix::process::set_parent_process_death_signal(_signal).unwrap();
}

/// Runs a test that measures or changes its whole process.
#[track_caller]
pub fn in_own_process(options: &str, test: Job) {
    Fixture::new().start(0, options, test).finish();
}

pub fn run(command: &mut Command) -> Result<(), String> {
    match command.output() {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr).trim())),
        Err(error) => Err(format!("{command:?} did not start: {error}")),
    }
}

/// Prints why a test cannot run here, bypassing the harness's output capture. Panics if `HASHKV_TEST_NO_SKIPS` is set.
pub fn skip(reason: &str) {
    assert!(env::var_os("HASHKV_TEST_NO_SKIPS").is_none(), "HASHKV_TEST_NO_SKIPS is set, but {reason}");
    io::stderr().write_all(format!("SKIPPED a test: {reason}\n").as_bytes()).unwrap();
}

/// A child process. It is killed when this value is dropped.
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
    pub fn wait_until(&mut self, what: &str, mut condition: impl FnMut() -> bool) {
        let mut status = None;
        wait_until(what, || {
            status = self.child.try_wait().unwrap();
            status.is_some() || condition()
        });
        assert_eq!(status, None, "the process ended before {what}");
    }

    /// Waits for this many more rounds.
    #[track_caller]
    pub fn run_for(&mut self, more: u64) {
        let rounds = self.rounds;
        let goal = self.rounds.load(SeqCst) + more;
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

fn base_address() -> usize {
    static BASE_FUNCTION: fn() = child_process;
    BASE_FUNCTION as usize
}

#[test]
#[ignore = "not a test: the other tests' child processes start here"]
fn child_process() {
    let (Some(folder), Ok(job)) = (env::var_os("HASHKV_TEST_FOLDER"), env::var("HASHKV_TEST_JOB")) else { return };
    let [distance, number, options] = job.splitn(3, ' ').collect::<Vec<_>>()[..] else { panic!("bad job {job:?}") };
    set_parent_death_signal(Some(Signal::KILL));
    // SAFETY: `alarm` has no preconditions. Its signal ends a child that hangs.
    unsafe { libc::alarm(crate::common::scaled(240) as u32) };
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        // SAFETY: it ends the process, whichever thread has failed.
        unsafe { libc::_exit(101) }
    }));
    // SAFETY: the parent is this very program, and measured the distance to a `Job`.
    let job = unsafe { mem::transmute::<usize, Job>(base_address().wrapping_add(distance.parse().unwrap())) };
    job(&Fixture::join(folder.into(), number.parse().unwrap(), options.to_owned()));
}
