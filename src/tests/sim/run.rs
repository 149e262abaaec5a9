//! One seeded run of a store: its calls, the audit of each crash simulated during them, and its restarts.

use std::collections::HashSet;
use std::num::NonZeroU64;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;

use super::audit::{Audit, STORE};
use super::nonces::Nonces;
use super::promises::{Loss, Promises, State};
use super::storage::Storage;
use super::{Crash, FileSystem, Plan, SimDisk};
use crate::api::{Db, Snapshot};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Compression, ErrorKind, Options, Result, Secret, SyncMode};
use crate::fs::Reservation;
use crate::log::encryption::nonce;
use crate::tests::consumer::Consumer;
use crate::tests::contents::Contents;
use crate::tests::draw;
use crate::tests::fixture::secret_for;

/// This value length makes 64-byte records. Each sector then starts with a record, and a stale record can start exactly
/// where a new one ends.
pub const ALIGNED_LEN: usize = 47;

const SIZE_LIMIT: u64 = 80 << 10;

pub struct Run {
    pub disk: SimDisk,
    /// The probability that the run continues from a simulated crash, instead of from the call that it interrupted.
    pub restart_odds: f64,
    /// The fingerprints of the crash states that have been audited.
    pub audited: HashSet<u64>,
    pub(super) rng: Rng,
    audit_rng: Rng,
    pub(super) promises: Promises,
    /// One for each process that writes.
    pub(super) writers: Vec<Db>,
    /// A process that only reads.
    pub(super) follower: Option<Db>,
    pub(super) snapshot: Option<Snapshot>,
    pub(super) clock: Arc<AtomicU64>,
    /// If set, all values have this length, so that a new record often ends where an old one did.
    pub(super) value_len: Option<usize>,
    /// If set, values are compressible, and most opens turn compression on.
    pub compresses: bool,
    /// If set, most opens have a size limit.
    pub may_evict: bool,
    /// If set, the store is encrypted.
    pub secret: Option<Secret>,
    pub nonces: Nonces,
    /// If set, every open keeps all changes, so the consumer must never lose any.
    keeps_changes: bool,
    consumer: Consumer,
    /// The latest time that the clock has shown.
    latest_time: u64,
    pub(super) key_len: usize,
    pub(super) options: Options,
    tuning: Tuning,
    /// Commits in a row that the only writer has acknowledged.
    consecutive_commits: u64,
    /// How many calls to the disk had failed when the writers were opened.
    errors_at_open: usize,
    pub needs_reopen: bool,
    /// If the store could not sync, its backup may have commits that the store loses in a crash. The next backup is
    /// then refused unless it is forced.
    pub(super) backup_may_be_ahead: bool,
    /// The crash to restart from when this step ends.
    pub(super) pending_restart: Option<(Storage, Loss, Promises)>,
}

fn loss_in(crash: Crash) -> Loss {
    if crash == Crash::Kill { Loss::Nothing } else { Loss::Unsynced }
}

impl Run {
    pub fn new(seed: u64, plan: Plan) -> Self {
        let mut rng = Rng::with_seed(seed);
        let clock = Arc::new(AtomicU64::new(1_000_000));
        let file_system = FileSystem {
            has_fallocate: rng.u8(..5) != 0,
            reservation: match rng.u8(..8) {
                0 => Reservation::None,
                1 | 2 => Reservation::UntilCloned,
                _ => Reservation::Firm,
            },
            // The sizes are: too little to map a file that can be cloned, too little to prepare the log ahead, and
            // plenty.
            free_bytes: rng.choice([128 << 20, 512 << 20, 8 << 30, 8 << 30]).unwrap(),
            has_hard_links: rng.u8(..4) != 0,
            ..FileSystem::ORDINARY
        };
        let tuning = Tuning {
            background_threads: false,
            checkpoint_gap: 4 << 10,
            min_checkpoint_log_bytes: 1 << 10,
            min_lazy_index_bytes: if rng.bool() { 0 } else { u64::MAX },
            min_keys_to_save_order: 1,
            trains_eagerly: true,
            write_pause: Duration::ZERO,
            space_return_timeout: Duration::ZERO,
            peer_maintenance_timeout: Duration::ZERO,
            min_max_size: SIZE_LIMIT,
            clock: Some(clock.clone()),
            ..Tuning::default()
        };
        let may_evict = seed % 4 == 3;
        Self {
            disk: SimDisk::new(file_system, plan, rng.u64(..)),
            restart_odds: 0.0,
            audited: HashSet::new(),
            audit_rng: rng.fork(),
            promises: Promises::new(may_evict),
            may_evict,
            secret: secret_for(seed),
            nonces: Nonces::default(),
            keeps_changes: seed.is_multiple_of(3),
            consumer: Consumer::default(),
            latest_time: 0,
            key_len: draw::key_len(&mut rng).min(64),
            writers: Vec::new(),
            follower: None,
            snapshot: None,
            clock,
            value_len: rng.choice([None, None, None, None, Some(200), Some(ALIGNED_LEN)]).unwrap(),
            compresses: false,
            options: Options::default(),
            tuning,
            consecutive_commits: 0,
            errors_at_open: 0,
            needs_reopen: false,
            backup_may_be_ahead: false,
            pending_restart: None,
            rng,
        }
    }

