//! What is assumed of the files: that the ones written to are this store's alone, that they stay, and that a copy is whole.

use super::Engine;
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::Access;
use crate::log::blob::BlobReader;
use crate::log::names::{self, Role};
use crate::log::{Control, Manifest, Scanner, Segment, Word, watermark};
use crate::state::{Context, Loaded};

/// Gives the files that will be written in place inodes of their own, before any of them is mapped.
///
/// One may be linked to a copy of the store. Or it may lie in a lower layer of overlayfs, which copies it up when it is
/// first opened for writing, and leaves earlier mappings on the original.
pub fn make_private(context: &Context, manifest: &Manifest) -> Result<()> {
    let folder = &context.folder;
    folder.unshare(names::WATERMARK)?;
    if folder.status(names::RESERVE)?.is_some_and(|status| status.has_other_names) {
        folder.remove(names::RESERVE)?;
    }
    let synced = watermark::read_or_zero(folder, context.store_id)?.max(manifest.position());
    let names = folder.list()?;
    let segments = names.iter().filter_map(|name| if let Role::Segment(id) = Role::of(name) { Some(id) } else { None });
    let first_open = segments.clone().map(|id| id.position).filter(|&position| position < synced).max().unwrap_or(0);
    for name in segments.filter(|id| id.position >= first_open).map(|id| id.segment_name()) {
        folder.unshare(&name)?;
        if folder.is_layered() {
            folder.file_if_present(&name, Access::Write)?;
        }
    }
    Ok(())
}

/// Runs a load. If the page says that this is a copy of a store that was open for writing, also checks all of it.
///
/// Its files are from different moments, so a hint or the checkpoint may speak of records that were not copied.
pub fn load_checking_copies(
    control: Option<&Control>,
    context: &Context,
    meter: &mut Meter<'_>,
    load: impl FnOnce(&mut Meter<'_>) -> Result<(Loaded, u64)>,
) -> Result<(Loaded, u64)> {
    if !control.map_or(Ok(false), Control::is_copy_of_open_store)? {
        return load(meter);
    }
    let checked = load(meter).and_then(|recovered| {
        let state = &recovered.0.state;
        for segment in state.view.segments.all() {
            let mut scanner = Scanner::new(segment.start()..segment.end());
            while scanner.next(segment)?.is_some() {}
            meter.advance(0)?;
        }
        for held in state.blobs.values() {
            BlobReader::open(&context.folder, context.store_id, held.blob)?.for_each_run(|_| meter.advance(0))?;
        }
        Ok(recovered)
    });
    checked.map_err(|error| {
        error.with_cause_of_damage(&format!(
            "{:?} was copied while it was open for writing, and the copy is not whole; copy it with backup, or close it first",
            context.folder.path()
        ))
    })
}

impl Engine {
    /// Fails if the store's folder no longer has the files that this process uses.
    pub fn check_files(&self) -> Result<()> {
        if let Some(follower) = &self.follower {
            self.check_control_page(follower)?;
        }
        let Some(writing) = &self.writing else { return Ok(()) };
        // A shared writer that failed to catch up has no view until it has tried again.
        self.catch_up()?;
        self.check_present(&[self.view(&self.pin())?.segments.active().clone()])?;
        if writing.control.is_replaced()? { Err(self.note_vanished(names::CONTROL)) } else { Ok(()) }
    }

    /// Has writes refused from now on if the manifest or one of these segments is gone: they could not be found again.
    pub fn check_present(&self, segments: &[impl AsRef<Segment>]) -> Result<()> {
        let folder = &self.context.folder;
        if folder.status(names::MANIFEST)?.is_none() {
            return Err(self.note_vanished(names::MANIFEST));
        }
        let synced = self.control()?.get(Word::Synced);
        for segment in segments.iter().map(AsRef::as_ref) {
            // A finished segment may give way to a copy of itself, as when overlayfs is asked to link it.
            let is_present = match segment.limit() <= synced {
                true => folder.status(&segment.id.segment_name())?.is_some(),
                false => segment.is_in_folder()?,
            };
            if !is_present && !self.was_compacted(segment)? {
                return Err(self.note_vanished(&segment.id.segment_name()));
            }
        }
        Ok(())
    }

    /// Whether a segment that this process still knows has rightly left the store.
    pub fn was_compacted(&self, segment: &Segment) -> Result<bool> {
        Ok(!Manifest::read(&self.context.folder)?.includes(segment))
    }

    /// Whether a backup made this store, and nothing has been written to it since.
    pub fn is_as_backed_up(&self, manifest: &Manifest) -> bool {
        let (state, Context { folder, store_id, .. }) = (self.state(), &self.context);
        let last = state.view.segments.active();
        // A backup renames its last segment, and clears the mark that any sync moves.
        last.salt != last.id.tag
            && state.position == manifest.position()
            && watermark::read_or_zero(folder, *store_id).is_ok_and(|synced| synced == 0)
    }

    fn note_vanished(&self, name: &str) -> Error {
        let folder = &self.context.folder;
        let message = format!(
            "{:?} was removed or replaced while the store was open, so writes would be lost; reopen the store",
            folder.path().join(name)
        );
        folder.refuse_writes(Error::new(ErrorKind::NeedsReopen, message))
    }
}
