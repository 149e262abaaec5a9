//! Checking the assumptions about the store's files: files being written are not shared with another store, files do
//! not disappear, and a copied store is complete.

use super::Engine;
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::fs::{Access, Folder};
use crate::log::blob::BlobReader;
use crate::log::names::{self, Role};
use crate::log::{Control, Manifest, Scanner, Segment, Word, watermark};
use crate::state::{Context, Loaded};

/// Gives each file that will be modified in place its own inode. This must happen before any of them is mapped.
///
/// A file may be shared in three ways. It may be hard-linked to a copy of the store. It may be in a lower layer of
/// overlayfs, which copies it up when it is first opened for writing and leaves earlier mappings on the original. Or,
/// during a takeover, a writer on another mount may still have it open.
pub fn make_private(context: &Context, manifest: &Manifest, is_takeover: bool) -> Result<()> {
    let folder = &context.folder;
    folder.unshare(names::WATERMARK)?;
    if folder.status(names::RESERVE)?.is_some_and(|status| status.is_hard_linked) {
        folder.remove(names::RESERVE)?;
    }
    let synced = watermark::read_or_zero(folder, context.store_id)?.max(manifest.position());
    let names = folder.list()?;
    let segments = names.iter().filter_map(|name| if let Role::Segment(id) = Role::of(name) { Some(id) } else { None });
    let first_open = segments.clone().map(|id| id.position).filter(|&position| position < synced).max().unwrap_or(0);
    for name in segments.filter(|id| id.position >= first_open).map(|id| id.segment_name()) {
        if is_takeover {
            copy_from_earlier_writer(folder, &name)?;
        }
        folder.unshare(&name)?;
        if folder.is_layered() {
            folder.file_if_present(&name, Access::Write)?;
        }
    }
    Ok(())
}

/// Replaces a segment by a copy during a takeover. The previous writer may still truncate the segment once, so the copy
/// is retried. It may also remove a segment that never became part of the log, so a missing file is not an error.
fn copy_from_earlier_writer(folder: &Folder, name: &str) -> Result<()> {
    match folder.replace_by_copy(name) {
        Err(error) if error.missing_file().is_some() => Ok(()),
        Err(error) if error.damage().is_some() => folder.replace_by_copy(name),
        outcome => outcome,
    }
}

/// Runs `load`. If the control page shows that the store was copied while it was open for writing, also verifies every
/// record and blob.
///
/// The files of such a copy are from different moments, so a hint or the checkpoint may refer to records that were not
/// copied.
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
        if let Some(writing) = self.role.writing() {
            writing.control.check_owner()?;
        }
        if let Some(follower) = self.role.follower() {
            self.check_control_page(follower)?;
        }
        let Some(writing) = self.role.writing() else { return Ok(()) };
        // A shared writer that failed to catch up has no view, so retry that first.
        self.catch_up()?;
        self.check_present(&[self.view(&self.pin())?.segments.active().clone()])?;
        if writing.control.is_replaced()? { Err(self.fail_on_missing_file(names::CONTROL)) } else { Ok(()) }
    }

    /// Fails, and rejects all further writes, if the manifest or one of these segments has disappeared. Such writes
    /// would be lost at the next open.
    pub fn check_present(&self, segments: &[impl AsRef<Segment>]) -> Result<()> {
        let folder = &self.context.folder;
        self.control()?.check_owner()?;
        if folder.status(names::MANIFEST)?.is_none() {
            return Err(self.fail_on_missing_file(names::MANIFEST));
        }
        let synced = self.control()?.get(Word::Synced);
        for segment in segments.iter().map(AsRef::as_ref) {
            // A sealed, synced segment may be replaced by an identical copy, for example when it is hard-linked on
            // overlayfs. So check only that its name exists.
            let is_present = match segment.limit() <= synced {
                true => folder.status(&segment.id.segment_name())?.is_some(),
                false => segment.is_in_folder()?,
            };
            if !is_present && !self.was_compacted(segment)? {
                return Err(self.fail_on_missing_file(&segment.id.segment_name()));
            }
        }
        Ok(())
    }

    /// Whether compaction has removed a segment that this process still has in its view.
    pub fn was_compacted(&self, segment: &Segment) -> Result<bool> {
        Ok(!Manifest::read(&self.context.folder)?.includes(segment))
    }

    /// Whether a backup made this store, and nothing has been written to it since.
    pub fn is_as_backed_up(&self, manifest: &Manifest) -> bool {
        let state = self.current_state();
        let Context { folder, store_id, .. } = &self.context;
        let last = state.view.segments.active();
        // A backup gives its last segment a new tag and sets the watermark to zero. Any sync advances the watermark.
        last.salt != last.id.tag
            && state.position == manifest.position()
            && watermark::read_or_zero(folder, *store_id).is_ok_and(|synced| synced == 0)
    }

    fn fail_on_missing_file(&self, name: &str) -> Error {
        let folder = &self.context.folder;
        let message = format!(
            "{:?} was removed or replaced while the store was open, so writes would be lost; reopen the store",
            folder.path().join(name)
        );
        folder.refuse_writes(Error::new(ErrorKind::NeedsReopen, message))
    }
}
