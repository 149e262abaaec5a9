//! The steps of a run. Together they cover every way of changing a store.

use std::ops::ControlFlow;
use std::time::Duration;

use super::audit::BACKUP;
use super::promises::{BackupPromises, Loss};
use super::run::ALIGNED_LEN;
use super::{Crash, Run};
use crate::api::{Batch, Db, Writer, record_key};
use crate::base::{OnProgress, Result};
use crate::log::Word;
use crate::tests::contents::{Contents, Value};
use crate::tests::draw;
use crate::tests::fixture::text;

const NAMESPACES: [&str; 4] = ["", "", "a", "b"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Put,
    Delete,
    SetTtl,
    Stream,
    Batch,
    Transaction,
    Clear,
    DropNamespace,
    Snapshot,
    LetTimePass,
    Sync,
    Maintain,
    Compact,
    Backup,
    Reopen,
    Crash(Crash),
    /// This step and the ones below are never chosen by `random_step`.
    Follow,
    SetClockAhead,
    SetClockBack,
    RemoveOptionalFile,
}

impl Step {
    /// Every step, with how often it is taken.
    const MIX: [(Self, usize); 17] = [
        (Self::Put, 36),
        (Self::Delete, 8),
        (Self::SetTtl, 3),
        (Self::Stream, 3),
        (Self::Batch, 9),
        (Self::Transaction, 8),
        (Self::Clear, 1),
        (Self::DropNamespace, 1),
        (Self::Snapshot, 2),
        (Self::LetTimePass, 5),
        (Self::Sync, 6),
        (Self::Maintain, 7),
        (Self::Compact, 2),
        (Self::Backup, 3),
        (Self::Reopen, 2),
        (Self::Crash(Crash::Kill), 2),
        (Self::Crash(Crash::PowerCut), 2),
    ];
}

/// A put, or a delete if there is no value.
#[derive(Clone)]
struct Edit {
    namespace: &'static str,
    key: Vec<u8>,
    value: Option<Value>,
    ttl: Option<Duration>,
}

impl Edit {
    fn write_to(&self, writer: &dyn Writer) -> Result<()> {
        match &self.value {
            Some(value) => writer.put_with_ttl(&self.key, &value.bytes, self.ttl),
            None => writer.delete(&self.key).map(drop),
        }
    }

    fn add_to(&self, batch: &mut Batch) -> Result<()> {
        batch.select_namespace(self.namespace)?;
        match &self.value {
            Some(value) => batch.put_with_ttl(&self.key, &value.bytes, self.ttl),
            None => batch.delete(&self.key),
        }
    }
}

impl Run {
    pub fn random_step(&mut self) -> Step {
        if self.value_len == Some(ALIGNED_LEN) {
            // Any other record would spoil the alignment.
            return self
                .rng
                .choice([Step::Put, Step::Put, Step::Batch, Step::Batch, Step::Crash(Crash::PowerCut)])
                .unwrap();
        }
        let steps: Vec<Step> = Step::MIX.iter().flat_map(|&(step, weight)| [step].repeat(weight)).collect();
        self.rng.choice(steps).unwrap()
    }

    pub fn take(&mut self, step: Step) {
        if self.writers.is_empty() {
            self.open();
        } else if self.needs_reopen && self.rng.bool() {
            self.crash(Crash::Kill);
        } else if self.needs_reopen {
            self.reopen();
        }
        self.perform(step);
        self.prepare_logs();
        self.finish_step();
    }

    /// Does now and then what each writer's background task would do between two commits.
    fn prepare_logs(&mut self) {
        for db in self.writers.clone() {
            if self.rng.bool() {
                self.attempt(|_| db.instance.engine().map(|engine| engine.prepare_log()));
            }
        }
    }

