//! The settings for writing the log, derived from the store's options.

use crate::base::units::KIB;
use crate::fs::{Access, mappable_len};
use crate::log::reserve;

/// How records get into a segment's file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WriteMethod {
    /// Records are copied into a mapping, with no system call.
    Mapped,
    /// Each commit is one `pwrite`.
    Pwrite,
    /// Like `Pwrite`, but the blocks are filled with zeros first. An fsync then writes only the new data, and no
    /// metadata.
    PwriteOverZeros,
}

#[derive(Clone, Copy)]
pub struct AppendSettings {
    pub segment_size: u64,
    /// The maximum size of the reserve and of each segment, or `u64::MAX` if the store has no size limit. A segment
    /// exceeds it only if a single record is larger.
    pub max_file_len: u64,
    pub member: u32,
    /// The method that the options ask for. `Pwrite` takes the place of `Mapped` where a mapping is not safe.
    pub method: WriteMethod,
}

impl AppendSettings {
    /// Returns the capacity for a new segment. It is smaller on a nearly full disk, so that there is room to compact
    /// one segment. It is also smaller if the process has little address space.
    pub fn capacity(&self, free_bytes: u64) -> u64 {
        let affordable =
            if reserve::is_disk_nearly_full(free_bytes) { (free_bytes / 16).max(64 * KIB) } else { u64::MAX };
        self.segment_size.min(self.max_file_len).min(affordable).min(mappable_len().next_multiple_of(64 * KIB))
    }

    /// Whether the store has a size limit. The limit counts only the records of a sealed segment, so its file must be
    /// trimmed to them immediately.
    pub fn has_size_limit(&self) -> bool {
        self.max_file_len != u64::MAX
    }

    /// How to create a segment's file. A mapped page is written again after each fsync, and that must not need a new
    /// block, so mapped segments ask for in-place overwrites.
    pub fn access_for_new_segment(&self) -> Access {
        if self.method == WriteMethod::Mapped { Access::CreateNewInPlace } else { Access::CreateNew }
    }
}
