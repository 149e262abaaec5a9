//! Repair: copies the intact records of a damaged store into a new store.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use super::salvage::{Findings, Salvage, with_store};
use crate::api::Db;
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::base::{Compression, Damage, Error, ErrorKind, OnProgress, Options, Result, Secret};
use crate::engine::{Contents, Edit, Engine, create_empty, survey};
use crate::fs::{Disk, Folder};
use crate::log::hint::HintReader;
use crate::log::large_value::LargeValueReader;
use crate::log::names::{self, Role};
use crate::log::{Credentials, ExpiryMarks, KeyHash, Kind, LargeValue, Record, Segment, saved_options};
use crate::maintenance::Maintenance;
use crate::state::Keyspace;
use crate::sys::disk::RealDisk;

/// An upper bound on how many record ids were reserved, for each lost byte of the log. A record that reserves ids is 22
/// bytes long, and reserves up to 4,096 of them.
const IDS_PER_LOST_BYTE: u64 = 256;

/// What [`repair`] saved, and what it could not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RepairReport {
    /// The keys in the new store.
    pub keys: u64,
    /// Bytes of log and blobs that could not be read. Keys written only there are gone.
    pub lost_bytes: u64,
    /// Each damaged place in the original.
    pub damage: Vec<Damage>,
    /// Keys that a lost record may have overwritten or deleted, and keys whose blob or dictionary is lost.
    pub suspect_keys: Vec<SuspectKey>,
}

/// A key that may be stale or missing after a repair.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SuspectKey {
    /// Its namespace.
    pub namespace: String,
    /// The key.
    pub key: Vec<u8>,
}

/// Creates a new store at `destination` from every intact record of the store at `path`. The original is not changed.
///
/// Write times, expiry times, record ids and saved options are preserved. If the damaged segment has a hint file, the suspect keys are
/// exactly the keys of the lost records. Otherwise every key last written before the damage is suspect. A repair that
/// fails or is cancelled leaves the destination empty.
pub fn repair(path: impl AsRef<Path>, destination: impl AsRef<Path>) -> Result<RepairReport> {
    repair_with_secret(path, destination, None, &mut |_| ControlFlow::Continue(()))
}

/// Like [`repair`], but reports progress.
pub fn repair_with_progress(
    path: impl AsRef<Path>,
    destination: impl AsRef<Path>,
    progress: OnProgress<'_>,
) -> Result<RepairReport> {
    repair_with_secret(path, destination, None, progress)
}

/// Like [`repair_with_progress`], with the key that an encrypted store needs. The new store has the same key.
pub fn repair_with_secret(
    path: impl AsRef<Path>,
    destination: impl AsRef<Path>,
    secret: Option<&Secret>,
    progress: OnProgress<'_>,
) -> Result<RepairReport> {
    let (from, to) = ((path.as_ref(), secret), (destination.as_ref(), secret));
    copy_store(Arc::new(RealDisk), from, to, OnDamage::Report, &mut Meter::new(progress))
}

#[derive(Clone, Copy)]
pub(super) enum OnDamage {
    Report,
    Fail,
}

impl OnDamage {
    fn check(self, folder: &Folder, findings: &Findings) -> Result<()> {
        match (self, findings.damage.first()) {
            (Self::Fail, Some(Damage { file, offset, problem })) => Err(folder.damaged(file, *offset, problem)),
            _ => Ok(()),
        }
    }
}

/// Copies every intact record into a new store. Each of the two stores is given by its path and its key.
pub(super) fn copy_store(
    disk: Arc<dyn Disk>,
    (path, old_secret): (&Path, Option<&Secret>),
    (destination, new_secret): (&Path, Option<&Secret>),
    on_damage: OnDamage,
    meter: &mut Meter<'_>,
) -> Result<RepairReport> {
    with_store(&*disk, path, |folder, writers| {
        check_destination(&*disk, folder, destination)?;
        let mut findings = Findings::default();
        let Some(salvage) = Salvage::read(folder, writers, &mut Credentials::new(old_secret), &mut findings, meter)?
        else {
            let message = format!("no segment of {:?} can be read, so nothing can be saved", folder.path());
            return Err(Error::new(ErrorKind::Corruption, message));
        };
        on_damage.check(folder, &findings)?;
        // No background threads are needed: one sync at the end is enough, and the new store has no garbage.
        let tuning = Tuning { background_threads: false, ..Tuning::default() };
        create_empty(&Arc::new(Folder::open_for_copy(&*disk, destination, folder)?), new_secret)?;
        let is_compressed = salvage.state.view.files.dictionaries.is_compression_enabled(&salvage.context.rcu.pin());
        salvage.add_unlisted_dictionaries()?;
        let options = Options {
            compression: if is_compressed { Compression::Zstd } else { Compression::Off },
            secret: new_secret.cloned(),
            ..Options::default()
        };
        let db = Db::open_on(disk.clone(), destination, options, tuning, &mut Meter::default())?;
        let maintenance = db.instance.maintenance()?;
        let lost = LostRecords::new(&salvage, &findings);
        let mut copier = Copier {
            salvage: &salvage,
            expired: salvage.manifest.expiry_marks(),
            lost,
            findings,
            report: RepairReport::default(),
            meter,
        };
        let copied = copier.copy_everything(&maintenance).and_then(|()| on_damage.check(folder, &copier.findings));
        if let Err(error) = copied.and_then(|()| db.close()) {
            let _ = discard(&maintenance);
            return Err(error);
        }
        let Copier { report, findings, .. } = copier;
        Ok(RepairReport { lost_bytes: report.lost_bytes + findings.lost_bytes(), damage: findings.damage, ..report })
    })
}

