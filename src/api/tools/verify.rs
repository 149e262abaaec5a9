//! Checking every byte of a store.

use std::path::Path;
use std::sync::Arc;

use super::salvage::{Findings, Salvage, with_store};
use crate::base::progress::Meter;
use crate::base::{Damage, OnProgress, Result, Secret};
use crate::fs::{Access, Disk, Folder};
use crate::log::blob::BlobReader;
use crate::log::encryption::WrappedKeys;
use crate::log::hint::HintReader;
use crate::log::large_value::LargeValueReader;
use crate::log::names::{self, Role};
use crate::log::{Control, Credentials, FileId, KeptChanges, LargeValue, Segment, SegmentFiles, header, saved_options};
use crate::state::checkpoint::Checkpoint;
use crate::state::{Context, LogEnd, SavedOrder};
use crate::sys::disk::RealDisk;

/// How many times to verify a store that has a writer. The writer may remove a file before it is read, which looks like
/// damage.
const ATTEMPTS: usize = 3;

/// What [`verify`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerifyReport {
    /// The files in the store.
    pub files: u64,
    /// The sound records in the synced part of the log.
    pub records: u64,
    /// Each damaged place.
    pub damage: Vec<Damage>,
    /// Where the unsynced part of the log stops being valid, if any bytes are written there or later.
    ///
    /// A crash leaves such a tail, so it is not counted as damage. The next open for writing cuts it off.
    pub torn_tail: Option<Damage>,
    /// The length of the torn tail, in bytes.
    pub torn_bytes: u64,
}

impl VerifyReport {
    /// Whether no damage was found.
    pub fn is_sound(&self) -> bool {
        self.damage.is_empty()
    }
}

/// Checks every checksum of a store, and names each damaged file and offset.
///
/// It changes nothing. It works while a writer has the store open, and on a store that fails to open. The torn tail
/// that a crash leaves is not damage, and is reported separately. An encrypted store needs no key.
pub fn verify(path: impl AsRef<Path>) -> Result<VerifyReport> {
    verify_on(&RealDisk, path.as_ref(), None, &mut Meter::default())
}

/// Like [`verify`], but reports progress.
pub fn verify_with_progress(path: impl AsRef<Path>, progress: OnProgress<'_>) -> Result<VerifyReport> {
    verify_with_secret(path, None, progress)
}

/// Like [`verify_with_progress`]. With the key of an encrypted store, it also finds changes whose checksums were
/// corrected.
pub fn verify_with_secret(
    path: impl AsRef<Path>,
    secret: Option<&Secret>,
    progress: OnProgress<'_>,
) -> Result<VerifyReport> {
    verify_on(&RealDisk, path.as_ref(), secret, &mut Meter::new(progress))
}

pub(crate) fn verify_on(
    disk: &dyn Disk,
    path: &Path,
    secret: Option<&Secret>,
    meter: &mut Meter<'_>,
) -> Result<VerifyReport> {
    let credentials = &mut Credentials::optional(secret);
    with_store(disk, path, |folder, writers| {
        let mut report = verify_once(folder, writers, credentials, meter)?;
        for _ in 1..ATTEMPTS {
            if writers.is_some() && !report.is_sound() {
                report = verify_once(folder, writers, credentials, meter)?;
            }
        }
        meter.finish()?;
        Ok(report)
    })
}

fn verify_once(
    folder: &Arc<Folder>,
    writers: Option<&Control>,
    credentials: &mut Credentials,
    meter: &mut Meter<'_>,
) -> Result<VerifyReport> {
    let mut findings = Findings::default();
    let mut torn_tail = None;
    let mut torn_bytes = 0;
    if let Some(salvage) = Salvage::read(folder, writers, credentials, &mut findings, meter)? {
        check_other_files(&salvage, &mut findings, meter)?;
        if let Some(end) = salvage.log_end {
            torn_bytes = findings.note(&end.segment.segment_name(), 0, bytes_after(folder, &end))?.unwrap_or(0);
            if torn_bytes > 0 {
                torn_tail = Some(end.flaw.unwrap_or(Damage {
                    file: end.segment.segment_name(),
                    offset: end.position - end.segment.position,
                    problem: "the commit that starts here is unfinished".into(),
                }));
            }
        }
    }
    let files = folder.list()?.iter().filter(|name| Role::of(name) != Role::Foreign).count() as u64;
    Ok(VerifyReport { files, records: findings.records, damage: findings.damage, torn_tail, torn_bytes })
}

