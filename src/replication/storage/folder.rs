//! A target that is a folder. Each object is a file.

use std::fs::{self, Permissions, TryLockError};
use std::io::{self, Write};
use std::ops::{ControlFlow, Range};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::{Target, Visit};
use crate::base::{Error, ErrorKind, Result};
use crate::fs::File;

/// A file is written under a name with this prefix, and then renamed.
const TEMPORARY_PREFIX: &str = ".hashkv-upload-";

pub struct FolderTarget {
    root: PathBuf,
    file_mode: u32,
    lock: Option<fs::File>,
}

impl FolderTarget {
    pub fn new(root: PathBuf) -> Self {
        Self { root, file_mode: 0o600, lock: None }
    }

    fn create_with(&self, name: &str, fill: impl FnOnce(&fs::File) -> Result<()>) -> Result<bool> {
        let path = self.root.join(name);
        let failed = |error: io::Error| Error::io("write", &path, &error);
        let temporary = tempfile::Builder::new()
            .prefix(TEMPORARY_PREFIX)
            .permissions(Permissions::from_mode(self.file_mode))
            .tempfile_in(&self.root)
            .map_err(failed)?;
        fill(temporary.as_file())?;
        temporary.as_file().sync_data().map_err(failed)?;
        let parent = path.parent().unwrap_or(&self.root);
        self.create_subfolder(parent).map_err(failed)?;
        match temporary.persist_noclobber(&path) {
            Ok(_) => sync_folder(parent).map(|()| true).map_err(failed),
            Err(refusal) if refusal.error.kind() == io::ErrorKind::AlreadyExists => Ok(false),
            Err(refusal) => Err(failed(refusal.error)),
        }
    }

    /// Never creates the root. If that has gone, its disk has probably been unmounted.
    fn create_subfolder(&self, path: &Path) -> io::Result<()> {
        let Some(parent) = path.parent().filter(|_| path != self.root && !path.is_dir()) else { return Ok(()) };
        self.create_subfolder(parent)?;
        fs::create_dir(path)?;
        sync_folder(parent)
    }

    /// The sorted names in a folder. A subfolder's name ends in a slash.
    fn names_in(&self, prefix: &str) -> Result<Vec<String>> {
        let path = self.root.join(prefix);
        let failed = |error: io::Error| Error::io("list", &path, &error);
        let entries = match fs::read_dir(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.root.is_dir() => return Ok(Vec::new()),
            entries => entries.map_err(failed)?,
        };
        let mut names = Vec::new();
        for entry in entries {
            let entry = entry.map_err(failed)?;
            let slash = if entry.file_type().map_err(failed)?.is_dir() { "/" } else { "" };
            names.push(format!("{prefix}{}{slash}", entry.file_name().to_string_lossy()));
        }
        names.sort();
        Ok(names)
    }

    fn walk(&self, prefix: &str, after: &str, visit: Visit<'_>) -> Result<ControlFlow<()>> {
        for name in self.names_in(prefix)? {
            let is_skipped = name.as_str() <= after && !(name.ends_with('/') && after.starts_with(&name));
            if is_skipped || name == "lost+found/" || name.starts_with(TEMPORARY_PREFIX) {
                continue;
            }
            let flow = if name.ends_with('/') { self.walk(&name, after, visit)? } else { visit(&name)? };
            if flow.is_break() {
                return Ok(flow);
            }
        }
        Ok(ControlFlow::Continue(()))
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

impl Target for FolderTarget {
    fn claim(&mut self, file_mode: u32) -> Result<bool> {
        let failed = |error: io::Error| Error::io("create", &self.root, &error);
        self.file_mode = file_mode;
        fs::create_dir_all(&self.root).map_err(failed)?;
        // The parent may not be readable. Then this process has not created the folder either.
        let _ = sync_folder(&self.root.join(".."));
        let lock = fs::File::open(&self.root).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => self.lock = Some(lock),
            Err(TryLockError::WouldBlock) => {
                let message = format!("{:?} is in use by another replicator or a store's writer", self.root);
                return Err(Error::new(ErrorKind::Locked, message));
            }
            // The target is still safe without a lock, because `create` never replaces an object.
            Err(TryLockError::Error(_)) => return Ok(false),
        }
        for name in self.names_in("")?.iter().filter(|name| name.starts_with(TEMPORARY_PREFIX)) {
            self.remove(name)?;
        }
        Ok(true)
    }

    fn create(&self, name: &str, bytes: &[u8]) -> Result<bool> {
        self.create_with(name, |mut file| {
            file.write_all(bytes).map_err(|error| Error::io("write", &self.root.join(name), &error))
        })
    }

    fn upload(&self, name: &str, file: &File, range: Range<u64>) -> Result<()> {
        let created = self.create_with(name, |mut copy| {
            file.read_chunks(range, |chunk, _| {
                copy.write_all(chunk).map_err(|error| Error::io("write", &self.root.join(name), &error))
            })
        });
        created.map(drop)
    }

    fn read(&self, name: &str, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>> {
        let path = self.root.join(name);
        let file = match fs::File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound && self.root.is_dir() => return Ok(None),
            file => file.map_err(|error| Error::io("open", &path, &error))?,
        };
        let mut len = 0;
        while len < buffer.len() {
            match file.read_at(&mut buffer[len..], offset + len as u64) {
                Ok(0) => break,
                Ok(more) => len += more,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(Error::io("read", &path, &error)),
            }
        }
        Ok(Some(len))
    }

    fn list(&self, prefix: &str, after: &str, visit: Visit<'_>) -> Result<()> {
        self.walk(prefix, after, visit).map(drop)
    }

    fn remove(&self, name: &str) -> Result<()> {
        let path = self.root.join(name);
        if let Err(error) = fs::remove_file(&path)
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(Error::io("remove", &path, &error));
        }
        if let Some(parent) = path.parent().filter(|parent| *parent != self.root) {
            // This fails unless the subfolder is now empty.
            let _ = fs::remove_dir(parent);
        }
        Ok(())
    }
}