/// Removes an incomplete new store, so that nobody mistakes it for a finished repair.
fn discard(maintenance: &Maintenance) -> Result<()> {
    maintenance.abandon();
    let folder = &maintenance.engine().context().folder;
    folder.remove(names::MANIFEST)?;
    let mut store_files = folder.list()?.into_iter().filter(|name| Role::of(name) != Role::Foreign);
    store_files.try_for_each(|name| folder.remove(&name).map(drop))
}

fn check_destination(disk: &dyn Disk, original: &Folder, destination: &Path) -> Result<()> {
    let refuse = |why: &str| {
        Err(Error::new(
            ErrorKind::InvalidArgument,
            format!("{destination:?} {why}; choose an empty or new folder elsewhere"),
        ))
    };
    match Folder::open(disk, destination, false, 0) {
        Ok(folder) if survey(&folder)? != Contents::Nothing => refuse("already holds a store"),
        Err(error) if error.kind() != ErrorKind::NoStore => Err(error),
        _ if std::path::absolute(destination).is_ok_and(|path| path.starts_with(original.path())) => {
            refuse("lies inside the original")
        }
        _ => Ok(()),
    }
}

/// Which keys the lost records may have overwritten or deleted.
#[derive(Default)]
struct LostRecords {
    /// From hints: the position of the last lost record of each keyspace and hash.
    known: HashMap<(u64, KeyHash), u64>,
    /// The end of the last lost range that no hint describes. Every key written before this position is suspect.
    unknown_before: u64,
}

impl LostRecords {
    fn new(salvage: &Salvage, findings: &Findings) -> Self {
        let mut records = Self::default();
        let mut block = Vec::new();
        for (id, lost) in &findings.lost {
            let mut hint = HintReader::open(&salvage.state.view.files, *id)
                .ok()
                .flatten()
                .filter(|_| !salvage.is_manifest_guessed);
            let mut described_until = 0;
            while hint.as_mut().is_some_and(|hint| matches!(hint.next_block(&mut block), Ok(true))) {
                for summary in block.iter().filter(|summary| lost.contains(&summary.position)) {
                    records.known.insert((summary.keyspace, summary.hash), summary.position);
                    described_until = if summary.kind == Kind::SEAL { u64::MAX } else { summary.end() };
                }
            }
            if described_until < lost.end {
                records.unknown_before = records.unknown_before.max(lost.end);
            }
        }
        records
    }

    /// Whether a lost record may have replaced the record at `position`.
    fn may_have_replaced(&self, keyspace: u64, hash: KeyHash, position: u64) -> bool {
        position < self.unknown_before || self.known.get(&(keyspace, hash)).is_some_and(|&lost| position < lost)
    }
}

struct Copier<'a, 'm> {
    salvage: &'a Salvage,
    lost: LostRecords,
    expired: ExpiryMarks,
    findings: Findings,
    report: RepairReport,
    meter: &'a mut Meter<'m>,
}