    pub(super) fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    pub(super) fn errors(&self) -> usize {
        self.disk.machine().plan.errors
    }

    /// Makes a call, and audits the crashes simulated during it. The call may fail only if a disk call has failed.
    pub(super) fn attempt<T>(&mut self, call: impl FnOnce(&mut Self) -> Result<T>) -> Option<T> {
        let errors = self.errors();
        let outcome = call(self);
        self.audit();
        let error = match outcome {
            Ok(result) => return Some(result),
            Err(error) => error,
        };
        match error.kind() {
            ErrorKind::Io | ErrorKind::DiskFull | ErrorKind::OutOfMemory if self.errors() > errors => {}
            ErrorKind::NeedsReopen if self.errors() > self.errors_at_open => self.needs_reopen = true,
            // An eviction may take a key that a transaction has read. A commit that met a full disk is not validated twice.
            ErrorKind::Conflict if self.may_evict || self.errors() > errors => {}
            _ => panic!("a call failed with no cause: {error}"),
        }
        self.consecutive_commits = 0;
        None
    }

    /// Calls `write`, which must make one commit with the same effect as `change`. Returns whether it succeeded.
    pub(super) fn commit(&mut self, change: impl FnOnce(&mut State), write: impl FnOnce() -> Result<()>) -> bool {
        self.audit();
        let mut next = State::clone(self.promises.current());
        change(&mut next);
        if next.contents == self.promises.current().contents {
            return self.attempt(|_| write()).is_some();
        }
        let next = Rc::new(next);
        self.promises.begin(next.clone());
        if self.attempt(|_| write()).is_none() {
            // If it was the sync that failed, the commit has happened all the same.
            self.check_contents(Loss::Nothing);
            return false;
        }
        self.promises.acknowledge(next);
        self.consecutive_commits += u64::from(self.writers.len() == 1);
        match self.options.sync_every.map(NonZeroU64::get) {
            _ if self.options.sync == SyncMode::Always => self.promises.sync_all_but(0),
            Some(every) if self.consecutive_commits >= every => self.promises.sync_all_but(every as usize - 1),
            _ => {}
        }
        true
    }

    /// Reads the store through each writer, unless that has to be reopened first.
    pub(super) fn check_contents(&mut self, mut loss: Loss) {
        self.disk.machine().faults_paused = true;
        for db in &self.writers {
            match Contents::of(db) {
                Ok(found) => self.promises.resume(&found, std::mem::replace(&mut loss, Loss::Nothing)),
                Err(error) if error.kind() == ErrorKind::NeedsReopen => self.needs_reopen = true,
                Err(error) => panic!("the store cannot be read: {error}"),
            }
        }
        self.disk.machine().faults_paused = false;
    }

    /// Audits the crashes that have been tried since the promises last changed.
    pub(super) fn audit(&mut self) {
        let (crashes, file_system) = {
            let mut machine = self.disk.machine();
            machine.apply_mapped_writes();
            assert_eq!(machine.bad_mapped_write, None);
            (std::mem::take(&mut machine.crashes), machine.file_system)
        };
        for (crash, storage) in crashes {
            let loss = loss_in(crash);
            let promises = self.promises.clone();
            let rng = &mut self.audit_rng;
            self.audited.insert(storage.fingerprint());
            if self.pending_restart.is_none() && rng.f64() < self.restart_odds {
                self.pending_restart = Some((storage.after_kill(), loss, promises.clone()));
            }
            let disk = SimDisk::boot(storage, file_system, Plan::default(), rng.u64(..));
            Audit { disk, loss, promises, options: &self.options, tuning: &self.tuning, rng }.run();
        }
    }

    /// Audits a crash between two calls.
    pub fn audit_crash(&mut self, crash: Crash) {
        let storage = self.disk.machine().storage_after(crash);
        self.disk.machine().crashes.push((crash, storage));
        self.audit();
    }

