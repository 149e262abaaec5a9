//! hashkv, through the C ABI of the shared library.

mod scope;

use std::ffi::{CString, c_char, c_void};
use std::ptr::{null, null_mut};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::c_api::{Handle, c_api, c_path, c_text};
use super::{Keys, Pairs, Session, Setup, Store, Visit, VisitEach, VisitPair};

pub const SETTINGS: &str = "Default options, through libhashkv.so, and told nothing in advance. \
    Values are copied out, or pinned from 4 KiB. Synced before reads are timed.";

const OK: i32 = 0;
const NOT_FOUND: i32 = 1;
const FOREVER: u64 = u64::MAX;
const PIN_FROM_LEN: usize = 4096;
const MOST_ENTRIES_PER_CALL: u64 = 1024;

#[repr(C)]
struct Bytes {
    data: *const u8,
    len: usize,
}

impl Bytes {
    /// # Safety
    /// The library has not freed these bytes yet.
    unsafe fn as_slice(&self) -> &[u8] {
        // SAFETY: the caller guarantees that the pointer is valid.
        unsafe { std::slice::from_raw_parts(self.data, self.len) }
    }
}

#[repr(C)]
struct Entry {
    key: Bytes,
    value: Bytes,
    metadata: [u64; 3],
}

#[repr(C)]
struct Lookup {
    key: *const u8,
    key_len: usize,
    buffer: *mut u8,
    capacity: usize,
    value_len: usize,
    status: i32,
}

/// The start of `hashkv_stats_report`.
#[repr(C)]
struct Stats {
    earlier_fields: [u64; 9],
    compactions: u64,
}

c_api! {
    fn hashkv_last_error() -> *const c_char;
    fn hashkv_free(*const c_void);
    fn hashkv_open(*const c_char, *const c_char, *mut Handle) -> i32;
    fn hashkv_close(Handle) -> i32;
    fn hashkv_put(Handle, *const u8, usize, *const u8, usize) -> i32;
    fn hashkv_put_with_ttl(Handle, *const u8, usize, *const u8, usize, u64) -> i32;
    fn hashkv_count(Handle, *mut u64) -> i32;
    fn hashkv_get_into(Handle, *const u8, usize, *mut u8, usize, *mut usize) -> i32;
    fn hashkv_get_pinned(Handle, *const u8, usize, *mut *const Bytes) -> i32;
    fn hashkv_get_many(Handle, *mut Lookup, usize) -> i32;
    fn hashkv_scan(Handle, u32, *const Bytes, *const Bytes, *const Bytes, *mut Handle) -> i32;
    fn hashkv_cursor_next(Handle, *mut Entry) -> i32;
    fn hashkv_delete(Handle, *const u8, usize) -> i32;
    fn hashkv_namespace(Handle, *const c_char, *mut Handle) -> i32;
    fn hashkv_drop_namespace(Handle, *const c_char) -> i32;
    fn hashkv_clear(Handle) -> i32;
    fn hashkv_snapshot(Handle, *mut Handle) -> i32;
    fn hashkv_transaction(Handle, *mut Handle) -> i32;
    fn hashkv_commit(Handle) -> i32;
    fn hashkv_batch_new(*mut Handle) -> i32;
    fn hashkv_batch_put(Handle, *const u8, usize, *const u8, usize) -> i32;
    fn hashkv_batch_delete(Handle, *const u8, usize) -> i32;
    fn hashkv_batch_clear(Handle) -> i32;
    fn hashkv_write(Handle, Handle) -> i32;
    fn hashkv_create_value(Handle, *const u8, usize, u64, *mut Handle) -> i32;
    fn hashkv_writer_append(Handle, *const u8, usize) -> i32;
    fn hashkv_writer_commit(Handle) -> i32;
    fn hashkv_open_value(Handle, *const u8, usize, *mut Handle, *mut u64) -> i32;
    fn hashkv_reader_read_at(Handle, u64, *mut u8, usize, *mut usize) -> i32;
    fn hashkv_sync(Handle) -> i32;
    fn hashkv_compact(Handle) -> i32;
    fn hashkv_stats(Handle, *mut *const Stats) -> i32;
    optional fn hashkv_cursor_next_many(Handle, *mut Entry, usize, *mut usize) -> i32;
}

