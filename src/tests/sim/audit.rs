//! Opens the store that a crash has left, and checks it against the durability guarantees.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::SimDisk;
use super::promises::{Loss, Promises};
use crate::api::tools::verify::verify_on;
use crate::api::{Db, Writer};
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{ErrorKind, Options, Result};
use crate::fs::Folder;
use crate::log::names::Role;
use crate::log::{KeptChanges, Manifest, watermark};
use crate::tests::contents::Contents;

pub const STORE: &str = "/store";
pub const BACKUP: &str = "/backup";

/// One crashed machine, which the audit is free to change.
pub struct Audit<'a> {
    pub disk: SimDisk,
    pub loss: Loss,
    pub promises: Promises,
    pub options: &'a Options,
    pub tuning: &'a Tuning,
    pub rng: &'a mut Rng,
}

impl Audit<'_> {
    /// The slower checks are made on some crashes only.
    pub fn run(mut self) {
        if self.promises.store_exists {
            self.check_watermark();
        }
        let seen_by_reader = (self.promises.store_exists && self.rng.u8(..4) == 0).then(|| {
            self.verify(STORE);
            Contents::of(&self.open(STORE, true).unwrap()).unwrap()
        });
        let db = self.open(STORE, false).unwrap();
        let found = Contents::of(&db).unwrap();
        self.promises.resume(&found, self.loss);
        assert!(seen_by_reader.is_none_or(|seen| seen == found), "a reader saw other contents than the writer");
        check_no_strays(&db);
        if self.promises.backup.is_interrupted || self.promises.backup.complete.is_some() && self.rng.u8(..4) == 0 {
            self.check_backup();
        }
        self.check_writes(&db, found);
        assert_eq!(self.disk.machine().bad_mapped_write, None);
    }

    fn open(&self, path: &str, read_only: bool) -> Result<Db> {
        let options =
            Options { read_only, create: !self.promises.store_exists, max_size: None, ..self.options.clone() };
        Db::open_on(Arc::new(self.disk.clone()), Path::new(path), options, self.tuning.clone(), &mut Meter::default())
    }

    fn verify(&self, path: &str) {
        let report =
            verify_on(&self.disk, Path::new(path), self.options.secret.as_ref(), &mut Meter::default()).unwrap();
        assert_eq!(report.damage, [], "verify takes a crash for damage");
    }

    fn check_watermark(&self) {
        let folder = Folder::open(&self.disk, Path::new(STORE), false, 0).unwrap();
        let manifest = Manifest::read(&folder).unwrap();
        let marked = watermark::read_or_zero(&folder, manifest.store_id).unwrap().max(manifest.position());
        assert!(marked >= self.promises.min_watermark, "the store has forgotten how far it was synced");
    }

    fn check_backup(&mut self) {
        match self.open(BACKUP, true) {
            Ok(backup) => {
                self.promises.backup.check(&Contents::of(&backup).unwrap());
                self.verify(BACKUP);
            }
            Err(error) => {
                assert!(self.promises.backup.complete.is_none(), "the backup is lost: {error}");
                assert!(matches!(error.kind(), ErrorKind::NoStore | ErrorKind::Corruption), "{error}");
            }
        }
    }

    fn check_writes(&mut self, db: &Db, found: Contents) {
        let id = db.insert_record(b"after the crash", None).unwrap();
        assert!(self.promises.current().ids.last() < Some(&id), "id {id} is not above every committed one");
        if self.rng.u8(..8) == 0 {
            db.delete_record(id).unwrap();
            db.compact().unwrap();
            db.close().unwrap();
            let compacted = Contents::of(&self.open(STORE, true).unwrap()).unwrap();
            assert!(compacted == found, "compaction changed the store: {}", compacted.difference_from(&found));
        } else {
            db.instance.maintenance().unwrap().abandon();
        }
    }
}

/// Every file must be one that the store refers to, or keeps for the change feed.
pub fn check_no_strays(db: &Db) {
    let engine = db.instance.engine().unwrap();
    let state = engine.current_state();
    let segments: BTreeSet<_> = state.view.segments.all().iter().map(|segment| segment.id).collect();
    let kept = KeptChanges::read(&engine.context().folder, engine.context().store_id).unwrap();
    let is_stray = |name: &String| match Role::of(name) {
        _ if db.options().keep_changes.is_some() && kept.files.contains_key(name) => false,
        Role::Segment(id) | Role::Hint(id) => !segments.contains(&id),
        Role::Blob(id) => state.blobs.values().all(|held| held.blob.id != id),
        Role::Dictionary(id) => state.view.files.dictionaries.all(&engine.pin()).all(|known| known.file.id != id),
        Role::Keys(store_id) => store_id != engine.context().store_id,
        role => role != Role::Fixed,
    };
    let strays: Vec<String> = engine.context().folder.list().unwrap().into_iter().filter(is_stray).collect();
    assert!(strays.is_empty(), "stray files after an open: {strays:?}");
}
