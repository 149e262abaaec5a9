//! Opening the control page, and making sure that no other folder shares it.
//!
//! A copy of a store has a copy of the page, or the same page if the copy was made with hard links. To detect both
//! cases, writers record the identity of their folder in the page.

use std::sync::Arc;
use std::time::Duration;

use super::owner::NO_TOKEN;
use super::{Control, PAGE, Word};
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency;
use crate::fs::{Access, File, Folder, Identity, Reservation};
use crate::log::names;

/// Which folder the page's last writer was using.
#[derive(PartialEq, Eq)]
enum PageFolder {
    This,
    Other,
    /// The page has had no writer, or its writer recorded too little for this process to compare.
    Unknown,
}

impl Control {
    /// Creates the file if necessary and allocates its block. Also returns whether later writes may need more space.
    pub fn create_file(folder: &Folder) -> Result<(File, Reservation)> {
        let file = folder.file(names::CONTROL, Access::Create)?;
        let reservation = fill(&file)?;
        Ok((file, reservation))
    }

    /// Opens a page that no other folder uses, and takes its opening lock. The caller must hold the folder's lock.
    pub fn claim(folder: &Arc<Folder>, is_shared: bool, meter: &mut Meter<'_>) -> Result<Self> {
        Self::claim_with(folder, is_shared, meter, |_, _| Ok(true))
    }

    /// Calls `accept` for each page that it opens, with a flag that says whether the page belongs to this folder. If
    /// `accept` returns false, the page is revoked and replaced.
    pub(super) fn claim_with(
        folder: &Arc<Folder>,
        is_shared: bool,
        meter: &mut Meter<'_>,
        mut accept: impl FnMut(&mut Self, bool) -> Result<bool>,
    ) -> Result<Self> {
        loop {
            let (file, reservation) = Self::create_file(folder)?;
            let mut control = Self { reservation, ..Self::map(folder, &file, file.status()?.identity)? };
            while !control.try_lock_opening()? {
                meter.advance(0)?;
                Error::check_interrupted()?;
                concurrency::sleep(Duration::from_millis(2));
            }
            let status = folder.status(names::CONTROL)?.filter(|status| status.identity == control.identity);
            let Some(is_linked) = status.map(|status| status.is_hard_linked) else { continue };
            let has_writers = control.has_other_writers()?;
            let page_folder = control.page_folder()?;
            let is_own = match page_folder {
                _ if control.get(Word::Revoked) != 0 => false,
                PageFolder::Other if has_writers => false,
                PageFolder::Unknown if has_writers && is_shared && is_linked => {
                    return Err(ambiguous_hard_link_error(folder));
                }
                _ if has_writers && is_shared => true,
                _ => !is_linked && control.get(Word::Abandoned) == 0,
            };
            if accept(&mut control, is_own)? {
                if is_own {
                    return Ok(control);
                }
                control.replace_file(has_writers)?;
            } else if is_linked && page_folder == PageFolder::Other {
                // The page may have writers whose locks we cannot see. They use the other folder, so do not revoke it.
                control.replace_file(true)?;
            } else {
                control.revoke_page()?;
                control.replace_file(false)?;
            }
        }
    }

    /// Gives the folder a new page. Tells the old page's readers to reload, unless another folder's writers still use
    /// it.
    fn replace_file(&self, has_writers: bool) -> Result<()> {
        let old_page = if has_writers { None } else { self.writable().ok() };
        if let Some(page) = old_page {
            page.set(Word::Abandoned, 1);
        }
        // If this is a copy of an open store, the new page must keep saying so until a writer has found the copy
        // complete.
        let words = [Word::Folder, Word::FolderInode, Word::FolderBirthTime, Word::InUse];
        let kept = if self.is_copy_of_open_store()? { &words[..] } else { &[] };
        self.folder.replace(names::CONTROL, |file| {
            fill(file)?;
            kept.iter().try_for_each(|&word| file.write(&self.get(word).to_le_bytes(), word as u64 * 8))
        })?;
        if let Some(page) = old_page {
            page.tell_readers_to_reload();
        }
        Ok(())
    }

    /// Returns `None` if no writer has created the page yet, or if another folder's writers are using it.
    pub fn open_for_reading(folder: &Arc<Folder>) -> Result<Option<Self>> {
        let Some(control) = Self::open_any(folder)? else { return Ok(None) };
        if control.has_other_writers()? && control.page_folder()? == PageFolder::Other {
            return Ok(None);
        }
        Ok(Some(control))
    }

    /// Opens the page for reading, even if another folder's writers are using it.
    pub fn open_any(folder: &Arc<Folder>) -> Result<Option<Self>> {
        // Read the status before opening. If the file is replaced in between, the old file is then never taken for the
        // current one.
        let Some(status) = folder.status(names::CONTROL)?.filter(|status| status.len >= PAGE) else { return Ok(None) };
        let Some(file) = folder.file_if_present(names::CONTROL, Access::Read)? else { return Ok(None) };
        Self::map(folder, &file, status.identity).map(Some)
    }

    fn map(folder: &Arc<Folder>, file: &File, identity: Identity) -> Result<Self> {
        // The locks use a separate descriptor. A forked child inherits the mapping, which would otherwise keep them
        // held.
        let locks = folder.byte_locks(names::CONTROL, file.is_writable())?;
        Ok(Self {
            page: file.map(PAGE, file.is_writable())?,
            locks,
            folder: folder.clone(),
            identity,
            reservation: Reservation::Firm,
            token: NO_TOKEN.into(),
            is_taking_over: false,
        })
    }