    fn perform(&mut self, step: Step) -> Option<()> {
        let db = self.rng.choice(&self.writers).unwrap().clone();
        match step {
            Step::Put | Step::Delete | Step::SetTtl | Step::Stream => self.write_one(&db, step)?,
            Step::Batch => self.write_batch(&db)?,
            Step::Transaction => self.transact(&db)?,
            Step::Clear => {
                let name = self.rng.choice(NAMESPACES).unwrap();
                let namespace = self.namespace(&db, name)?;
                self.commit(|state| state.contents.clear(name), || namespace.clear());
            }
            Step::DropNamespace => {
                let remove = |contents: &mut Contents| {
                    contents.clear("a");
                    contents.namespaces.remove("a");
                };
                self.commit(|state| remove(&mut state.contents), || db.drop_namespace("a").map(drop));
            }
            Step::Snapshot if self.snapshot.is_some() => self.snapshot = None,
            Step::Snapshot => self.snapshot = self.attempt(|_| db.snapshot()),
            Step::LetTimePass => self.advance_clock(100),
            Step::SetClockAhead => self.advance_clock(1 << 35),
            Step::SetClockBack => self.set_clock_back(),
            Step::Follow => self.follow()?,
            Step::RemoveOptionalFile => self.remove_optional_file()?,
            Step::Sync => self.sync(&db)?,
            Step::Maintain => _ = self.attempt(|run| db.instance.maintenance()?.maintain(run.rng.bool()))?,
            // A progress callback cannot wait for room.
            Step::Compact if self.options.max_size.is_some() => self.attempt(|_| db.compact())?,
            Step::Compact => self.with_interleaved_writes(|progress| db.compact_with_progress(progress))?,
            Step::Backup => self.back_up(&db)?,
            Step::Reopen => self.reopen(),
            Step::Crash(crash) => self.crash(crash),
        }
        Some(())
    }

    fn edit(&mut self, is_put: bool) -> Edit {
        let now = self.now();
        let rng = &mut self.rng;
        let usual_len = draw::value_len(rng);
        let len = self.value_len.unwrap_or(if rng.u8(..) == 0 && !self.may_evict {
            rng.usize(30_000..80_000)
        } else {
            usual_len
        });
        let mut bytes = vec![0; len];
        rng.fill(&mut bytes);
        if self.compresses && rng.u8(..8) != 0 {
            bytes = text(rng, len);
        }
        let millis = (self.value_len.is_none() && rng.u8(..5) == 0).then(|| rng.u64(1..300));
        Edit {
            namespace: if self.value_len.is_some() { "" } else { rng.choice(NAMESPACES).unwrap() },
            // Keys of 8 bytes are reserved for `insert_record`.
            key: format!(
                "k{:0width$}",
                rng.u8(..if self.may_evict { 60 } else { 12 }),
                width = if self.value_len.is_some() { 2 } else { self.key_len }
            )
            .into(),
            value: is_put.then(|| Value { bytes: bytes.into(), deadline: millis.map(|millis| now + millis) }),
            ttl: millis.map(Duration::from_millis),
        }
    }

    /// Creating a namespace is a commit of its own.
    fn namespace(&mut self, db: &Db, name: &str) -> Option<Db> {
        let mut handle = None;
        let create = || db.namespace(name).map(|namespace| handle = Some(namespace));
        self.commit(|state| state.contents.namespaces.extend((!name.is_empty()).then(|| name.to_owned())), create);
        handle.filter(|_| !self.needs_reopen)
    }

    fn commit_edits(&mut self, edits: &[Edit], id: Option<u64>, write: impl FnOnce() -> Result<()>) {
        self.commit(
            |state| {
                for edit in edits {
                    state.contents.set(edit.namespace, &edit.key, edit.value.clone());
                }
                state.ids.extend(id);
            },
            write,
        );
    }

    fn write_one(&mut self, db: &Db, step: Step) -> Option<()> {
        let mut edit = self.edit(step != Step::Delete);
        let db = self.namespace(db, edit.namespace)?;
        if step == Step::SetTtl {
            let old = self.promises.current().contents.get(edit.namespace, &edit.key)?;
            edit.value.as_mut()?.bytes = old.bytes.clone();
        }
        let write = || match (step, &edit.value) {
            (Step::SetTtl, _) => db.set_ttl(&edit.key, edit.ttl).map(drop),
            (Step::Stream, Some(value)) => {
                let mut stream = db.create_value(&edit.key, edit.ttl)?;
                value.bytes.chunks(500).try_for_each(|chunk| stream.append(chunk))?;
                stream.commit()
            }
            _ => edit.write_to(&db),
        };
        self.commit_edits(std::slice::from_ref(&edit), None, write);
        Some(())
    }

