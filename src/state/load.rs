//! Building a state from the files: from the checkpoint if it is usable, else from hints, else from the records.

use std::sync::Arc;

use super::apply::Backlog;
use super::checkpoint::Checkpoint;
use super::{Catalog, Context, State, View};
use crate::base::progress::Meter;
use crate::base::{ErrorKind, Result};
use crate::log::{Manifest, Segment, SegmentSet, names};

/// A state at the manifest's position.
pub struct Loaded {
    pub state: State,
    pub manifest: Manifest,
    /// The position at which replay from the checkpoint began, or zero if no checkpoint was used.
    pub checkpointed: u64,
}

pub fn load(context: &Context, for_writing: bool, meter: &mut Meter<'_>) -> Result<Loaded> {
    // Open the checkpoint first. A writer replaces the manifest before the checkpoint, so the checkpoint is then never
    // newer than the manifest.
    let checkpoint = Checkpoint::open(context).ok().flatten();
    let manifest = Manifest::read(&context.folder)?;
    if manifest.store_id != context.store_id {
        return Err(context.folder.damaged(names::MANIFEST, 0, "it now belongs to another store"));
    }
    let checkpoint = checkpoint.filter(|checkpoint| checkpoint.fits(&manifest));
    let (mut state, checkpointed) = match checkpoint.as_ref().map(|saved| build(context, &manifest, Some(saved), meter))
    {
        Some(Ok(state)) => (state, checkpoint.map_or(0, |checkpoint| checkpoint.stretch.start)),
        Some(Err(error)) if error.kind() == ErrorKind::Cancelled => return Err(error),
        _ => (build(context, &manifest, None, meter)?, 0),
    };
    state.usage.exempt_from_throttle(u64::MAX);
    state.backlog = for_writing.then(Backlog::default);
    Ok(Loaded { state, manifest, checkpointed })
}

fn build(
    context: &Context,
    manifest: &Manifest,
    checkpoint: Option<&Checkpoint>,
    meter: &mut Meter<'_>,
) -> Result<State> {
    let files = context.segment_files();
    files.dictionaries.adopt(manifest, &context.rcu.pin());
    // The segments in the checkpoint are the oldest and are opened first, so their saved slots are still free.
    let open = |&(id, len)| -> Result<Arc<Segment>> {
        let segment =
            files.open(id, checkpoint.and_then(|checkpoint| checkpoint.segment(id)).map(|saved| saved.slot))?;
        segment.check_file_covers(id.position + len)?;
        segment.commit_to(id.position + len);
        Ok(segment)
    };
    let segments = Arc::new(SegmentSet::new(manifest.segments.iter().map(open).collect::<Result<_>>()?));
    let start = checkpoint.map_or(0, |checkpoint| checkpoint.stretch.start);
    meter.expect(
        segments.from(start).iter().map(|segment| segment.end().saturating_sub(start.max(segment.start()))).sum(),
    );

    let catalog = Arc::new(Catalog::of_manifest(context, manifest)?);
    let mut state = State::new(context, View { files, segments, catalog }, manifest);
    if let Some(checkpoint) = checkpoint {
        state.restore(checkpoint, manifest, meter)?;
    }
    state.replay(checkpoint.map_or(0, |checkpoint| checkpoint.stretch.end)..manifest.position(), meter)?;
    state.apply_evictions_of(manifest)?;
    state.position = manifest.position();
    Ok(state)
}
