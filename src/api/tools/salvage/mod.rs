//! Reading every record of a store that may be damaged, and noting what is wrong. It changes nothing.
//!
//! It does not rely on hints or the checkpoint. It does not use mmap, so that a failing device causes errors instead of
//! SIGBUS.

mod chain;
mod findings;
mod guess;

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

pub use findings::Findings;

use self::chain::{Part, open_parts};
use self::guess::guess_manifest;
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::tuning::Tuning;
use crate::engine::existing_store_folder;
use crate::fs::{Disk, Folder};
use crate::log::encryption::NOT_AUTHENTIC;
use crate::log::{
    Control, Credentials, Kind, Manifest, NamespaceName, Record, Segment, SegmentSet, Summary, Word, header, names,
    watermark,
};
use crate::state::{Catalog, Change, Context, LogEnd, State, View, find_end};

pub struct Salvage {
    pub context: Context,
    /// The state after replaying the intact records.
    pub state: State,
    pub manifest: Manifest,
    /// If true, the hash seed is lost, so the hashes in hint files cannot be used.
    pub is_manifest_guessed: bool,
    /// `None` if the store has a writer, or if the log is damaged where its unsynced part begins.
    pub log_end: Option<LogEnd>,
    /// The keyspaces that were created after the manifest was written, and that already have a name.
    named_keyspaces: HashSet<u64>,
}

/// Runs `work` on the folder of a store. Meanwhile, writers postpone removing files.
///
/// If the store has writers, `work` also gets their control page, which says where their log ends.
pub fn with_store<T>(
    disk: &dyn Disk,
    path: &Path,
    work: impl FnOnce(&Arc<Folder>, Option<&Control>) -> Result<T>,
) -> Result<T> {
    let folder = Arc::new(existing_store_folder(disk, path)?);
    let Some(control) = Control::open_for_reading(&folder)? else { return work(&folder, None) };
    control.while_loading(|| work(&folder, control.has_other_writers()?.then_some(&control)))
}

impl Salvage {
    /// `None` if no segment can be read at all.
    pub fn read(
        folder: &Arc<Folder>,
        writers: Option<&Control>,
        credentials: &mut Credentials,
        findings: &mut Findings,
        meter: &mut Meter<'_>,
    ) -> Result<Option<Self>> {
        let stored = findings.note(names::MANIFEST, 0, Manifest::read(folder))?;
        let is_manifest_guessed = stored.is_none();
        let Some(manifest) = (if is_manifest_guessed { guess_manifest(folder, meter)? } else { stored }) else {
            return Ok(None);
        };
        let mark = findings.note(names::WATERMARK, 0, watermark::read(folder, manifest.store_id))?.flatten();
        let committed = writers.map_or(mark.unwrap_or(0), |control| control.get(Word::Tail)).max(manifest.position());

        let encryption = credentials.unlock(folder, &manifest)?;
        let context = Context::new(folder.clone(), &manifest, encryption, false, Tuning::default());
        let files = context.segment_files();
        files.dictionaries.adopt(&manifest, &context.rcu.pin());
        let parts = open_parts(&files, &manifest, committed, findings)?;
        if parts.is_empty() {
            return Ok(None);
        }
        let segments = Arc::new(SegmentSet::new(parts.iter().map(|part| part.segment.clone()).collect()));
        let catalog = read_catalog(&context, &manifest, findings);
        let state = State::new(&context, View { files, segments, catalog: Arc::new(catalog) }, &manifest);
        let mut salvage =
            Self { context, state, manifest, is_manifest_guessed, log_end: None, named_keyspaces: HashSet::new() };

        meter.expect(parts.iter().map(|part| part.end.saturating_sub(part.segment.start())).sum());
        for Part { segment, end } in &parts {
            let mut malformed = Findings::default();
            findings.read_segment(segment, *end, meter, |record| match salvage.apply(segment, record) {
                Err(error) => malformed.note(&segment.id.segment_name(), 0, Err::<(), _>(error)).map(drop),
                applied => applied,
            })?;
            findings.damage.extend(malformed.damage);
        }
        salvage.state.apply_evictions_of(&salvage.manifest)?;
        if writers.is_none() {
            let last = salvage.state.view.segments.active().id;
            findings.note(&last.segment_name(), committed - last.position, salvage.read_tail(committed, meter))?;
        }
        Ok(Some(salvage))
    }

    /// Adds the dictionary files that only a lost manifest or a lost record referred to.
    ///
    /// If two files have the same dictionary number, they come from different histories of the store. Neither is used.
    pub fn add_unlisted_dictionaries(&self) -> Result<()> {
        self.state.view.files.dictionaries.add_files_in_folder(&self.context.rcu.pin())
    }

    fn apply(&mut self, segment: &Segment, record: &Record<'_>) -> Result<()> {
        let header = record.header();
        let guard = self.context.rcu.pin();
        let is_new = header.keyspace >= self.manifest.next_keyspace;
        if is_new && header.kind == Kind::BIND_NAMESPACE {
            NamespaceName::of_whole_record(segment, record)?;
            self.named_keyspaces.insert(header.keyspace);
        } else if is_new && header.kind.is_put() && self.named_keyspaces.insert(header.keyspace) {
            // The record that named this namespace is lost.
            self.state.rebind(name_for_nameless(header.keyspace), Some(header.keyspace), record.position, &guard);
        }
        let hash = self.context.hasher.hash(record.stored_key());
        let summary = Summary::new(header, hash, record.position, record.bytes.len() as u64);
        let change = Change { segment, summary, key: record.stored_key(), value: record.value() };
        self.state.apply(&self.state.view.clone(), &change, &guard)
    }

    /// Replays the unsynced tail of the log up to its first invalid record, as recovery does at open.
    fn read_tail(&mut self, synced: u64, meter: &mut Meter<'_>) -> Result<()> {
        let last = self.state.view.segments.active().clone();
        if !(last.start()..last.limit()).contains(&synced) || last.readable_end(synced)? < synced {
            return Ok(());
        }
        self.state.position = synced;
        last.commit_to(synced);
        let end = find_end(&self.context, last.id, synced, meter)?;
        self.state.follow(self.log_end.insert(end).position, meter)
    }
}

/// Like [`Catalog::of_manifest`], but a name that is not authentic is noted and replaced.
fn read_catalog(context: &Context, manifest: &Manifest, findings: &mut Findings) -> Catalog {
    let mut catalog = Catalog::new(context, 0);
    for &(ref stored, id) in &manifest.namespaces {
        let name = context.encryption.read_name(stored, Some(id)).unwrap_or_else(|| {
            findings.note_problem(names::MANIFEST, header::LEN, NOT_AUTHENTIC);
            name_for_nameless(id)
        });
        catalog.bind(context, name, id);
    }
    catalog
}

fn name_for_nameless(keyspace: u64) -> NamespaceName {
    NamespaceName::plain(&format!("recovered-{keyspace}"))
}