    /// Whether the folder's control file has been removed or replaced since this page was mapped.
    pub fn is_replaced(&self) -> Result<bool> {
        let Some(status) = self.folder.status(names::CONTROL)? else { return Ok(true) };
        if status.identity != self.identity {
            return Ok(true);
        }
        if !self.folder.is_layered() || status.identity.born != 0 {
            return Ok(false);
        }
        // Overlayfs may have copied the file to the upper layer while we still map the original. Without a birth time,
        // the only way to detect that is to compare their contents.
        let before = self.get(Word::Generation);
        let in_file = self.read_word_from_file(Word::Generation)?;
        Ok(!(before..=self.get(Word::Generation)).contains(&in_file))
    }

    /// Reads a word by opening the file again. This bypasses a stale mapping of a lower overlayfs layer, and the cache
    /// of a FUSE or NFS mount.
    pub(super) fn read_word_from_file(&self, word: Word) -> Result<u64> {
        let mut bytes = [0; 8];
        self.folder.file(names::CONTROL, Access::Read)?.read(&mut bytes, word as u64 * 8)?;
        Ok(u64::from_le_bytes(bytes))
    }

    /// Whether this folder is a copy that was made while a writer had the store open. Returns true if it cannot tell.
    pub fn is_copy_of_open_store(&self) -> Result<bool> {
        Ok(self.get(Word::InUse) != 0 && self.compare_folder()? != PageFolder::This)
    }

    /// Marks the store as closed, unless other writers remain. A copy made from now on counts as a copy of a closed
    /// store.
    ///
    /// A hard-linked page is left unchanged, because it also belongs to a copy that was made while the store was open.
    pub fn note_clean_close(&self) -> Result<()> {
        let is_linked = self.folder.status(names::CONTROL)?.is_none_or(|status| status.is_hard_linked);
        if !is_linked && !self.has_other_writers()? {
            let page = self.writable()?;
            page.set(Word::InUse, 0);
            let claimed = self.get(Word::Claimed);
            page.set(Word::Claimed, 0);
            // Another writer may have opened the store and set these words since the check above. If so, restore them.
            if self.has_other_writers().unwrap_or(true) {
                page.set(Word::InUse, 1);
                page.raise(Word::Claimed, claimed);
            }
        }
        self.release_token()
    }

    /// Tells readers that a writer has opened the store in this folder.
    pub fn announce(&self) -> Result<()> {
        self.adopt()?;
        let page = self.writable()?;
        page.set(Word::InUse, 1);
        page.set(Word::OpenerPid, std::process::id().into());
        page.set(Word::FolderPartsGeneration, page.bump(Word::Generation));
        self.finish_takeover()
    }

    /// Records this folder's identity in the page, in place of the folder that the page may have been copied from.
    pub fn adopt(&self) -> Result<()> {
        let Identity { inode, born, .. } = self.folder.identity()?;
        // A writer that cannot see the birth time keeps the one that another writer has noted.
        if born == 0 && self.folder_parts().is_some_and(|(noted_inode, _)| noted_inode == inode) {
            return Ok(());
        }
        let page = self.writable()?;
        page.set(Word::FolderInode, inode);
        page.set(Word::FolderBirthTime, born);
        page.set(Word::Folder, folder_number(inode, born));
        Ok(())
    }

    fn page_folder(&self) -> Result<PageFolder> {
        let generation = self.get(Word::Generation);
        let noted_at = [self.get(Word::FolderPartsGeneration), self.get(Word::FolderGeneration)];
        if generation != 0 && noted_at.contains(&generation) { self.compare_folder() } else { Ok(PageFolder::Unknown) }
    }

    /// Compares the folder that the page names with this one. Birth times count only if both sides have seen one.
    fn compare_folder(&self) -> Result<PageFolder> {
        let Identity { inode, born, .. } = self.folder.identity()?;
        let is_same = match self.folder_parts() {
            Some((noted_inode, noted_born)) => {
                noted_inode == inode && (noted_born == born || noted_born == 0 || born == 0)
            }
            None if [folder_number(inode, born), folder_number(inode, 0)].contains(&self.get(Word::Folder)) => true,
            // An older release may have included a birth time in `Folder`, and this process cannot see birth times.
            None if born == 0 => return Ok(PageFolder::Unknown),
            None => false,
        };
        Ok(if is_same { PageFolder::This } else { PageFolder::Other })
    }

    /// Returns the recorded inode number and birth time, or `None` if an older release has since recorded another
    /// folder.
    fn folder_parts(&self) -> Option<(u64, u64)> {
        let (inode, born) = (self.get(Word::FolderInode), self.get(Word::FolderBirthTime));
        (inode != 0 && folder_number(inode, born) == self.get(Word::Folder)).then_some((inode, born))
    }
}

/// The device is left out, because its number may change at a reboot.
fn folder_number(inode: u64, born: u64) -> u64 {
    inode.rotate_left(32) ^ born
}

/// Allocates the page's disk block, which may be missing after a power cut. Returns whether later writes may need more
/// space.
fn fill(file: &File) -> Result<Reservation> {
    let reservation = file.allocate(0..PAGE)?;
    if reservation != Reservation::Firm {
        // Another opener may be using the page by now, so only its last byte is safe to write.
        file.write(&[0], PAGE - 1)?;
    }
    Ok(reservation)
}

fn ambiguous_hard_link_error(folder: &Folder) -> Error {
    let path = folder.path().join(names::CONTROL);
    let message = format!(
        "{path:?} is hard-linked, and an older hashkv is writing to this store or to its copy; close that writer first"
    );
    Error::new(ErrorKind::Locked, message)
}
