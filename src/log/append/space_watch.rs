//! Turns a full disk into an error instead of `SIGBUS`, on file systems where writing to a mapped page may need a new
//! block.
//!
//! On XFS and Btrfs, an allocated block is overwritten in place until its file is cloned or snapshotted. After that, a
//! write to a mapped page needs a new block, and raises `SIGBUS` if there is none. So the log is mapped only while
//! plenty of space is free. The writer checks the free space at its first commit after a pause, and at intervals while
//! it keeps writing. A quota does not show in the free space, so the writer also *confirms* each page shortly before
//! writing to it: it asks the kernel to make the page writable, which returns an error if no block is available.

use std::time::{Duration, Instant};

use crate::base::Result;
use crate::base::units::{KIB, MIB};
use crate::fs::{Folder, Reservation};
use crate::log::Control;

/// The log is written with `pwrite` while less than this is free.
const MAPPING_MARGIN: u64 = 256 * MIB;
/// While less than this is free, every commit makes sure that the control page has a block.
const CONTROL_PAGE_MARGIN: u64 = 4 * MIB;
/// The longest time between two checks while commits follow each other without a pause.
const CHECK_PERIOD: Duration = Duration::from_millis(50);
/// How much of the log is confirmed at a time while commits follow each other without a pause.
const CONFIRMED_BYTES: u64 = 128 * KIB;

/// Whether it is safe now to write through a mapping to a file that has this kind of reservation.
pub fn can_map(folder: &Folder, reservation: Reservation) -> Result<bool> {
    Ok(match reservation {
        Reservation::Firm => true,
        Reservation::UntilCloned => has_space_for_mapping(folder.free_bytes()?),
        Reservation::None => false,
    })
}

pub fn has_space_for_mapping(free_bytes: u64) -> bool {
    free_bytes >= MAPPING_MARGIN
}

pub struct SpaceWatch {
    /// A gap of this length between two commits counts as a pause.
    pause: Duration,
    last_commit: Instant,
    next_check: Instant,
    /// Set by a check, and cleared when pages are next confirmed.
    has_just_checked: bool,
}

impl SpaceWatch {
    pub fn new(pause: Duration) -> Self {
        let now = Instant::now();
        Self { pause, last_commit: now, next_check: now, has_just_checked: false }
    }

    /// Notes that a commit is about to be written, and returns whether it has to call [`SpaceWatch::check`] first.
    #[inline]
    pub fn is_check_due(&mut self) -> bool {
        let now = Instant::now();
        let has_paused = now >= self.last_commit + self.pause;
        self.last_commit = now;
        has_paused || now >= self.next_check
    }

    /// Makes sure that the control page can be changed, and returns how many bytes are free.
    pub fn check(&mut self, folder: &Folder, control: &Control) -> Result<u64> {
        self.check_at_next_commit();
        self.has_just_checked = true;
        control.writable()?;
        let free_bytes = folder.free_bytes()?;
        if free_bytes >= CONTROL_PAGE_MARGIN {
            self.next_check += CHECK_PERIOD;
        }
        Ok(free_bytes)
    }

    /// Returns how many bytes to confirm beyond the next record. That is zero right after a check, because a check
    /// often follows a pause, and another pause is then likely.
    pub fn bytes_to_confirm(&mut self) -> u64 {
        if std::mem::take(&mut self.has_just_checked) { 0 } else { CONFIRMED_BYTES }
    }

    pub fn check_at_next_commit(&mut self) {
        self.next_check = self.last_commit;
    }
}