/// How much has been written past the end of the log, not counting the zeros that segments end in.
fn bytes_after(folder: &Folder, end: &LogEnd) -> Result<u64> {
    let mut bytes = 0;
    for name in folder.list()? {
        let start = match Role::of(&name) {
            Role::Segment(id) if id == end.segment => end.position - id.position,
            Role::Segment(id) if id.position >= end.position => header::LEN,
            _ => continue,
        };
        let Some(file) = folder.file_if_present(&name, Access::Read)? else { continue };
        let mut written_to = start;
        file.read_chunks(start..file.len()?, |chunk, offset| {
            written_to = chunk.iter().rposition(|&byte| byte != 0).map_or(written_to, |last| offset + last as u64 + 1);
            Ok(())
        })?;
        bytes += written_to - start;
    }
    Ok(bytes)
}

/// Checks every file other than the manifest and the segments.
fn check_other_files(salvage: &Salvage, findings: &mut Findings, meter: &mut Meter<'_>) -> Result<()> {
    let Salvage { context, state, .. } = salvage;
    meter.expect(state.blob_bytes);
    let has_key = context.encryption.cipher().is_some();
    for (&holder, held) in &state.blobs {
        let advance = |run: &[u8]| meter.advance(run.len() as u64);
        let checked = match state.view.segments.covering(holder).filter(|_| has_key) {
            Some(segment) => open_value(context, segment, holder).and_then(|value| value.for_each_run(advance)),
            None => BlobReader::open(&context.folder, context.store_id, held.blob)
                .and_then(|blob| blob.for_each_run(advance)),
        };
        findings.note(&held.blob.id.blob_name(), 0, checked)?;
    }
    let dictionaries = &state.view.files.dictionaries;
    for file in dictionaries.all(&context.rcu.pin()).map(|dictionary| dictionary.file) {
        if findings.note(&file.name(), 0, file.check(&context.folder, context.store_id))?.is_some() && has_key {
            findings.note(&file.name(), 0, dictionaries.read_file(file))?;
        }
    }
    if context.encryption.is_on() {
        findings.note(&names::keys_name(context.store_id), 0, WrappedKeys::check(&context.folder, context.store_id))?;
    }
    for segment in state.view.segments.sealed() {
        findings.note(&segment.id.hint_name(), 0, check_hint(&state.view.files, segment.id))?;
    }
    findings.note(names::CHANGES, 0, KeptChanges::read(&context.folder, context.store_id))?;
    findings.note(names::OPTIONS, 0, saved_options::read(&context.folder, context.store_id))?;
    findings.note(names::CHECKPOINT, 0, check_checkpoint(context)).map(drop)
}

fn open_value(context: &Context, segment: &Segment, position: u64) -> Result<LargeValueReader> {
    let value = LargeValue::of_record(segment, position, segment.record(position)?.value())?;
    LargeValueReader::open(&context.folder, context.store_id, &context.encryption, value)
}

fn check_hint(files: &SegmentFiles, id: FileId) -> Result<()> {
    let Some(mut hint) = HintReader::open(files, id)? else { return Ok(()) };
    let mut block = Vec::new();
    while hint.next_block(&mut block)? {}
    Ok(())
}

fn check_checkpoint(context: &Context) -> Result<()> {
    let Some(checkpoint) = Checkpoint::open(context)? else { return Ok(()) };
    checkpoint.shards().try_for_each(|shard| shard.read(context, &checkpoint.file).map(drop))?;
    SavedOrder::all(&checkpoint).try_for_each(|saved| saved?.check(&checkpoint.file, &context.encryption))
}
