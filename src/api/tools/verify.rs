//! Checking every byte of a store.

use std::path::Path;
use std::sync::Arc;

use super::salvage::{Findings, Salvage, with_store};
use crate::base::progress::Meter;
use crate::base::{Damage, OnProgress, Result};
use crate::fs::{Disk, Folder};
use crate::log::blob::BlobReader;
use crate::log::hint::HintReader;
use crate::log::names::{self, Role};
use crate::log::{Control, FileId, SegmentFiles};
use crate::state::Context;
use crate::state::checkpoint::Checkpoint;
use crate::sys::disk::RealDisk;

/// Beside a writer, how often to start again because a file was removed before it was read.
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
}

impl VerifyReport {
    /// Whether no damage was found.
    pub fn is_sound(&self) -> bool {
        self.damage.is_empty()
    }
}

/// Checks every checksum of a store, and names each damaged file and offset.
///
/// It changes nothing, and works beside a writer and on a store that does not open. The torn tail that a crash leaves
/// is not damage.
pub fn verify(path: impl AsRef<Path>) -> Result<VerifyReport> {
    verify_on(&RealDisk, path.as_ref(), &mut Meter::default())
}

/// As [`verify`].
pub fn verify_with_progress(path: impl AsRef<Path>, progress: OnProgress<'_>) -> Result<VerifyReport> {
    verify_on(&RealDisk, path.as_ref(), &mut Meter::new(progress))
}

pub(crate) fn verify_on(disk: &dyn Disk, path: &Path, meter: &mut Meter<'_>) -> Result<VerifyReport> {
    with_store(disk, path, |folder, writers| {
        let mut report = verify_once(folder, writers, meter)?;
        for _ in 1..ATTEMPTS {
            if writers.is_some() && !report.is_sound() {
                report = verify_once(folder, writers, meter)?;
            }
        }
        meter.finish()?;
        Ok(report)
    })
}

fn verify_once(folder: &Arc<Folder>, writers: Option<&Control>, meter: &mut Meter<'_>) -> Result<VerifyReport> {
    let mut findings = Findings::default();
    if let Some(salvage) = Salvage::read(folder, writers, &mut findings, meter)? {
        check_other_files(&salvage, &mut findings, meter)?;
    }
    let files = folder.list()?.iter().filter(|name| Role::of(name) != Role::Foreign).count() as u64;
    Ok(VerifyReport { files, records: findings.records, damage: findings.damage })
}

/// Checks the blobs, the hints and the checkpoint.
fn check_other_files(salvage: &Salvage, findings: &mut Findings, meter: &mut Meter<'_>) -> Result<()> {
    let Salvage { context, state, .. } = salvage;
    meter.expect(state.blob_bytes);
    for held in state.blobs.values() {
        let blob = BlobReader::open(&context.folder, context.store_id, held.blob);
        let checked = blob.and_then(|blob| blob.for_each_run(|run| meter.advance(run.len() as u64)));
        findings.note(&held.blob.id.blob_name(), 0, checked)?;
    }
    for segment in state.view.segments.sealed() {
        findings.note(&segment.id.hint_name(), 0, check_hint(&state.view.files, segment.id))?;
    }
    findings.note(names::CHECKPOINT, 0, check_checkpoint(context)).map(drop)
}

fn check_hint(files: &SegmentFiles, id: FileId) -> Result<()> {
    let (Some(mut hint), mut block) = (HintReader::open(files, id)?, Vec::new()) else { return Ok(()) };
    while hint.next_block(&mut block)? {}
    Ok(())
}

fn check_checkpoint(context: &Context) -> Result<()> {
    let Some(checkpoint) = Checkpoint::open(context)? else { return Ok(()) };
    checkpoint.shards().try_for_each(|shard| shard.read(context, &checkpoint.file).map(drop))
}