    fn edits(&mut self, db: &Db, count: usize) -> Option<Vec<Edit>> {
        let edits: Vec<Edit> = (0..count).map(|at| self.edit(self.value_len.is_some() || at % 4 != 3)).collect();
        edits.iter().try_for_each(|edit| self.namespace(db, edit.namespace).map(drop))?;
        Some(edits)
    }

    fn write_batch(&mut self, db: &Db) -> Option<()> {
        let count = self.rng.choice([2, 5, 12, if self.may_evict { 20 } else { 45 }]).unwrap();
        let mut batch = Batch::new();
        let edits = self.edits(db, count)?;
        for edit in &edits {
            edit.add_to(&mut batch).unwrap();
        }
        self.commit_edits(&edits, None, || db.write(&batch));
        Some(())
    }

    /// Inserts a record, deletes all earlier ones so that their ids would be free, and edits some keys.
    fn transact(&mut self, db: &Db) -> Option<()> {
        let mut edits = self.edits(db, 3)?;
        let record = Edit { namespace: "", ..self.edit(true) };
        let keys = self.promises.current().contents.values.keys().filter(|(_, key)| key.len() == 8);
        edits.extend(keys.map(|(_, key)| Edit { key: key.clone(), value: None, ..record.clone() }));
        let (transaction, id) = self.attempt(|_| {
            let transaction = db.transaction()?;
            edits.iter().try_for_each(|edit| edit.write_to(&transaction.namespace(edit.namespace)?))?;
            let id = transaction.insert_record(&record.value.as_ref().unwrap().bytes, record.ttl)?;
            Ok((transaction, id))
        })?;
        assert!(!self.promises.current().ids.contains(&id), "id {id} was committed, and is handed out again");
        edits.push(Edit { key: record_key(id).into(), ..record });
        if self.rng.u8(..8) != 0 {
            self.commit_edits(&edits, Some(id), || transaction.commit());
        }
        Some(())
    }

    fn sync(&mut self, db: &Db) -> Option<()> {
        let synced = || db.instance.engine().unwrap().control().unwrap().get(Word::Synced);
        let errors = self.errors();
        let before = synced();
        self.attempt(|_| db.sync())?;
        self.promises.sync_all_but(0);
        // The watermark may lag if an earlier sync left nothing to do, or if it could not be written.
        if synced() > before && self.errors() == errors {
            self.promises.min_watermark = synced();
        }
        Some(())
    }

    /// Makes a long call, with commits in between its pieces of work.
    fn with_interleaved_writes<T>(&mut self, call: impl FnOnce(OnProgress<'_>) -> Result<T>) -> Option<T> {
        self.attempt(|run| {
            call(&mut |_| {
                if !run.needs_reopen && run.rng.u8(..4) == 0 {
                    let step = run.rng.choice([Step::Put, Step::Put, Step::Delete, Step::Batch]).unwrap();
                    run.perform(step);
                }
                ControlFlow::Continue(())
            })
        })
    }

    fn back_up(&mut self, db: &Db) -> Option<()> {
        let state = self.promises.current().clone();
        let earlier = self.promises.backup.later.len();
        self.promises.backup.is_interrupted = true;
        let word = |word| db.instance.engine().unwrap().control().unwrap().get(word);
        let is_forced = self.backup_may_be_ahead;
        let tail = word(Word::Tail);
        let outcome = self.with_interleaved_writes(|progress| match is_forced {
            true => db.force_backup_with_progress(BACKUP, progress),
            false => db.backup_with_progress(BACKUP, progress),
        });
        let is_cut_short = outcome.is_none() || self.pending_restart.is_some();
        self.backup_may_be_ahead = word(Word::Synced) < tail || is_forced && is_cut_short;
        outcome?;
        let later = self.promises.backup.later.split_off(earlier);
        self.promises.backup = BackupPromises { complete: Some(state), later, is_interrupted: false };
        Some(())
    }

    /// Closes and opens every writer, or one of two.
    fn reopen(&mut self) {
        self.snapshot = None;
        let staying = if self.needs_reopen { 0 } else { self.rng.usize(..self.writers.len()) };
        for db in self.writers.split_off(staying) {
            if self.attempt(|_| db.close()).is_some() {
                self.promises.sync_all_but(0);
            }
        }
        if staying == 0 {
            self.open()
        } else {
            self.add_writer()
        }
        self.check_contents(Loss::Nothing);
    }
}