impl Copier<'_, '_> {
    fn copy_everything(&mut self, maintenance: &Maintenance) -> Result<()> {
        let Salvage { context, state, .. } = self.salvage;
        let engine = &**maintenance.engine();
        self.meter.expect(state.usage.live_bytes() + state.blob_bytes);
        let reserved_ids = state.id_ceiling.saturating_sub(1).saturating_add(self.max_lost_ids());
        if reserved_ids > 0 {
            engine.reserve_ids(reserved_ids, &engine.pin())?;
        }
        for keyspace in state.view.catalog.all() {
            engine.create_namespace(&keyspace.name, &engine.pin())?;
            for hashes in keyspace.index.parts() {
                let mut records = Vec::new();
                let mut bytes = 0;
                let gather = |location| records.extend(state.view.segments.resolve(location));
                keyspace.index.for_each(hashes, &context.rcu.pin(), gather)?;
                for (segment, position) in records {
                    let record = segment.record(position)?;
                    self.copy_key(engine, keyspace, segment, &record)?;
                    bytes += record.bytes.len() as u64;
                }
                self.meter.advance(bytes)?;
                // This trains the new store's dictionaries.
                if engine.signals().maintenance.take() && engine.compresses() {
                    maintenance.maintain(false)?;
                }
            }
        }
        if engine.compresses() {
            maintenance.compact(&mut Meter::default())?;
        }
        let saved = saved_options::read(&context.folder, context.store_id);
        let saved = self.findings.note(names::OPTIONS, 0, saved)?.flatten();
        saved_options::write(&engine.context().folder, engine.context().store_id, saved.as_ref())?;
        self.meter.finish()
    }

    /// How many ids the lost records may have reserved, beyond those that the manifest knows of.
    fn max_lost_ids(&self) -> u64 {
        let known_through = if self.salvage.is_manifest_guessed { 0 } else { self.salvage.manifest.position() };
        let lost = self.findings.lost.iter().map(|(_, lost)| lost.end.saturating_sub(lost.start.max(known_through)));
        lost.sum::<u64>().saturating_mul(IDS_PER_LOST_BYTE)
    }

    fn copy_key(&mut self, engine: &Engine, keyspace: &Keyspace, segment: &Segment, record: &Record<'_>) -> Result<()> {
        let header = record.header();
        let key = record.key();
        let has_expired =
            header.expires_at <= engine.clock().now() || self.expired.cover(header.expires_at, record.position);
        if header.expires_at != 0 && has_expired {
            return Ok(());
        }
        let edit = Edit {
            written_at: Some(header.written_at),
            ..Edit::put(&keyspace.name, key, record.value(), header.expires_at)
        };
        let is_saved = match header.kind {
            Kind::PUT_BLOB => {
                self.copy_blob(engine, edit, LargeValue::of_record(segment, record.position, record.value())?)?
            }
            _ => self.copy_value(engine, edit, segment, record)?,
        };
        self.report.keys += u64::from(is_saved);
        if !is_saved
            || self.lost.may_have_replaced(
                keyspace.id,
                self.salvage.context.hasher.hash(record.stored_key()),
                record.position,
            )
        {
            self.report.suspect_keys.push(SuspectKey { namespace: keyspace.name.to_string(), key: key.to_vec() });
        }
        Ok(())
    }

    /// Returns false if the value's dictionary is lost.
    fn copy_value(&mut self, engine: &Engine, edit: Edit<'_>, segment: &Segment, record: &Record<'_>) -> Result<bool> {
        let mut noted = Findings::default();
        let decoded = Engine::decode(segment, record, &self.salvage.context.rcu.pin());
        let Some(decoded) = noted.note(&segment.id.segment_name(), record.position - segment.id.position, decoded)?
        else {
            noted.damage.retain(|damage| !self.findings.damage.contains(damage));
            self.findings.damage.extend(noted.damage);
            self.report.lost_bytes += record.bytes.len() as u64;
            return Ok(false);
        };
        engine.write_one(Edit { value: decoded.as_deref().unwrap_or(edit.value), ..edit }, &engine.pin(), &mut |_| true)
    }

    /// Returns false if the blob is damaged.
    fn copy_blob(&mut self, engine: &Engine, edit: Edit<'_>, value: LargeValue) -> Result<bool> {
        let context = &self.salvage.context;
        let open = || LargeValueReader::open(&context.folder, context.store_id, &context.encryption, value);
        // Verify the blob before copying it, so that a write error is never reported as damage in the original.
        let checked = open().and_then(|original| original.for_each_run(|run| self.meter.advance(run.len() as u64)));
        if self.findings.note(&value.blob.id.blob_name(), 0, checked)?.is_none() {
            self.report.lost_bytes += value.blob.len;
            return Ok(false);
        }
        let mut pending =
            engine.write_blob_file(|copy| open()?.for_each_run(|run| engine.append_to_blob(copy, run)))?;
        engine.write_blob(edit, &mut pending, &engine.pin(), &mut |_| true)
    }
}
