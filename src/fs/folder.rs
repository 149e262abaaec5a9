//! A store's directory.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{Access, ByteLocks, Disk, File, LockMode, SyncPoint};
use crate::base::{Error, ErrorKind, Result};
use crate::concurrency::about_to_wait;
use crate::sys::disk::Directory;

pub struct Folder {
    directory: Box<dyn Directory>,
    path: PathBuf,
    file_mode: u32,
    /// Set for good by the first failed sync of the folder or of any file in it.
    sync_failed: Arc<AtomicBool>,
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
        Ok(Self { directory, path, file_mode, sync_failed: Arc::default() })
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

    #[inline]
    pub fn sync_has_failed(&self) -> bool {
        self.sync_failed.load(Ordering::Relaxed)
    }

    /// Opens a file that the store needs: if it is missing, that is damage.
    pub fn file(&self, name: &str, access: Access) -> Result<File> {
        self.file_if_present(name, access)?.ok_or_else(|| Error::missing(&self.path.join(name)))
    }

    pub fn file_if_present(&self, name: &str, access: Access) -> Result<Option<File>> {
        let open = |directory: &dyn Directory| directory.open(name, access, self.file_mode);
        let raw = match access {
            Access::Read | Access::Write => self.call_if_present("open", name, open)?,
            Access::Create | Access::CreateNew => Some(self.call("create", name, open)?),
        };
        Ok(raw.map(|raw| File::new(raw, self.path.join(name), self.sync_failed.clone())))
    }

    /// Writes a file under a temporary name and renames it into place, so that nobody sees it half written.
    pub fn replace<T>(&self, name: &str, fill: impl FnOnce(&File) -> Result<T>) -> Result<T> {
        let temporary = format!("{name}.tmp");
        self.remove(&temporary)?;
        let filled = self.file(&temporary, Access::CreateNew).and_then(|file| fill(&file));
        let renamed = filled.and_then(|result| {
            self.call("replace", name, |directory| directory.rename(&temporary, name))?;
            Ok(result)
        });
        renamed.inspect_err(|_| drop(self.remove(&temporary)))
    }

    pub fn file_len(&self, name: &str) -> Result<Option<u64>> {
        self.call_if_present("inspect", name, |directory| directory.file_len(name))
    }

    /// Returns whether the file was there.
    pub fn remove(&self, name: &str) -> Result<bool> {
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
        outcome.inspect_err(|_| self.sync_failed.store(true, Ordering::Relaxed))
    }

    pub fn is_same_as(&self, other: &Folder) -> Result<bool> {
        let identity = |folder: &Folder| folder.call("inspect", "", |directory| directory.identity());
        Ok(identity(self)? == identity(other)?)
    }

    pub fn free_bytes(&self) -> Result<u64> {
        self.call("measure the free space of", "", |directory| directory.free_bytes())
    }

    pub fn try_lock(&self, mode: LockMode) -> Result<Option<Box<dyn Send + Sync>>> {
        self.call("lock", "", |directory| directory.try_lock(mode))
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
