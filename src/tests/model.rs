//! Random operations on a store and on a `HashMap`, which must agree through reopening, kills and compaction.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use tempfile::TempDir;

use super::consumer::Consumer;
use super::fixture::{secret_for, text};
use super::{Seed, draw, seeds};
use crate::api::{Batch, Db, Reader, Scan, Snapshot, Writer, record_key};
use crate::base::error::Shortage;
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{ErrorKind, Options, Secret};
use crate::engine::SizeLimit;
use crate::log::names::{self, Role};
use crate::sys::disk::RealDisk;

const NAMESPACES: [&str; 3] = ["", "a", "b"];

/// A value and its deadline.
type Entry = (Vec<u8>, Option<u64>);

#[derive(Clone, Default)]
struct Model(HashMap<(&'static str, Vec<u8>), Entry>);

impl Model {
    fn entry(&self, namespace: &'static str, key: &[u8], now: u64) -> Option<Entry> {
        self.0.get(&(namespace, key.to_vec())).filter(|(_, deadline)| deadline.is_none_or(|at| at > now)).cloned()
    }

    fn set(&mut self, namespace: &'static str, key: &[u8], value: Option<Vec<u8>>, deadline: Option<u64>) {
        match value {
            Some(value) => self.0.insert((namespace, key.to_vec()), (value, deadline)),
            None => self.0.remove(&(namespace, key.to_vec())),
        };
    }

    fn contents(&self, namespace: &'static str, now: u64) -> BTreeMap<Vec<u8>, Vec<u8>> {
        let keys = self.0.keys().filter(|(name, _)| *name == namespace);
        keys.filter_map(|(_, key)| Some((key.clone(), self.entry(namespace, key, now)?.0))).collect()
    }

    fn check(&self, reader: &dyn Reader, namespace: &'static str, now: u64) {
        let expected = self.contents(namespace, now);
        let mut found: Vec<_> = reader.scan(Scan::all()).unwrap().map(Result::unwrap).collect();
        found.sort();
        assert_eq!(found, expected.clone().into_iter().collect::<Vec<_>>(), "namespace {namespace:?}");
        assert_eq!(reader.scan(Scan::all().sorted()).unwrap().map(Result::unwrap).collect::<Vec<_>>(), found);
        let keys: Vec<&[u8]> = expected.keys().map(Vec::as_slice).collect();
        assert_eq!(reader.get_many(&keys).unwrap(), expected.values().cloned().map(Some).collect::<Vec<_>>());
        let with_expired = self.0.keys().filter(|(name, _)| *name == namespace).count();
        assert!((expected.len()..=with_expired).contains(&(reader.count().unwrap() as usize)));
    }
}

struct Run {
    rng: Rng,
    folder: TempDir,
    tuning: Tuning,
    secret: Option<Secret>,
    clock: Arc<AtomicU64>,
    db: Db,
    follower: Db,
    model: Model,
    snapshots: Vec<(Snapshot, Model)>,
    ids: BTreeSet<u64>,
    backup_has_own_writes: bool,
    key_len: usize,
    /// The position of the last eviction that the model knows of.
    evicted_before: u64,
    consumer: Consumer,
}

fn open(rng: &mut Rng, folder: &TempDir, (tuning, secret): (&Tuning, &Option<Secret>), role: &str) -> Db {
    let options = Options { secret: secret.clone(), ..format!("{},{role}", draw::options(rng)).parse().unwrap() };
    Db::open_on(Arc::new(RealDisk), &folder.path().join("store"), options, tuning.clone(), &mut Meter::default())
        .unwrap()
}

impl Run {
    fn new(seed: u64, hash_mask: u64, first_position: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let clock = Arc::new(AtomicU64::new(1_000_000));
        // A folder in memory avoids thousands of real syncs. The simulator tests syncing.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let tuning = Tuning {
            background_threads: false,
            hash_mask,
            hash_seed: Some(seed),
            first_position,
            checkpoint_gap: 16 << 10,
            min_checkpoint_log_bytes: 1 << 10,
            min_lazy_index_bytes: if rng.bool() { 0 } else { u64::MAX },
            min_keys_to_save_order: 1,
            trains_eagerly: true,
            clock: Some(clock.clone()),
            ..Tuning::default()
        };
        let secret = secret_for(seed);
        let db = open(&mut rng, &folder, (&tuning, &secret), "");
        let follower = open(&mut rng, &folder, (&tuning, &secret), "read_only=true");
        Self {
            key_len: draw::key_len(&mut rng),
            evicted_before: 0,
            consumer: Consumer::default(),
            rng,
            folder,
            tuning,
            secret,
            clock,
            db,
            follower,
            model: Model::default(),
            snapshots: vec![],
            ids: BTreeSet::new(),
            backup_has_own_writes: false,
        }
    }

    fn now(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    fn key(&mut self) -> Vec<u8> {
        let number = self.rng.usize(..120);
        number.to_string().repeat(number % 4 * self.key_len / 8).into_bytes()
    }

    fn value(&mut self) -> Vec<u8> {
        let len = draw::value_len(&mut self.rng);
        if self.rng.bool() { text(&mut self.rng, len) } else { (0..len).map(|_| self.rng.alphabetic() as u8).collect() }
    }

    fn ttl(&mut self) -> (Option<Duration>, Option<u64>) {
        let millis = (self.rng.u8(..5) == 0).then(|| self.rng.u64(1..300));
        (millis.map(Duration::from_millis), millis.map(|millis| self.now() + millis))
    }

    /// One operation on a key, through a store or a transaction.
    fn write(&mut self, writer: &dyn Writer, namespace: &'static str, model: &mut Model) {
        let key = self.key();
        let value = self.value();
        let (ttl, deadline) = self.ttl();
        let now = self.now();
        let (old, old_deadline) = model.entry(namespace, &key, now).unzip();
        assert_eq!(writer.get(&key).unwrap(), old);
        assert_eq!(writer.ttl(&key).unwrap(), old_deadline.map(|at| at.map(|at| Duration::from_millis(at - now))));
        match self.rng.u8(..12) {
            0 | 1 => {
                assert_eq!(writer.delete(&key).unwrap(), old.is_some());
                if old.is_some() {
                    model.set(namespace, &key, None, None);
                }
            }
            2 => {
                assert_eq!(writer.take(&key).unwrap(), old);
                if old.is_some() {
                    model.set(namespace, &key, None, None);
                }
            }
            3 => {
                let expected = if self.rng.bool() { old.clone() } else { self.rng.bool().then(|| self.value()) };
                let swapped = writer.compare_and_swap(&key, expected.as_deref(), Some(&value), ttl).unwrap();
                assert_eq!(swapped, expected == old);
                if swapped {
                    model.set(namespace, &key, Some(value), deadline);
                }
            }
            4 => {
                assert_eq!(writer.set_ttl(&key, ttl).unwrap(), old.is_some());
                if old.is_some() {
                    model.set(namespace, &key, old, deadline);
                }
            }
            5 => match old.map_or(Some(0), |old| String::from_utf8(old).ok()?.parse::<i64>().ok()) {
                Some(number) => {
                    let (sum, deadline) = match self.rng.bool() {
                        true => (writer.increment(&key, -7, ttl), deadline.or(old_deadline.flatten())),
                        false => (writer.increment_keep_ttl(&key, -7, ttl), old_deadline.unwrap_or(deadline)),
                    };
                    assert_eq!(sum.unwrap(), number - 7);
                    model.set(namespace, &key, Some((number - 7).to_string().into()), deadline);
                }
                None => assert_eq!(writer.increment(&key, 1, ttl).unwrap_err().kind(), ErrorKind::NotANumber),
            },
            6 if self.rng.u8(..4) == 0 => {
                let id = writer.insert_record(&value, ttl).unwrap();
                assert!(self.ids.insert(id), "id {id} was handed out twice");
                model.set(namespace, &record_key(id), Some(value), deadline);
            }
            7 if self.rng.u8(..4) == 0 => {
                let prefix = self.rng.u8(1..50).to_string().into_bytes();
                let mut keys = model.contents(namespace, now);
                keys.retain(|key, _| key.starts_with(&prefix));
                assert_eq!(writer.count_range(Scan::all().prefix(&prefix)).unwrap(), keys.len() as u64);
                assert_eq!(writer.delete_range(Scan::all().prefix(&prefix)).unwrap(), keys.len() as u64);
                keys.keys().for_each(|key| model.set(namespace, key, None, None));
            }
            _ => {
                writer.put_with_ttl(&key, &value, ttl).unwrap();
                model.set(namespace, &key, Some(value), deadline);
            }
        }
    }

    fn batch(&mut self) {
        let mut batch = Batch::new();
        for _ in 0..self.rng.usize(..60) {
            let namespace = self.rng.choice(NAMESPACES).unwrap();
            let key = self.key();
            let (ttl, deadline) = self.ttl();
            let value = (self.rng.u8(..4) != 0).then(|| self.value());
            batch.select_namespace(namespace).unwrap();
            match &value {
                Some(value) => batch.put_with_ttl(&key, value, ttl).unwrap(),
                None => batch.delete(&key).unwrap(),
            }
            self.model.set(namespace, &key, value, deadline);
        }
        self.db.write(&batch).unwrap();
    }

    fn transaction(&mut self) {
        let transaction = self.db.transaction().unwrap();
        let mut model = self.model.clone();
        for _ in 0..self.rng.usize(..8) {
            let namespace = self.rng.choice(NAMESPACES).unwrap();
            self.write(&transaction.namespace(namespace).unwrap(), namespace, &mut model);
        }
        if self.rng.u8(..4) == 0 {
            // Compaction moves records that the transaction has read, which must not cause a conflict.
            self.db.compact().unwrap();
        } else if self.rng.bool() && !self.has_evicted() {
            model.check(&transaction, "", self.now());
        }
        if self.rng.u8(..4) != 0 {
            match transaction.commit() {
                Ok(()) => self.model = model,
                Err(error) => {
                    assert!(self.has_evicted() || error.to_string().contains("has been converted"), "{error}")
                }
            }
        }
    }

    fn sorted_scan(&mut self, db: &Db, namespace: &'static str) {
        let start = self.key();
        let end = self.key();
        let mut expected: Vec<_> = self.model.contents(namespace, self.now()).into_iter().collect();
        expected.retain(|(key, _)| start <= *key && *key < end);
        expected.reverse();
        let scan = Scan::all().range(Bound::Included(&start), Bound::Excluded(&end)).reverse();
        assert_eq!(db.scan(scan).unwrap().map(Result::unwrap).collect::<Vec<_>>(), expected);
    }

    /// Closes or kills the store, may corrupt or remove its hints and checkpoint, and opens it again.
    fn reopen(&mut self) {
        let maintenance = self.db.instance.maintenance().unwrap();
        let path = self.db.path().to_owned();
        let before = self.db.stats().unwrap();
        self.snapshots.clear();
        let is_killed = self.rng.bool();
        let may_be_compressed = !is_killed && maintenance.engine().compresses();
        if is_killed {
            maintenance.abandon()
        } else {
            self.db.close().unwrap()
        }
        for entry in std::fs::read_dir(&path).unwrap().map(Result::unwrap) {
            let name = entry.file_name().into_string().unwrap();
            if (name == names::CHECKPOINT || matches!(Role::of(&name), Role::Hint(_))) && self.rng.u8(..3) == 0 {
                let mut bytes = std::fs::read(entry.path()).unwrap();
                let place = self.rng.usize(..bytes.len());
                bytes[place] ^= 1;
                std::fs::remove_file(entry.path()).unwrap();
                if self.rng.bool() {
                    std::fs::write(entry.path(), bytes).unwrap();
                }
            }
        }
        self.db = open(&mut self.rng, &self.folder, (&self.tuning, &self.secret), "");
        self.consumer.note_options(self.db.options());
        if self.follow_evictions() {
            return self.check(&self.db);
        }
        let after = self.db.stats().unwrap();
        self.check(&self.db);
        // A close may remove expired keys, and so may an open that must bring the store within a size limit.
        let may_sweep = !is_killed || self.db.options().max_size.is_some();
        let expired = self.model.0.values().filter(|(_, deadline)| deadline.is_some_and(|at| at <= self.now())).count();
        assert!(before.keys <= after.keys + expired as u64, "more than the {expired} expired keys were removed");
        let may_shrink = if after.keys == before.keys { may_be_compressed } else { may_sweep };
        let before = (before.keys, before.live_bytes);
        let after = (after.keys, after.live_bytes);
        assert!(after == before || may_shrink && after.0 <= before.0 && after.1 < before.1, "{after:?} for {before:?}");
    }

    fn has_evicted(&self) -> bool {
        self.db.instance.engine().unwrap().current_state().evicted_before != self.evicted_before
    }

    /// Takes the evicted keys out of the model, and returns whether the store has evicted since the last call.
    fn follow_evictions(&mut self) -> bool {
        if !self.has_evicted() {
            return false;
        }
        self.evicted_before = self.db.instance.engine().unwrap().current_state().evicted_before;
        let snapshot = self.db.snapshot().unwrap();
        let now = self.now();
        self.model.0.retain(|(namespace, key), (_, deadline)| {
            // An expired key may still be counted.
            deadline.is_some_and(|at| at <= now) || snapshot.namespace(namespace).unwrap().contains(key).unwrap()
        });
        true
    }

    /// Writes about half of the size limit, and checks that the store neither exceeds the limit nor evicts too much.
    fn flood(&mut self, limit: u64) {
        let filler = self.db.namespace("filler").unwrap();
        let evictions = self.db.stats().unwrap().evictions;
        let mut value = [0; 500];
        for _ in 0..limit / 1_000 {
            self.rng.fill(&mut value);
            filler.put(&self.rng.u64(..).to_le_bytes(), &value).unwrap();
        }
        let stats = self.db.stats().unwrap();
        let used = self.db.instance.engine().unwrap().used_bytes(SizeLimit(limit)).unwrap();
        assert!(used < limit * 11 / 10, "{used} bytes are used");
        assert!(stats.evictions == evictions || stats.live_bytes > limit / 3, "{} bytes are left", stats.live_bytes);
    }

    /// Evicts before a step, so that no key is evicted between the read and the write of one operation.
    fn make_room(&mut self) {
        let Some(limit) = self.db.options().max_size.map(|size| SizeLimit(size.get())) else { return };
        let maintenance = self.db.instance.maintenance().unwrap();
        maintenance.make_room(Shortage::Limit(limit.0 / 16)).unwrap();
        self.follow_evictions();
    }

    fn copy(&mut self) {
        let is_backup = self.rng.bool();
        let path = self.folder.path().join(if is_backup { "backup" } else { "repaired" });
        if is_backup {
            let source = if self.rng.bool() { &self.db } else { &self.follower };
            if self.backup_has_own_writes {
                assert!(source.backup(&path).unwrap_err().to_string().contains("has writes that"));
                source.force_backup(&path).unwrap();
            } else {
                source.backup(&path).unwrap();
            }
        } else if self.model.0.values().all(|(_, deadline)| deadline.is_none()) {
            let progress = &mut |_| std::ops::ControlFlow::Continue(());
            let report = crate::api::repair_with_secret(self.db.path(), &path, self.secret.as_ref(), progress).unwrap();
            assert_eq!((report.keys, report.damage), (self.db.stats().unwrap().keys, vec![]));
        } else {
            return;
        }
        let options = Options { secret: self.secret.clone(), ..Options::default() };
        let copy = Db::open_on(Arc::new(RealDisk), &path, options, self.tuning.clone(), &mut Meter::default()).unwrap();
        self.check(&copy);
        let is_written_to = self.rng.bool();
        if is_written_to {
            copy.put(b"only in the copy", b"").unwrap();
        }
        copy.close().unwrap();
        if is_backup {
            self.backup_has_own_writes = is_written_to;
        }
        assert_eq!(crate::api::verify(&path).unwrap().damage, []);
        if !is_backup {
            std::fs::remove_dir_all(&path).unwrap();
        }
    }

    fn check(&self, db: &Db) {
        for namespace in NAMESPACES {
            self.model.check(&db.snapshot().unwrap().namespace(namespace).unwrap(), namespace, self.now());
        }
        self.model.check(db, "", self.now());
    }

    fn step(&mut self) {
        let namespace = self.rng.choice(NAMESPACES).unwrap();
        self.make_room();
        let db = self.db.namespace(namespace).unwrap();
        match self.rng.u16(..400) {
            0..10 => self.batch(),
            10..25 => self.transaction(),
            25..40 => _ = self.db.instance.maintenance().unwrap().maintain(self.rng.bool()).unwrap(),
            40..43 => {
                self.db.compact().unwrap();
                let now = self.now();
                self.model.0.retain(|_, (_, deadline)| deadline.is_none_or(|at| at > now));
                if !self.follow_evictions() {
                    let filler_keys = self.db.snapshot().unwrap().namespace("filler").unwrap().count().unwrap();
                    let stats = self.db.stats().unwrap();
                    assert_eq!((stats.keys - filler_keys, stats.dead_bytes), (self.model.0.len() as u64, 0));
                }
            }
            43..48 => self.reopen(),
            48 => {
                if namespace.is_empty() || self.rng.bool() {
                    db.clear()
                } else {
                    db.drop_namespace(namespace).map(drop)
                }
                .unwrap();
                self.model.0.retain(|(name, _), _| *name != namespace);
            }
            49..53 if self.snapshots.len() < 4 => {
                let snapshot = if self.rng.bool() { &self.db } else { &self.follower }.snapshot().unwrap();
                self.snapshots.push((snapshot, self.model.clone()));
            }
            49..57 if !self.snapshots.is_empty() => {
                let (snapshot, model) = self.snapshots.swap_remove(self.rng.usize(..self.snapshots.len()));
                for name in &NAMESPACES {
                    model.check(&snapshot.namespace(name).unwrap(), name, self.now());
                }
            }
            57..61 => self.check(&self.follower),
            61..64 => _ = self.follower.instance.maintenance().unwrap().maintain(false).unwrap(),
            64..67 => self.sorted_scan(&db, namespace),
            67..69 => self.copy(),
            69..80 => _ = self.clock.fetch_add(self.rng.u64(..100), Relaxed),
            // With colliding hashes, `flood` would take minutes.
            80..83 if db.options().max_size.is_some() && self.tuning.hash_mask == u64::MAX => {
                self.flood(db.options().max_size.unwrap().get())
            }
            83..90 => {
                let now = self.now();
                self.consumer.check(if self.rng.bool() { &self.db } else { &self.follower }, now).unwrap();
            }
            90..92 => self.db.sync().and_then(|()| self.consumer.check(&self.db, self.clock.load(Relaxed))).unwrap(),
            _ => {
                let mut model = std::mem::take(&mut self.model);
                self.write(&db, namespace, &mut model);
                self.model = model;
            }
        }
        self.follow_evictions();
    }
}

/// Returns how many of the runs have evicted keys.
fn run(count: u64, hash_mask: u64, first_position: u64) -> u64 {
    let mut evicting_runs = 0;
    let mut comparisons = 0;
    for seed in seeds(count) {
        let _seed = Seed(seed);
        let mut run = Run::new(seed, hash_mask, first_position);
        for _ in 0..2_000 {
            run.step();
        }
        run.check(&run.db);
        run.check(&run.follower);
        evicting_runs += u64::from(run.evicted_before > 0);
        comparisons += run.consumer.comparisons;
    }
    assert!(comparisons > 0, "the change feed was never checked");
    evicting_runs
}

#[test]
fn the_store_agrees_with_a_hash_map() {
    let evicting_runs = run(24, u64::MAX, 0);
    assert!(evicting_runs >= seeds(24).count() as u64 / 4);
}

#[test]
fn the_store_agrees_with_a_hash_map_when_all_hashes_collide() {
    run(4, 0, 0);
}

#[test]
fn long_probe_chains_survive_deletes_and_growth() {
    run(4, 0xc000_0003, 0);
}

#[test]
fn the_store_works_when_positions_cross_32_48_and_61_bits() {
    for bits in [32, 48, 61] {
        run(1, u64::MAX, (1 << bits) - 100_000);
    }
}
