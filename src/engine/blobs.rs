//! Writing a blob (a large value in its own file), up to the commit of the record that refers to it.

use super::Engine;
use crate::base::error::Shortage;
use crate::base::units::{KIB, MIB};
use crate::base::{Error, ErrorKind, Result};
use crate::log::blob::BlobWriter;
use crate::log::large_value::LargeValueWriter;
use crate::log::{FileId, LargeValue, Word, reserve, round_up_to_blocks};

/// If more blobs than this are unsynced, a writer syncs them before it starts another.
const MAX_UNSYNCED: usize = 4_096;
/// When a value is written in small pieces, its file grows by at least this much at a time.
const MIN_GROWTH: u64 = 16 * KIB;

/// A blob that is fully written but not yet committed. Dropping it removes the file, unless `keep` was called.
pub struct PendingBlob<'a> {
    engine: &'a Engine,
    value: LargeValue,
    reference: Vec<u8>,
    is_kept: bool,
}

impl Engine {
    /// Creates a blob's file. The caller must later call [`Engine::finish_blob`] or [`Engine::discard_blob`].
    pub fn begin_blob(&self) -> Result<(FileId, LargeValueWriter)> {
        let (writing, folder) = (self.writing()?, &self.context.folder);
        self.check_open()?;
        self.check_writable()?;
        let unsynced = self.state.lock().backlog.as_ref().map_or(0, |backlog| backlog.unsynced_blobs.len());
        if unsynced > MAX_UNSYNCED {
            self.sync_to(writing.control.get(Word::Tail))?;
        }
        let id = FileId::new(writing.control.get(Word::Tail), writing.member, folder.random()?);
        writing.pending_blobs.lock().insert(id);
        let created = self.keep_reserve().and_then(|()| BlobWriter::create(folder, self.context.store_id, id));
        match created {
            Ok(blob) => Ok((id, LargeValueWriter::new(blob, self.compresses(), &self.context.encryption))),
            Err(error) => {
                writing.pending_blobs.lock().remove(&id);
                Err(self.note_write_failure(error).with_shortage(Shortage::Disk(0)))
            }
        }
    }

    /// How many bytes of a value to append at a time. Pieces are limited because space is reserved for each one before
    /// its compressed size is known.
    pub fn blob_piece_len(&self) -> usize {
        self.size_limit().map_or(4 * MIB, |limit| limit.step().min(256 * KIB)) as usize
    }

    /// Appends bytes to a blob. If the error has a [`Shortage`], nothing has changed and the call can be retried.
    pub fn append_to_blob(&self, writer: &mut LargeValueWriter, bytes: &[u8]) -> Result<()> {
        self.reserve_for_blob(writer, bytes.len() as u64)?;
        writer.append(bytes).map_err(|error| self.note_write_failure(error))
    }

    /// Extends a blob's file to make room for `more` bytes, so that they count as used space before they are written.
    /// This checks the size limit, so [`Engine::write_blob`] does not check it again for the record.
    pub fn reserve_for_blob(&self, writer: &mut LargeValueWriter, more: u64) -> Result<()> {
        let needed_len = writer.file_len_with(more);
        let blob = writer.blob();
        let old_len = blob.reserved_len();
        if needed_len <= old_len {
            return Ok(());
        }
        let new_len = if old_len == 0 { needed_len } else { needed_len.max(old_len + MIN_GROWTH) };
        let (space, guard) = (self.space()?, self.pin());
        // Under a size limit, take the write lock so that two writers cannot both claim the same free space.
        let committer = if self.size_limit().is_some() { Some(self.begin_commit(&guard)?) } else { None };
        if let Some(committer) = &committer {
            self.check_fits(blob.len() + more)?;
            // Do not count the file's header and checksums, so that a value of the largest allowed size is accepted.
            committer.admit(if old_len == 0 { more } else { new_len - old_len })?;
        }
        let reserved = space.change_without_maintenance_lock(|| {
            // On a full disk, a store evicts keys or gives up its kept changes, and retries. That is possible only before
            // any bytes are written, so a store that can do either allocates the blocks now.
            blob.reserve(new_len, committer.is_some() || self.options.keep_changes.is_some())?;
            space.note_resize(old_len, new_len)
        });
        reserved.map_err(|error| error.with_shortage(Shortage::Disk(new_len - old_len)))
    }

