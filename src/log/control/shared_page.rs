//! A second, writable mapping of the control page. A read-only handle maps the page read-only, and uses this to count its
//! reads and to ask for a wake-up.

use super::PAGE;
use crate::base::Result;
use crate::fs::{Access, Folder, Identity, Mapping, Reservation};
use crate::log::names;

pub struct SharedPage {
    pub(super) page: Mapping,
    /// Whether a write to the mapping may need a new disk block.
    pub(super) needs_blocks: bool,
    pub identity: Identity,
}

impl SharedPage {
    /// Returns `None` if the folder has no control page of its own, or if this process cannot write to it.
    pub fn open(folder: &Folder) -> Option<Self> {
        // Through another mount than the writers', writeback would put a stale copy of the whole page over theirs.
        if !folder.is_local() && !folder.has_fence() {
            return None;
        }
        Self::try_open(folder).ok().flatten()
    }

    fn try_open(folder: &Folder) -> Result<Option<Self>> {
        let Some(file) = folder.file_if_present(names::CONTROL, Access::Write)? else { return Ok(None) };
        let status = file.status()?;
        if status.len < PAGE || status.is_hard_linked {
            return Ok(None);
        }
        let needs_blocks = file.allocate(0..PAGE)? != Reservation::Firm;
        Ok(Some(Self { page: file.map(PAGE, true)?, needs_blocks, identity: status.identity }))
    }

    /// Whether a write to the page is safe now. It is not if the page needs a block and the disk is full.
    pub(super) fn can_write(&self) -> bool {
        // Preparing may overwrite the byte, and the last one is unused.
        !self.needs_blocks || self.page.prepare_for_writing(PAGE as usize - 1..PAGE as usize).is_ok()
    }
}
