//! Handles on the namespaces, snapshots and transactions of an open store.

use std::ffi::CString;
use std::ptr::null;

use anyhow::{Result, ensure};

use super::{Bytes, Entry, Handle, Hashkv};

/// A namespace, a snapshot or a transaction. It is closed when dropped.
pub struct Scope<'a> {
    store: &'a Hashkv,
    handle: Handle,
}

impl Hashkv {
    /// Creates the namespace if it is missing. The default one is named "".
    pub fn namespace(&self, name: &str) -> Result<Scope<'_>> {
        let name = CString::new(name)?;
        // SAFETY: the store is open, and the name outlives the call.
        let handle = self.api.new_handle(|out| unsafe { (self.api.hashkv_namespace)(self.db, name.as_ptr(), out) })?;
        Ok(Scope { store: self, handle })
    }

    pub fn drop_namespace(&self, name: &str) -> Result<()> {
        let name = CString::new(name)?;
        // SAFETY: the store is open, and the name outlives the call.
        self.api.check(unsafe { (self.api.hashkv_drop_namespace)(self.db, name.as_ptr()) })
    }

    pub fn snapshot(&self) -> Result<Scope<'_>> {
        // SAFETY: the store is open.
        let handle = self.api.new_handle(|out| unsafe { (self.api.hashkv_snapshot)(self.db, out) })?;
        Ok(Scope { store: self, handle })
    }

    pub fn transaction(&self) -> Result<Scope<'_>> {
        // SAFETY: the store is open.
        let handle = self.api.new_handle(|out| unsafe { (self.api.hashkv_transaction)(self.db, out) })?;
        Ok(Scope { store: self, handle })
    }
}

impl Scope<'_> {
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        // SAFETY: the handle is open.
        unsafe { self.store.api.put(self.handle, key, value) }
    }

    /// Copies the key's value into `buffer`, and fails if there is none.
    pub fn get(&self, key: &[u8], buffer: &mut [u8]) -> Result<()> {
        // SAFETY: the handle is open.
        let is_found = unsafe { self.store.api.get(self.handle, key, buffer, &mut |_| {}) }?;
        ensure!(is_found, "hashkv: a key is missing");
        Ok(())
    }

    /// Visits up to `limit` keys and returns how many there were. With a prefix, even an empty one, they are sorted.
    pub fn scan(&self, prefix: Option<&[u8]>, limit: u64, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
        let api = &self.store.api;
        let prefix = prefix.map(|prefix| Bytes { data: prefix.as_ptr(), len: prefix.len() });
        let prefix = prefix.as_ref().map_or(null(), std::ptr::from_ref);
        let mut count = 0;
        // SAFETY: the handle is open, zeros make a valid entry, and each entry is used before the cursor moves.
        unsafe {
            let cursor = api.new_handle(|out| (api.hashkv_scan)(self.handle, 0, prefix, null(), null(), out))?;
            let mut entry: Entry = std::mem::zeroed();
            while count < limit && api.found((api.hashkv_cursor_next)(cursor, &mut entry))? {
                visit(entry.key.as_slice())?;
                count += 1;
            }
            (api.hashkv_free)(cursor);
        }
        Ok(count)
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        let api = &self.store.api;
        // SAFETY: the handle is open, and the pointer comes with its length.
        api.check(unsafe { (api.hashkv_delete)(self.handle, key.as_ptr(), key.len()) })
    }

    pub fn clear(&self) -> Result<()> {
        // SAFETY: the handle is open.
        self.store.api.check(unsafe { (self.store.api.hashkv_clear)(self.handle) })
    }

    pub fn commit(&self) -> Result<()> {
        // SAFETY: the handle is open.
        self.store.api.check(unsafe { (self.store.api.hashkv_commit)(self.handle) })
    }
}

impl Drop for Scope<'_> {
    fn drop(&mut self) {
        // SAFETY: the handle is this scope's own, and is not used again.
        self.store.api.check(unsafe { (self.store.api.hashkv_close)(self.handle) }).expect("the handle closes");
    }
}
