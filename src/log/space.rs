//! Accounting of the disk space that a store uses. The counters are in the control page, so all processes share them.
//!
//! Appending a record needs no update, because the total is computed from the position of the log's end. Every other
//! file is added when it grows, and subtracted when it is removed. If a process is killed between changing a file and
//! updating the counters, they are wrong by that one file until the next [recount](Space::recount).

use super::{Control, Segment, Word, WritablePage};
use crate::base::Result;
use crate::base::units::KIB;
use crate::fs::Folder;

/// The space that a file of this length takes.
pub fn round_up_to_blocks(len: u64) -> u64 {
    len.next_multiple_of(4 * KIB)
}

#[derive(Clone, Copy)]
pub struct Space<'a> {
    control: &'a Control,
    folder: &'a Folder,
}

impl<'a> Space<'a> {
    pub(super) fn new(control: &'a Control, folder: &'a Folder) -> Self {
        Self { control, folder }
    }

    /// The bytes that count towards a size limit. The reserve, and the files that are kept only for snapshots or for the change
    /// feed, are left out.
    #[inline]
    pub fn used(self) -> u64 {
        let get = |word| self.control.get(word);
        let files = get(Word::Tail).wrapping_add(get(Word::SpaceOffset));
        let used = files.wrapping_add(get(Word::CheckpointBytes)).wrapping_sub(get(Word::HeldBytes));
        used.cast_signed().max(0).cast_unsigned()
    }

    /// Notes that a file has gone from one length to another. A file that does not exist has a length of zero.
    pub fn note_resize(self, old_len: u64, new_len: u64) -> Result<()> {
        let growth = round_up_to_blocks(new_len).wrapping_sub(round_up_to_blocks(old_len));
        self.control.writable()?.add(Word::SpaceOffset, growth);
        Ok(())
    }

    /// Removes a file and subtracts `counted_len`, or the file's actual length if that is `None`.
    pub fn remove_file(self, name: &str, counted_len: Option<u64>) -> Result<()> {
        let len = match counted_len {
            Some(len) => len,
            None => self.folder.file_len(name)?.unwrap_or(0),
        };
        if self.folder.remove(name)? { self.note_resize(len, 0) } else { Ok(()) }
    }

    /// Runs `change`, which changes a file and the counters without the maintenance lock. A recount that runs at the
    /// same time detects this and discards its result.
    pub fn change_without_maintenance_lock<T>(self, change: impl FnOnce() -> Result<T>) -> Result<T> {
        self.control.writable()?.bump(Word::BlobAllocationCount);
        let outcome = change();
        if let Ok(page) = self.control.writable() {
            page.bump(Word::BlobAllocationCount);
        }
        outcome
    }

    /// Corrects the counters. `measure` returns the total size of the files, and the log's end position at that moment.
    ///
    /// The caller must hold the maintenance lock. Nothing changes if a blob allocated or freed space during `measure`.
    pub fn recount(self, measure: impl FnOnce() -> Result<(u64, u64)>) -> Result<()> {
        let allocations = self.control.get(Word::BlobAllocationCount);
        let (bytes, position) = measure()?;
        let page = self.control.writable()?;
        if self.control.get(Word::BlobAllocationCount) == allocations {
            page.set(Word::SpaceOffset, bytes.wrapping_sub(position));
        }
        Ok(())
    }
}

impl WritablePage<'_> {
    /// Subtracts the unused rest of a sealed segment, which the log's end skips. The caller must hold the write lock.
    pub fn note_sealed(self, segment: &Segment) {
        self.add(Word::SpaceOffset, round_up_to_blocks(segment.len()).wrapping_sub(segment.capacity));
    }
}