    /// Ends a step: may simulate a crash after the step's commits were acknowledged, and restarts if one is pending.
    pub(super) fn finish_step(&mut self) {
        self.disk.machine().maybe_crash();
        self.audit();
        while let Some((storage, loss, promises)) = self.pending_restart.take() {
            self.promises = promises;
            self.boot(storage, loss);
        }
        // Read the store, so that the promises reflect which keys have been evicted.
        if self.may_evict && !self.needs_reopen {
            self.check_contents(Loss::Nothing);
            // That counts as a commit, though `sync_every` does not count it.
            self.consecutive_commits = 0;
        }
        self.check_feed();
        self.check_nonces();
    }

    fn check_nonces(&mut self) {
        if self.secret.is_some() {
            self.nonces.observe(&self.disk.machine().storage_after(Crash::Kill));
        }
    }

    fn check_feed(&mut self) {
        self.latest_time = self.latest_time.max(self.now());
        // A full disk discards the kept changes, and so does a jump of the clock.
        self.consumer.may_lose_changes |= self.errors() > 0 || self.latest_time > 1 << 35;
        let Some(db) = self.writers.last().filter(|_| !self.needs_reopen) else { return };
        self.disk.machine().faults_paused = true;
        match self.consumer.check(db, self.latest_time) {
            Err(error) if error.kind() == ErrorKind::NeedsReopen => self.needs_reopen = true,
            outcome => outcome.unwrap(),
        }
        self.disk.machine().faults_paused = false;
    }

    /// Crashes between two calls, and goes on from there.
    pub(super) fn crash(&mut self, crash: Crash) {
        let mut storage = self.disk.machine().storage_after(crash);
        let loss =
            if crash == Crash::Kill && self.rng.bool() && storage.evict() { Loss::Evicted } else { loss_in(crash) };
        self.boot(storage, loss);
    }

    fn boot(&mut self, storage: Storage, loss: Loss) {
        self.check_nonces();
        nonce::forget();
        let (plan, file_system) = {
            let mut machine = self.disk.machine();
            (std::mem::take(&mut machine.plan), machine.file_system)
        };
        (self.snapshot, self.follower) = (None, None);
        for db in self.writers.drain(..) {
            db.instance.maintenance().unwrap().abandon();
        }
        self.disk = SimDisk::boot(storage, file_system, plan, self.rng.u64(..));
        if loss != Loss::Nothing {
            // Record what the crash has left first, so that a kill during the open is not expected to preserve more.
            let copy = self.disk.after(Crash::Kill);
            self.options.max_size = None;
            let found = Contents::of(&self.open_on(copy).unwrap()).unwrap();
            self.promises.resume(&found, loss);
        }
        self.open();
    }

    fn open_on(&self, disk: SimDisk) -> Result<Db> {
        let options = Options { create: !self.promises.store_exists, ..self.options.clone() };
        Db::open_on(Arc::new(disk), Path::new(STORE), options, self.tuning.clone(), &mut Meter::default())
    }

    pub(super) fn open_follower(&self) -> Result<Db> {
        let options = Options { read_only: true, ..self.options.clone() };
        Db::open_on(Arc::new(self.disk.clone()), Path::new(STORE), options, self.tuning.clone(), &mut Meter::default())
    }

    /// Opens the store with fresh options, in one process or two.
    pub(super) fn open(&mut self) {
        let rng = &mut self.rng;
        let fixed = if self.keeps_changes { "keep_changes=1h,keep_changes_size=1GiB" } else { "" };
        let drawn: Options = format!("{},{fixed}", draw::options(rng)).parse().unwrap();
        self.consumer.note_options(&drawn);
        self.options = Options {
            // A real limit would make each audit slow.
            max_size: if self.may_evict && (drawn.max_size.is_some() || rng.bool()) {
                NonZeroU64::new(SIZE_LIMIT)
            } else {
                None
            },
            compression: if self.compresses && rng.u8(..4) != 0 { Compression::Zstd } else { Compression::Off },
            secret: self.secret.clone(),
            ..drawn
        };
        self.consecutive_commits = 0;
        self.errors_at_open = self.errors();
        self.needs_reopen = false;
        let writers = if self.options.shared { 2 } else { 1 };
        for _ in 0..writers {
            self.add_writer();
        }
    }

    pub(super) fn add_writer(&mut self) {
        let db = std::iter::repeat_with(|| self.attempt(|run| run.open_on(run.disk.clone()))).flatten().next();
        self.writers.extend(db);
        self.check_contents(Loss::Nothing);
    }
}