    /// Completes a blob. If that fails, its file is removed.
    pub fn finish_blob(&self, id: FileId, mut writer: LargeValueWriter) -> Result<PendingBlob<'_>> {
        let space = self.space()?;
        let reserved_len = writer.blob().reserved_len();
        let finished = space.change_without_maintenance_lock(|| {
            let value = writer.finish()?;
            space.note_resize(reserved_len, value.blob.file_len())?;
            Ok(value)
        });
        let value = finished.map_err(|error| {
            self.remove_unfinished_blob(id, reserved_len);
            self.note_write_failure(error)
        })?;
        self.writing()?.counters.add_blob(value.blob.len);
        self.update_backpressure(&self.state.lock(), value.blob.len);
        self.throttle.charge(value.blob.len);
        Ok(PendingBlob { engine: self, value, reference: value.encode(), is_kept: false })
    }

    pub fn discard_blob(&self, id: FileId, mut writer: LargeValueWriter) {
        self.remove_unfinished_blob(id, writer.blob().reserved_len());
    }

    /// Writes a blob whose contents `fill` appends.
    pub fn write_blob_file(&self, fill: impl FnOnce(&mut LargeValueWriter) -> Result<()>) -> Result<PendingBlob<'_>> {
        let (id, mut writer) = self.begin_blob()?;
        if let Err(error) = fill(&mut writer) {
            let error = error.add_to_shortage(round_up_to_blocks(writer.blob().reserved_len()));
            self.discard_blob(id, writer);
            return Err(error);
        }
        self.finish_blob(id, writer)
    }

    /// Writes a large value to a new blob file. If the disk is full, removes optional files and retries once.
    #[cold]
    pub(super) fn spill_to_blob(&self, value: &[u8]) -> Result<PendingBlob<'_>> {
        self.check_fits(value.len() as u64)?;
        let write = || {
            self.write_blob_file(|writer| {
                let piece_len = if writer.compresses() { self.blob_piece_len() } else { value.len().max(1) };
                for (number, piece) in value.chunks(piece_len).enumerate() {
                    // The rest is expected to compress as well as what came before it.
                    let ratio = writer.blob().len() as f64 / (number * piece_len).max(1) as f64;
                    let expected_rest = (value.len() - number * piece_len - piece.len()) as f64 * ratio.min(1.0);
                    self.append_to_blob(writer, piece).map_err(|error| error.add_to_shortage(expected_rest as u64))?;
                }
                Ok(())
            })
        };
        let is_disk_full = |error: &Error| {
            error.kind() == ErrorKind::DiskFull && !matches!(error.shortage(), Some(Shortage::Limit(_)))
        };
        match write() {
            Err(error) if is_disk_full(&error) && reserve::remove_optional_files(&self.context.folder)? => write(),
            outcome => outcome,
        }
    }

    /// Removes the file of a blob that was not committed. If that fails, maintenance later removes it as a stray file.
    fn remove_unfinished_blob(&self, id: FileId, counted_len: u64) {
        let Ok(writing) = self.writing() else { return };
        // If the engine has failed, the blob's record may be in the log, so keep the file. If the record is not there,
        // the next open removes the file.
        if self.check_not_failed().is_ok() {
            let space = writing.control.space();
            let _ = space.change_without_maintenance_lock(|| space.remove_file(&id.blob_name(), Some(counted_len)));
        }
        writing.pending_blobs.lock().remove(&id);
    }
}

impl PendingBlob<'_> {
    /// The encoded reference to this blob, which is stored as the value of the blob's log record.
    pub fn reference(&self) -> &[u8] {
        &self.reference
    }

    pub fn is_compressed(&self) -> bool {
        self.value.is_compressed
    }

    /// The space that its file takes.
    pub fn disk_bytes(&self) -> u64 {
        round_up_to_blocks(self.value.blob.file_len())
    }

    pub fn keep(&mut self) {
        self.is_kept = true;
    }
}

impl Drop for PendingBlob<'_> {
    fn drop(&mut self) {
        let id = self.value.blob.id;
        if !self.is_kept {
            self.engine.remove_unfinished_blob(id, self.disk_bytes());
        } else if let Ok(writing) = self.engine.writing() {
            writing.pending_blobs.lock().remove(&id);
        }
    }
}
