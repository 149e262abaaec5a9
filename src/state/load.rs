//! Building a ledger from the files: from the checkpoint if it is usable, else from hints, else from the records.

use std::sync::Arc;

use super::checkpoint::Checkpoint;
use super::ledger::Backlog;
use super::{Catalog, Context, Ledger, View};
use crate::log::{Manifest, Segment, SegmentSet, names};
use crate::progress::Meter;
use crate::{ErrorKind, Result};

/// A ledger at the manifest's position.
pub struct Loaded {
    pub ledger: Ledger,
    pub manifest: Manifest,
    /// Where the replay began, or zero if none was used.
    pub checkpointed: u64,
}

pub fn load(context: &Context, for_writing: bool, meter: &mut Meter<'_>) -> Result<Loaded> {
    // In this order, because a writer replaces the manifest before the checkpoint that goes with it.
    let checkpoint = Checkpoint::open(context).ok().flatten();
    let manifest = Manifest::read(&context.folder)?;
    if manifest.store_id != context.store_id {
        return Err(context.folder.damaged(names::MANIFEST, 0, "it now belongs to another store"));
    }
    let checkpoint = checkpoint.filter(|checkpoint| checkpoint.fits(&manifest));
    let (mut ledger, checkpointed) =
        match checkpoint.as_ref().map(|saved| build(context, &manifest, Some(saved), meter)) {
            Some(Ok(ledger)) => (ledger, checkpoint.map_or(0, |checkpoint| checkpoint.stretch.start)),
            Some(Err(error)) if error.kind() == ErrorKind::Cancelled => return Err(error),
            _ => (build(context, &manifest, None, meter)?, 0),
        };
    ledger.backlog = for_writing.then(Backlog::default);
    Ok(Loaded { ledger, manifest, checkpointed })
}

fn build(
    context: &Context,
    manifest: &Manifest,
    checkpoint: Option<&Checkpoint>,
    meter: &mut Meter<'_>,
) -> Result<Ledger> {
    let files = context.segment_files();
    // Those that the checkpoint knows come first, so their slots are still free.
    let open = |&(id, len)| -> Result<Arc<Segment>> {
        let segment =
            files.open(id, checkpoint.and_then(|checkpoint| checkpoint.segment(id)).map(|saved| saved.slot))?;
        segment.check_reaches(id.position + len)?;
        segment.commit_to(id.position + len);
        Ok(segment)
    };
    let segments = Arc::new(SegmentSet::new(manifest.segments.iter().map(open).collect::<Result<_>>()?));
    let start = checkpoint.map_or(0, |checkpoint| checkpoint.stretch.start);
    meter.expect(
        segments.from(start).iter().map(|segment| segment.end().saturating_sub(start.max(segment.start()))).sum(),
    );

    let catalog = Arc::new(Catalog::new(context, manifest.namespaces.iter().map(|(name, id)| (name.as_str(), *id))));
    let mut ledger = Ledger::new(context, View { files, segments, catalog }, manifest);
    if let Some(checkpoint) = checkpoint {
        ledger.restore(checkpoint, manifest, meter)?;
    }
    ledger.replay(checkpoint.map_or(0, |checkpoint| checkpoint.stretch.end)..manifest.position(), meter)?;
    ledger.position = manifest.position();
    Ok(ledger)
}
