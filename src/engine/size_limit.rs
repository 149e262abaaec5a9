//! Keeping the folder within `max_size`: the limit's thresholds, and admitting writes while there is room.
//!
//! A write that does not fit fails with [`Error::no_room`] before it has changed anything. Its caller makes room and
//! tries again.

use super::Engine;
use crate::base::units::{MIB, format_size};
use crate::base::{Error, ErrorKind, Options, Result};
use crate::log::{Reserve, Room, Space, Word, round_up_to_blocks};

/// The value of `max_size`, from which the thresholds are computed. Eviction starts at the limit itself.
#[derive(Clone, Copy)]
pub struct SizeLimit(pub u64);

impl SizeLimit {
    pub fn of(options: &Options) -> Option<Self> {
        options.max_size.map(|size| Self(size.get()))
    }

    /// The maximum size of a segment, of a value in the log, and of the reserve. Space is freed in steps of this size.
    ///
    /// A writer may have to wait until one step has been freed, so steps are small. They grow beyond 8 MiB only under a
    /// large limit, to keep the number of files down.
    pub fn step(self) -> u64 {
        round_up_to_blocks((self.0 / 64).min((self.0 / 1_024).max(8 * MIB)))
    }

    /// Above this size, writers are throttled and eviction takes priority over optional maintenance.
    pub fn pressure_from(self) -> u64 {
        self.0.saturating_add(self.0 / 66)
    }

    /// Up to this size, writers continue while eviction runs. Above it, they must wait for space.
    pub fn for_writers(self) -> u64 {
        self.0.saturating_add(self.0 / 33)
    }

    /// Up to this size, maintenance may start to rewrite a segment. The copied records and the preallocated pages take
    /// at most three more steps, so the folder never exceeds the limit by 10%.
    pub fn for_maintenance(self) -> u64 {
        self.0.saturating_add(self.0 / 22)
    }

    /// Fails for a write that no eviction could make room for.
    pub fn check_fits(self, bytes: u64) -> Result<()> {
        let cap = self.0 / 8 * 7;
        if bytes <= cap {
            return Ok(());
        }
        let limit = format_size(self.0);
        let message = format!(
            "a write of {bytes} bytes cannot fit: max_size is {limit} ({} bytes), of which one write may take {cap}",
            self.0
        );
        Err(Error::new(ErrorKind::TooLarge, message))
    }
}

pub fn max_file_len(options: &Options) -> u64 {
    SizeLimit::of(options).map_or(u64::MAX, SizeLimit::step)
}

impl Engine {
    #[inline]
    pub fn size_limit(&self) -> Option<SizeLimit> {
        SizeLimit::of(&self.options)
    }

    #[inline]
    pub fn space(&self) -> Result<Space<'_>> {
        Ok(self.control()?.space())
    }

    /// The bytes that count towards the limit. The reserve is counted at its maximum size.
    #[inline]
    pub fn used_bytes(&self, limit: SizeLimit) -> Result<u64> {
        Ok(self.space()?.used() + limit.step())
    }

    /// [`Engine::used_bytes`] plus the space that is reserved for a large write that is waiting.
    #[inline]
    pub fn claimed_bytes(&self, limit: SizeLimit) -> Result<u64> {
        Ok(self.used_bytes(limit)? + self.control()?.get(Word::ReservedBytes))
    }

    /// Fails for a write of this size that could never fit within the size limit, if there is one.
    pub fn check_fits(&self, bytes: u64) -> Result<()> {
        self.size_limit().map_or(Ok(()), |limit| limit.check_fits(bytes))
    }

    /// Fails unless the folder has room for `bytes` more. The caller must hold the write lock.
    #[inline(never)]
    pub(super) fn admit(&self, limit: SizeLimit, bytes: u64) -> Result<()> {
        limit.check_fits(bytes)?;
        let claimed = self.claimed_bytes(limit)? + bytes;
        if claimed > limit.0 {
            self.signals.maintenance.raise();
        }
        if claimed > limit.for_writers() { Err(Error::no_room(bytes)) } else { Ok(()) }
    }

    pub fn reserve(&self) -> Result<&Reserve> {
        Ok(&self.preparer()?.reserve)
    }

    /// Resizes the reserve (the space set aside for a full disk) to suit the size of the log.
    pub fn keep_reserve(&self) -> Result<()> {
        let folder = &self.context.folder;
        let log = self.state.lock().view.segments.clone();
        self.reserve()?.ensure_allocated(folder, &log, folder.free_bytes()?, Room::Ordinary)
    }
}
