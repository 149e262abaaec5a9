//! A store's directory.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};

use super::{Access, ByteLocks, Disk, File, Identity, LockMode, Status, SyncPoint};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::about_to_wait;
use crate::sys::disk::{Directory, Ownership, RawFile};

/// The manifest's file name. A folder is a store if it has this file. New files get its owner, group and mode.
pub const MANIFEST: &str = "hashkv.manifest";
const DEFAULT_MODE: u32 = 0o666;

pub struct Folder {
    directory: Box<dyn Directory>,
    path: PathBuf,
    file_mode: u32,
    /// The owner, group and mode for new files until the folder has a manifest.
    inherited: Option<Ownership>,
    refusal: Arc<WriteRefusal>,
    fence: OnceLock<Weak<dyn Fence>>,
}

/// Checks that this process still has the right to change the folder. Another process can revoke that right at any
/// time.
pub trait Fence: Send + Sync {
    fn check(&self) -> Result<()>;
}

/// The error that makes all further writes fail. Once it is set, it is never cleared.
#[derive(Default)]
pub(super) struct WriteRefusal(OnceLock<Error>);

impl WriteRefusal {
    /// Refuses all further writes. After a failed fsync the kernel marks the pages clean, so a retry would succeed
    /// without writing them.
    pub fn note_failed_sync(&self, error: &Error) {
        let _ = self.0.set(Error::new(
            ErrorKind::NeedsReopen,
            format!("a sync has failed ({error}); reopen the store to write again"),
        ));
    }
}