impl Api {
    #[inline]
    fn found(&self, status: i32) -> Result<bool> {
        match status {
            OK => Ok(true),
            NOT_FOUND => Ok(false),
            _ => {
                // SAFETY: the message is a string that lasts until this thread's next call.
                let message = unsafe { c_text((self.hashkv_last_error)()) };
                bail!("hashkv: status {status}: {message}")
            }
        }
    }

    #[inline]
    fn check(&self, status: i32) -> Result<()> {
        ensure!(self.found(status)?, "hashkv: not found");
        Ok(())
    }

    /// Returns the handle that `call` writes to its output parameter.
    fn new_handle(&self, call: impl FnOnce(*mut Handle) -> i32) -> Result<Handle> {
        let mut handle = null_mut();
        self.check(call(&mut handle))?;
        Ok(handle)
    }

    /// # Safety
    /// `db` is an open store or transaction.
    #[inline]
    unsafe fn put(&self, db: Handle, key: &[u8], value: &[u8]) -> Result<()> {
        let put = self.hashkv_put;
        // SAFETY: the caller guarantees that `db` is open, and each pointer comes with its length.
        self.check(unsafe { put(db, key.as_ptr(), key.len(), value.as_ptr(), value.len()) })
    }

    /// # Safety
    /// `db` is an open store or transaction.
    #[inline]
    unsafe fn get(&self, db: Handle, key: &[u8], buffer: &mut [u8], visit: Visit) -> Result<bool> {
        let get = self.hashkv_get_into;
        let mut len = 0;
        // SAFETY: the caller guarantees that `db` is open, and each pointer comes with its length.
        let found =
            self.found(unsafe { get(db, key.as_ptr(), key.len(), buffer.as_mut_ptr(), buffer.len(), &mut len) })?;
        if found {
            visit(&buffer[..len]);
        }
        Ok(found)
    }

    /// # Safety
    /// `db` is an open store.
    unsafe fn count(&self, db: Handle) -> Result<u64> {
        let mut count = 0;
        // SAFETY: the caller guarantees that `db` is open.
        self.check(unsafe { (self.hashkv_count)(db, &mut count) })?;
        Ok(count)
    }
}

pub struct Hashkv {
    api: Api,
    db: Handle,
    value_len: usize,
    pins: bool,
}

// SAFETY: any number of threads may use one handle.
unsafe impl Sync for Hashkv {}

impl Hashkv {
    pub fn open(setup: &Setup, options: &str) -> Result<Self> {
        let api = Api::load(setup.hashkv_library)?;
        let shared = if setup.shared { "shared=true" } else { "" };
        let ordered = if setup.ordered { "ordered=true" } else { "" };
        let durable = if setup.durable { "sync=always" } else { "" };
        let options = [setup.hashkv_options, shared, ordered, durable, options];
        let options: Vec<_> = options.into_iter().filter(|text| !text.is_empty()).collect();
        let path = c_path(setup.dir)?;
        let options = CString::new(options.join(","))?;
        // SAFETY: both strings outlive the call.
        let db = api.new_handle(|db| unsafe { (api.hashkv_open)(path.as_ptr(), options.as_ptr(), db) })?;
        let value_len = setup.data.value_len;
        Ok(Self { api, db, value_len, pins: value_len >= PIN_FROM_LEN && !setup.copies_out })
    }

