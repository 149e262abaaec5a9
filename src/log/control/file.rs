//! Opening the control page, and making sure that it is this folder's own.
//!
//! A copy of a store has a copy of the page, or through a hard link the very same page. So the writers note in it
//! which folder they are in.

use std::sync::Arc;
use std::time::Duration;

use super::{Control, PAGE, Word};
use crate::base::progress::Meter;
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency;
use crate::fs::{Access, File, Folder, Identity};
use crate::log::names;

/// In which folder the page's last writer was.
#[derive(PartialEq, Eq)]
enum Home {
    This,
    Other,
    /// It has had no writer, or one of a release that does not say.
    Unknown,
}

impl Control {
    /// Makes the file whole. Also returns whether storing to its page may come to need a new block.
    pub fn create_file(folder: &Folder) -> Result<(File, bool)> {
        let file = folder.file(names::CONTROL, Access::Create)?;
        let needs_blocks = fill(&file)?;
        Ok((file, needs_blocks))
    }

    /// Opens a page that no other folder uses, for a caller who holds this folder's lock, and locks it for opening.
    pub fn claim(folder: &Arc<Folder>, is_shared: bool, meter: &mut Meter<'_>) -> Result<Self> {
        loop {
            let (file, needs_blocks) = Self::create_file(folder)?;
            let control = Self { needs_blocks, ..Self::map(folder, &file, file.status()?.identity)? };
            while !control.try_lock_opening()? {
                meter.advance(0).and_then(|()| Error::if_interrupted())?;
                concurrency::sleep(Duration::from_millis(2));
            }
            let status = folder.status(names::CONTROL)?.filter(|status| status.identity == control.identity);
            let Some(is_linked) = status.map(|status| status.has_other_names) else { continue };
            let has_writers = control.has_other_writers()?;
            let is_own = match control.home()? {
                Home::Other if has_writers => false,
                Home::Unknown if has_writers && is_shared && is_linked => return Err(cannot_tell(folder)),
                _ if has_writers && is_shared => true,
                _ => !is_linked && control.get(Word::Abandoned) == 0,
            };
            if is_own {
                return Ok(control);
            }
            control.replace_file(has_writers)?;
        }
    }

    /// Gives the folder a new page. This one's readers are told, unless it is in use by another folder's writers.
    fn replace_file(&self, has_writers: bool) -> Result<()> {
        let tells_readers = !has_writers && self.prepare().is_ok();
        if tells_readers {
            self.set(Word::Abandoned, 1);
        }
        // The new page must still say that this is a copy, for as long as no writer has found it whole.
        let kept = if self.is_copy_of_open_store()? { &[Word::Folder, Word::InUse][..] } else { &[] };
        self.folder.replace(names::CONTROL, |file| {
            fill(file)?;
            kept.iter().try_for_each(|&word| file.write(&self.get(word).to_le_bytes(), word as u64 * 8))
        })?;
        if tells_readers {
            self.have_readers_reload();
        }
        Ok(())
    }

    pub fn have_readers_reload(&self) {
        self.set(Word::Tail, 0);
        self.bump(Word::Generation);
    }

    /// `None` if no writer has made the page yet, or if another folder's writers are using it.
    pub fn open_for_reading(folder: &Arc<Folder>) -> Result<Option<Self>> {
        let Some(control) = Self::open_any(folder)? else { return Ok(None) };
        Ok((!(control.has_other_writers()? && control.home()? == Home::Other)).then_some(control))
    }

    /// Opens the page for reading, whoever is using it.
    pub fn open_any(folder: &Arc<Folder>) -> Result<Option<Self>> {
        // Asked first, so that a file that is replaced meanwhile cannot pass for the current one.
        let Some(status) = folder.status(names::CONTROL)?.filter(|status| status.len >= PAGE) else { return Ok(None) };
        let Some(file) = folder.file_if_present(names::CONTROL, Access::Read)? else { return Ok(None) };
        Self::map(folder, &file, status.identity).map(Some)
    }

    fn map(folder: &Arc<Folder>, file: &File, identity: Identity) -> Result<Self> {
        // The locks get a descriptor of their own: a mapping, which a fork inherits, would keep them alive.
        let locks = folder.byte_locks(names::CONTROL, file.is_writable())?;
        Ok(Self {
            page: file.map(PAGE, file.is_writable())?,
            locks,
            folder: folder.clone(),
            identity,
            needs_blocks: false,
        })
    }

    /// Whether the folder no longer has this page.
    pub fn is_replaced(&self) -> Result<bool> {
        Ok(self.folder.status(names::CONTROL)?.is_none_or(|status| status.identity != self.identity))
    }

    /// Whether this is in a copy of a store, made when a writer had that open.
    pub fn is_copy_of_open_store(&self) -> Result<bool> {
        Ok(self.get(Word::InUse) != 0 && self.get(Word::Folder) != self.folder_number()?)
    }

    /// Says that a copy taken from now on is one of a closed store, unless other writers remain.
    ///
    /// A page with other names is also that of a copy which was taken earlier, so it is left as it is.
    pub fn note_clean_close(&self) -> Result<()> {
        let is_linked = self.folder.status(names::CONTROL)?.is_none_or(|status| status.has_other_names);
        if !is_linked && !self.has_other_writers()? {
            self.prepare()?;
            self.set(Word::InUse, 0);
            // A writer that has come meanwhile may have announced itself already.
            if self.has_other_writers().unwrap_or(true) {
                self.set(Word::InUse, 1);
            }
        }
        Ok(())
    }

    /// Tells readers that a writer has opened the store, here.
    pub fn announce(&self) -> Result<()> {
        self.set(Word::Folder, self.folder_number()?);
        self.set(Word::InUse, 1);
        self.set(Word::OpenerPid, std::process::id().into());
        self.set(Word::FolderGeneration, self.bump(Word::Generation));
        Ok(())
    }

    /// Takes the page over from whichever folder it came from.
    pub fn adopt(&self) -> Result<()> {
        self.set(Word::Folder, self.folder_number()?);
        Ok(())
    }

    fn home(&self) -> Result<Home> {
        Ok(match self.get(Word::FolderGeneration) {
            generation if generation == 0 || generation != self.get(Word::Generation) => Home::Unknown,
            _ if self.get(Word::Folder) == self.folder_number()? => Home::This,
            _ => Home::Other,
        })
    }

    /// Without the device, whose number may change at a reboot.
    fn folder_number(&self) -> Result<u64> {
        let Identity { inode, born, .. } = self.folder.identity()?;
        Ok(inode.rotate_left(32) ^ born)
    }
}

/// Gives the page a block, which after a power cut it may lack. Returns whether it may come to need another.
fn fill(file: &File) -> Result<bool> {
    let needs_blocks = !file.allocate(0..PAGE)?;
    if needs_blocks {
        // Another opener may be using the page by now, so only its last byte is safe to write.
        file.write(&[0], PAGE - 1)?;
    }
    Ok(needs_blocks)
}

fn cannot_tell(folder: &Folder) -> Error {
    let path = folder.path().join(names::CONTROL);
    let message = format!(
        "{path:?} is hard-linked, and an older hashkv is writing to this store or to its copy; close that writer first"
    );
    Error::new(ErrorKind::Locked, message)
}