impl Folder {
    pub fn open(disk: &dyn Disk, path: &Path, create: bool, file_mode: u32) -> Result<Self> {
        about_to_wait();
        if path.as_os_str().is_empty() || path.as_os_str().as_encoded_bytes().contains(&0) {
            return Err(Error::new(ErrorKind::InvalidArgument, format!("{path:?} is not a path; name a folder")));
        }
        let path = std::path::absolute(path).map_err(|error| Error::io("find", path, &error))?;
        let directory = disk.open_directory(&path, create).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound if !create => Self::no_store_at(&path),
            io::ErrorKind::NotADirectory => {
                Error::new(ErrorKind::NotAStore, format!("{path:?} is a file, or lies under one; a store is a folder"))
            }
            _ => Error::io("open", &path, &error),
        })?;
        Ok(Self { directory, path, file_mode, inherited: None, refusal: Arc::default(), fence: OnceLock::new() })
    }

    /// Opens or creates the folder for a copy of `original`. A new folder and new files get the original's owner and
    /// mode.
    pub fn open_for_copy(disk: &dyn Disk, path: &Path, original: &Self) -> Result<Self> {
        let is_new = Self::open(disk, path, false, 0).is_err();
        let folder = Self { inherited: original.ownership()?, ..Self::open(disk, path, true, original.file_mode)? };
        if let Some(Status { ownership, .. }) = original.status("")?
            && is_new
        {
            folder.directory.set_ownership(Ownership { mode: ownership.mode | 0o700, ..ownership });
        }
        Ok(folder)
    }

    pub fn no_store_at(path: &Path) -> Error {
        Error::new(ErrorKind::NoStore, format!("there is no store at {path:?}"))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn damaged(&self, name: &str, offset: u64, problem: &str) -> Error {
        Error::damaged(&self.path.join(name), offset, problem)
    }

    /// Fails if an fsync has failed, or if [`Folder::refuse_writes`] has been called.
    #[inline]
    pub fn check_writable(&self) -> Result<()> {
        self.refusal.0.get().map_or(Ok(()), |refusal| Err(refusal.clone()))
    }

    /// Makes [`Folder::check_writable`] fail from now on. Returns `reason`, or the earlier reason if one was already
    /// set.
    pub fn refuse_writes(&self, reason: Error) -> Error {
        self.refusal.0.get_or_init(|| reason).clone()
    }

    pub fn is_layered(&self) -> bool {
        self.directory.is_layered()
    }

    /// See [`Directory::is_local`].
    pub fn is_local(&self) -> bool {
        self.directory.is_local()
    }

    /// See [`Directory::mount_number`].
    pub fn mount_number(&self) -> Option<u64> {
        self.directory.mount_number()
    }

    /// See [`Directory::read_uncached`].
    pub fn read_uncached(&self, name: &str) -> Result<Option<Vec<u8>>> {
        self.call_if_present("read", name, |directory| directory.read_uncached(name))
    }

    /// As long as `fence` exists, it is checked whenever a file is renamed, removed or opened for writing.
    pub fn set_fence(&self, fence: Weak<dyn Fence>) {
        let _ = self.fence.set(fence);
    }

    pub fn has_fence(&self) -> bool {
        self.fence.get().is_some()
    }

    fn check_fence(&self) -> Result<()> {
        self.fence.get().and_then(Weak::upgrade).map_or(Ok(()), |fence| fence.check())
    }

    /// Opens a file that the store needs: if it is missing, that is damage.
    pub fn file(&self, name: &str, access: Access) -> Result<File> {
        self.file_if_present(name, access)?.ok_or_else(|| Error::missing(&self.path.join(name)))
    }

    pub fn file_if_present(&self, name: &str, access: Access) -> Result<Option<File>> {
        let open = || self.call_if_present("open", name, |directory| directory.open(name, access != Access::Read));
        let raw = match access {
            Access::Read | Access::Write => open()?,
            Access::CreateNew => Some(self.create(name, false)?),
            Access::CreateNewInPlace => Some(self.create(name, true)?),
            Access::Create => match open()?.map_or_else(|| self.create(name, true), Ok) {
                // Another thread or process created the file first.
                Err(error) if error.already_exists() => open()?,
                outcome => Some(outcome?),
            },
        };
        // Check the fence after the open. If it passes, the file cannot be one that a later writer created in a
        // takeover.
        if access != Access::Read {
            self.check_fence()?;
        }
        Ok(raw.map(|raw| File::new(raw, self.path.join(name), access != Access::Read, self.refusal.clone())))
    }

    /// Creates a file with the store's owner and mode, so that all users of the store can use it. This does not depend
    /// on the calling user or its umask.
    fn create(&self, name: &str, in_place: bool) -> Result<Box<dyn RawFile>> {
        let store = self.ownership()?;
        let is_mode_chosen = self.file_mode != DEFAULT_MODE;
        let store_mode = store.map(|store| (store.mode | 0o600) & self.file_mode);
        let mode = if is_mode_chosen { self.file_mode } else { store_mode.unwrap_or(self.file_mode) };
        let raw = self.call("create", name, |directory| directory.create(name, mode, in_place))?;
        let created = self.call("inspect", name, |_| raw.status())?.ownership;
        let owner = match store {
            // If root creates a store in another user's folder, such as a service's, give the files to that user.
            None if created.user == 0 => self.status("")?.map_or(created, |folder| folder.ownership),
            _ => store.unwrap_or(created),
        };
        let wanted = Ownership { mode: created.mode | store_mode.unwrap_or(0), ..owner };
        if wanted != created {
            raw.set_ownership(wanted);
        }
        Ok(raw)
    }

    fn ownership(&self) -> Result<Option<Ownership>> {
        Ok(self.status(MANIFEST)?.map(|manifest| manifest.ownership).or(self.inherited))
    }

    /// If the file is hard-linked, replaces it with a copy, so that writing to it does not change the other links.
    pub fn unshare(&self, name: &str) -> Result<()> {
        if !self.status(name)?.is_some_and(|status| status.is_hard_linked) {
            return Ok(());
        }
        self.replace_by_copy(name)
    }

    /// Replaces a file with a copy of itself. A process that has the old file open cannot change the new one through
    /// it.
    pub fn replace_by_copy(&self, name: &str) -> Result<()> {
        let original = self.file(name, Access::Read)?;
        self.replace(name, |copy| {
            original.read_chunks(0..original.len()?, |chunk, offset| copy.write(chunk, offset))?;
            copy.sync(SyncPoint::BackupFile)
        })
    }

    /// Writes a file under a temporary name and renames it into place, so that nobody sees it half written.
    pub fn replace<T>(&self, name: &str, fill: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let temporary = format!("{name}.tmp");
        self.remove(&temporary)?;
        let filled = self.file(&temporary, Access::CreateNew).and_then(|file| fill(&file));
        let renamed = filled.and_then(|result| {
            self.check_fence()?;
            self.call("replace", name, |directory| directory.rename(&temporary, name))?;
            Ok(result)
        });
        renamed.inspect_err(|_| drop(self.remove(&temporary)))
    }

    /// Replaces a small file atomically and durably. `points` name the sync of the file and that of the folder.
    pub fn replace_durably(&self, name: &str, bytes: &[u8], points: (SyncPoint, SyncPoint)) -> Result<()> {
        self.replace(name, |file| {
            file.write(bytes, 0)?;
            file.sync(points.0)
        })?;
        self.sync(points.1)
    }

    /// An empty name stands for the folder.
    pub fn status(&self, name: &str) -> Result<Option<Status>> {
        self.call_if_present("inspect", name, |directory| directory.status(name))
    }

    pub fn file_len(&self, name: &str) -> Result<Option<u64>> {
        Ok(self.status(name)?.map(|status| status.len))
    }

    /// Returns whether the file was there.
    pub fn remove(&self, name: &str) -> Result<bool> {
        self.check_fence()?;
        Ok(self.call_if_present("remove", name, |directory| directory.remove(name))?.is_some())
    }

    pub fn link(&self, name: &str, into: &Folder) -> Result<()> {
        self.call("link", name, |directory| directory.link(name, &*into.directory))
    }

    pub fn list(&self) -> Result<Vec<String>> {
        let mut names = self.call("list", "", |directory| directory.list())?;
        names.sort();
        Ok(names)
    }

    pub fn sync(&self, point: SyncPoint) -> Result<()> {
        let outcome = self.call("sync", "", |directory| directory.sync(point));
        outcome.inspect_err(|error| self.refusal.note_failed_sync(error))
    }

    pub fn identity(&self) -> Result<Identity> {
        Ok(self.call("inspect", "", |directory| directory.status(""))?.identity)
    }

    pub fn free_bytes(&self) -> Result<u64> {
        self.call("measure the free space of", "", |directory| directory.free_bytes())
    }

    pub fn try_lock(&self, mode: LockMode) -> Result<Option<Box<dyn Send + Sync>>> {
        self.call("lock", "", |directory| directory.try_lock(mode))
    }

    pub fn is_locked_by_this_process(&self) -> bool {
        self.directory.is_locked_by_this_process()
    }

    pub fn byte_locks(&self, name: &str, writable: bool) -> Result<Box<dyn ByteLocks>> {
        self.call("open", name, |directory| directory.byte_locks(name, writable))
    }

    pub fn random(&self) -> Result<u64> {
        self.call("draw a random number for", "", |directory| directory.random())
    }

    fn call<T>(&self, action: &str, name: &str, call: impl FnOnce(&dyn Directory) -> io::Result<T>) -> Result<T> {
        about_to_wait();
        call(&*self.directory).map_err(|error| Error::io(action, &self.path.join(name), &error))
    }

    fn call_if_present<T>(
        &self,
        action: &str,
        name: &str,
        call: impl FnOnce(&dyn Directory) -> io::Result<T>,
    ) -> Result<Option<T>> {
        self.call(action, name, |directory| match call(directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            outcome => outcome.map(Some),
        })
    }
}