    #[inline]
    pub fn put_with_ttl(&self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<()> {
        let put = self.api.hashkv_put_with_ttl;
        let ttl_ms = ttl.map_or(FOREVER, |ttl| ttl.as_millis() as u64);
        // SAFETY: the store is open, and each pointer comes with its length.
        self.api.check(unsafe { put(self.db, key.as_ptr(), key.len(), value.as_ptr(), value.len(), ttl_ms) })
    }

    pub fn count(&self) -> Result<u64> {
        // SAFETY: the store is open.
        unsafe { self.api.count(self.db) }
    }

    pub fn compact(&self) -> Result<()> {
        // SAFETY: the store is open.
        self.api.check(unsafe { (self.api.hashkv_compact)(self.db) })
    }

    pub fn compactions(&self) -> Result<u64> {
        let mut stats = null();
        // SAFETY: the store is open, and the report is read before it is freed.
        unsafe {
            self.api.check((self.api.hashkv_stats)(self.db, &mut stats))?;
            let compactions = (*stats).compactions;
            (self.api.hashkv_free)(stats.cast());
            Ok(compactions)
        }
    }

    /// Writes one value as a stream. `fill` produces each piece from its number.
    pub fn write_stream(&self, key: &[u8], pieces: u64, fill: impl Fn(u64, &mut [u8])) -> Result<()> {
        let api = &self.api;
        let mut piece = vec![0; self.value_len];
        // SAFETY: the store is open, and the writer is freed after its last use.
        unsafe {
            let create = api.hashkv_create_value;
            let writer = api.new_handle(|out| create(self.db, key.as_ptr(), key.len(), FOREVER, out))?;
            for number in 0..pieces {
                fill(number, &mut piece);
                api.check((api.hashkv_writer_append)(writer, piece.as_ptr(), piece.len()))?;
            }
            api.check((api.hashkv_writer_commit)(writer))?;
            (api.hashkv_free)(writer);
        }
        Ok(())
    }

    /// Reads one value as a stream, and returns the number of pieces that `is_correct` accepts.
    pub fn read_stream(&self, key: &[u8], is_correct: impl Fn(u64, &[u8]) -> bool) -> Result<u64> {
        let api = &self.api;
        let mut piece = vec![0; self.value_len];
        let (mut size, mut len, mut right) = (0, 0, 0);
        // SAFETY: the store is open, and the reader is freed after its last use.
        unsafe {
            let open = api.hashkv_open_value;
            let read = api.hashkv_reader_read_at;
            let reader = api.new_handle(|out| open(self.db, key.as_ptr(), key.len(), out, &mut size))?;
            for (number, offset) in (0..).zip((0..size).step_by(piece.len())) {
                api.check(read(reader, offset, piece.as_mut_ptr(), piece.len(), &mut len))?;
                right += u64::from(is_correct(number, &piece[..len]));
            }
            (api.hashkv_free)(reader);
        }
        Ok(right)
    }
}

impl Drop for Hashkv {
    fn drop(&mut self) {
        // SAFETY: sessions borrow the store, so none is left.
        self.api.check(unsafe { (self.api.hashkv_close)(self.db) }).expect("the store closes");
    }
}

impl Store for Hashkv {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        // SAFETY: the call only writes its output.
        let batch = self.api.new_handle(|out| unsafe { (self.api.hashkv_batch_new)(out) })?;
        let api = &self.api;
        let db = self.db;
        let value_len = self.value_len;
        let buffer = vec![0; value_len];
        Ok(Box::new(HashkvSession {
            api,
            db,
            batch,
            value_len,
            pins: self.pins,
            buffer,
            lookups: vec![],
            entries: vec![],
        }))
    }

    fn settle(&self) -> Result<()> {
        // SAFETY: the store is open.
        self.api.check(unsafe { (self.api.hashkv_sync)(self.db) })
    }

    fn has_scan_many(&self) -> bool {
        self.api.hashkv_cursor_next_many.is_some()
    }

    fn compact_and_close(self: Box<Self>) -> Result<()> {
        self.compact()
    }
}

struct HashkvSession<'a> {
    /// Borrowed from the store, which keeps `db` open.
    api: &'a Api,
    db: Handle,
    batch: Handle,
    value_len: usize,
    pins: bool,
    buffer: Vec<u8>,
    lookups: Vec<Lookup>,
    entries: Vec<Entry>,
}

impl Drop for HashkvSession<'_> {
    fn drop(&mut self) {
        // SAFETY: the batch is this session's own.
        unsafe { (self.api.hashkv_free)(self.batch) }
    }
}

