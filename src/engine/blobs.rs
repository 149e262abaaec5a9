//! A blob from its first byte until a record refers to it.

use super::Engine;
use crate::base::Result;
use crate::concurrency;
use crate::log::blob::BlobWriter;
use crate::log::large_value::LargeValueWriter;
use crate::log::{FileId, LargeValue, Word};

/// With more unsynced blobs than this, their writer syncs them itself.
const MAX_UNSYNCED: usize = 4_096;

/// A finished blob. Its file is removed unless it is kept.
pub struct PendingBlob<'a> {
    engine: &'a Engine,
    id: FileId,
    reference: Vec<u8>,
    is_kept: bool,
}

impl Engine {
    /// Creates a blob's file. The caller ends with [`Engine::finish_blob`] or [`Engine::forget_blob`].
    pub fn begin_blob(&self) -> Result<(FileId, LargeValueWriter)> {
        let (writing, folder) = (self.writing()?, &self.context.folder);
        self.check_open()?;
        self.check_writable()?;
        let unsynced = self.state.lock().backlog.as_ref().map_or(0, |backlog| backlog.unsynced_blobs.len());
        if unsynced > MAX_UNSYNCED {
            self.sync_to(writing.control.get(Word::Tail))?;
        }
        self.keep_reserve().map_err(|error| self.note_write_failure(error))?;
        let id = FileId::new(writing.control.get(Word::Tail), writing.member, folder.random()?);
        writing.pending_blobs.lock().insert(id);
        let writer = BlobWriter::create(folder, self.context.store_id, id)
            .map(|blob| LargeValueWriter::new(blob, self.compresses()));
        Ok((id, writer.inspect_err(|_| _ = writing.pending_blobs.lock().remove(&id))?))
    }

    pub fn finish_blob(&self, id: FileId, finished: Result<LargeValue>) -> Result<PendingBlob<'_>> {
        let mut pending = PendingBlob { engine: self, id, reference: Vec::new(), is_kept: false };
        let value @ LargeValue { blob, .. } = finished.map_err(|error| self.note_write_failure(error))?;
        pending.reference = value.encode();
        self.writing()?.counters.add_blob(blob.len);
        let delay = self.delay_after(&self.state.lock(), blob.len);
        if !delay.is_zero() {
            concurrency::sleep(delay);
        }
        Ok(pending)
    }

    pub fn forget_blob(&self, id: FileId) {
        drop(PendingBlob { engine: self, id, reference: Vec::new(), is_kept: false });
    }

    #[cold]
    pub(super) fn spill(&self, value: &[u8]) -> Result<PendingBlob<'_>> {
        let (id, mut writer) = self.begin_blob()?;
        let written = self.make_blob_room(&mut writer, value.len() as u64).and_then(|()| writer.append(value));
        self.finish_blob(id, written.and_then(|()| writer.finish()))
    }
}

impl PendingBlob<'_> {
    /// The value of the record that refers to it.
    pub fn reference(&self) -> &[u8] {
        &self.reference
    }

    pub fn keep(&mut self) {
        self.is_kept = true;
    }
}

impl Drop for PendingBlob<'_> {
    fn drop(&mut self) {
        // After a failure of the engine the record may be in the log. If it is not, the next open removes the file.
        if !self.is_kept && self.engine.check_sound().is_ok() {
            let _ = self.engine.context.folder.remove(&self.id.blob_name());
        }
        if let Ok(writing) = self.engine.writing() {
            writing.pending_blobs.lock().remove(&self.id);
        }
    }
}