impl Session for HashkvSession<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        // SAFETY: the store is open.
        unsafe { self.api.put(self.db, key, value) }
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let api = self.api;
        let mut pinned = null();
        // SAFETY: the store is open, and a pinned value is used only until it is freed.
        unsafe {
            if !self.pins {
                return api.get(self.db, key, &mut self.buffer, visit);
            }
            if !api.found((api.hashkv_get_pinned)(self.db, key.as_ptr(), key.len(), &mut pinned))? {
                return Ok(false);
            }
            visit((*pinned).as_slice());
            (api.hashkv_free)(pinned.cast());
        }
        Ok(true)
    }

    fn get_many(&mut self, keys: &[&[u8]], visit: VisitEach) -> Result<()> {
        self.buffer.resize(keys.len() * self.value_len, 0);
        self.lookups.clear();
        let buffers = self.buffer.chunks_exact_mut(self.value_len);
        self.lookups.extend(keys.iter().zip(buffers).map(|(key, buffer)| Lookup {
            key: key.as_ptr(),
            key_len: key.len(),
            buffer: buffer.as_mut_ptr(),
            capacity: buffer.len(),
            value_len: 0,
            status: NOT_FOUND,
        }));
        let get_many = self.api.hashkv_get_many;
        // SAFETY: the store is open, and each lookup has a live key and a buffer of its own.
        self.api.check(unsafe { get_many(self.db, self.lookups.as_mut_ptr(), keys.len()) })?;
        for (index, lookup) in self.lookups.iter().enumerate() {
            if lookup.status == OK {
                visit(index, &self.buffer[index * self.value_len..][..lookup.value_len]);
            }
        }
        Ok(())
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        let api = self.api;
        let start = Bytes { data: start.as_ptr(), len: start.len() };
        // SAFETY: the store is open, zeros make a valid entry, and each entry is used before the cursor moves.
        unsafe {
            let cursor = api.new_handle(|out| (api.hashkv_scan)(self.db, 0, null(), &start, null(), out))?;
            let mut entry: Entry = std::mem::zeroed();
            for _ in 0..count {
                if !api.found((api.hashkv_cursor_next)(cursor, &mut entry))? {
                    break;
                }
                visit(entry.key.as_slice(), entry.value.as_slice());
            }
            (api.hashkv_free)(cursor);
        }
        Ok(())
    }

    fn scan_many(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        let api = self.api;
        let next_many = api.hashkv_cursor_next_many.context("this library has no hashkv_cursor_next_many")?;
        let start = Bytes { data: start.as_ptr(), len: start.len() };
        // SAFETY: the store is open, zeros make a valid entry, the pointer to the entries comes with their number, and
        // each entry is used before the cursor moves.
        unsafe {
            self.entries.resize_with(count.min(MOST_ENTRIES_PER_CALL) as usize, || std::mem::zeroed());
            let cursor = api.new_handle(|out| (api.hashkv_scan)(self.db, 0, null(), &start, null(), out))?;
            let mut remaining = count;
            // A call may return fewer entries than it was asked for, even before the end.
            while remaining > 0 {
                let entries = &mut self.entries[..remaining.min(MOST_ENTRIES_PER_CALL) as usize];
                let mut filled = 0;
                let has_more = api.found(next_many(cursor, entries.as_mut_ptr(), entries.len(), &mut filled))?;
                for entry in &entries[..filled] {
                    visit(entry.key.as_slice(), entry.value.as_slice());
                }
                if !has_more {
                    break;
                }
                ensure!(filled > 0, "hashkv: a scan returned no entries, but has not ended");
                remaining -= filled as u64;
            }
            (api.hashkv_free)(cursor);
        }
        Ok(())
    }

    fn count(&mut self) -> Result<u64> {
        // SAFETY: the store is open.
        unsafe { self.api.count(self.db) }
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        let api = self.api;
        let add = self.api.hashkv_batch_put;
        // SAFETY: the store is open, and the batch copies what it is given.
        unsafe {
            api.check((api.hashkv_batch_clear)(self.batch))?;
            for (key, value) in pairs {
                api.check(add(self.batch, key.as_ptr(), key.len(), value.as_ptr(), value.len()))?;
            }
            api.check((api.hashkv_write)(self.db, self.batch))
        }
    }

    fn delete_batch(&mut self, keys: Keys) -> Result<()> {
        let api = self.api;
        // SAFETY: the store is open, and the batch copies what it is given.
        unsafe {
            api.check((api.hashkv_batch_clear)(self.batch))?;
            for key in keys {
                api.check((api.hashkv_batch_delete)(self.batch, key.as_ptr(), key.len()))?;
            }
            api.check((api.hashkv_write)(self.db, self.batch))
        }
    }

    fn update_pair(&mut self, keys: [&[u8]; 2], values: [&[u8]; 2], visit: VisitEach) -> Result<()> {
        let api = self.api;
        // SAFETY: the store is open, and the transaction is closed after its last use.
        unsafe {
            let txn = api.new_handle(|out| (api.hashkv_transaction)(self.db, out))?;
            for (index, key) in keys.into_iter().enumerate() {
                api.get(txn, key, &mut self.buffer, &mut |value| visit(index, value))?;
                api.put(txn, key, values[index])?;
            }
            api.check((api.hashkv_commit)(txn))?;
            api.check((api.hashkv_close)(txn))
        }
    }
}
