//! RocksDB, through its C API.

use std::ffi::{CString, c_char};
use std::path::Path;
use std::ptr::{null, null_mut};

use anyhow::{Result, ensure};

use super::c_api::{Handle, c_api, c_path, c_text};
use super::{Keys, Pairs, Session, Setup, Store, Visit, VisitPair};

pub const SETTINGS: &str = "Write-ahead log without fsync, `OptimizeForPointLookup` with a block \
    cache that holds everything, no compression, cached blob files for values from 4 KiB, pinned reads. \
    Scans reuse one iterator until the next write. Fully compacted before reads are timed.";

type ErrorSlot = *mut *mut c_char;

c_api! {
    fn rocksdb_options_create() -> Handle;
    fn rocksdb_options_optimize_for_point_lookup(Handle, u64);
    fn rocksdb_get_options_from_string(Handle, *const c_char, Handle, ErrorSlot);
    fn rocksdb_readoptions_create() -> Handle;
    fn rocksdb_writeoptions_create() -> Handle;
    fn rocksdb_writeoptions_set_sync(Handle, u8);
    fn rocksdb_open(Handle, *const c_char, ErrorSlot) -> Handle;
    fn rocksdb_close(Handle);
    fn rocksdb_put(Handle, Handle, *const u8, usize, *const u8, usize, ErrorSlot);
    fn rocksdb_get_pinned(Handle, Handle, *const u8, usize, ErrorSlot) -> Handle;
    fn rocksdb_pinnableslice_value(Handle, *mut usize) -> *const u8;
    fn rocksdb_pinnableslice_destroy(Handle);
    fn rocksdb_get_latest_sequence_number(Handle) -> u64;
    fn rocksdb_create_iterator(Handle, Handle) -> Handle;
    fn rocksdb_iter_seek(Handle, *const u8, usize);
    fn rocksdb_iter_next(Handle);
    fn rocksdb_iter_valid(Handle) -> u8;
    fn rocksdb_iter_key(Handle, *mut usize) -> *const u8;
    fn rocksdb_iter_value(Handle, *mut usize) -> *const u8;
    fn rocksdb_iter_get_error(Handle, ErrorSlot);
    fn rocksdb_iter_destroy(Handle);
    fn rocksdb_writebatch_create() -> Handle;
    fn rocksdb_writebatch_put(Handle, *const u8, usize, *const u8, usize);
    fn rocksdb_writebatch_delete(Handle, *const u8, usize);
    fn rocksdb_writebatch_destroy(Handle);
    fn rocksdb_write(Handle, Handle, Handle, ErrorSlot);
    fn rocksdb_compact_range(Handle, *const u8, usize, *const u8, usize);
}

/// The option objects are never freed. That is harmless, because each job's process opens few stores.
pub struct Rocksdb {
    api: Api,
    db: Handle,
    read_options: Handle,
    write_options: Handle,
}

// SAFETY: a database is thread-safe, and the options are only read.
unsafe impl Sync for Rocksdb {}

fn checked<T>(call: impl FnOnce(ErrorSlot) -> T) -> Result<T> {
    let mut error = null_mut();
    let result = call(&mut error);
    // SAFETY: RocksDB leaves the slot null or puts a string there.
    ensure!(error.is_null(), "RocksDB: {}", unsafe { c_text(error) });
    Ok(result)
}

impl Rocksdb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let has_blobs = setup.data.value_len >= 4096;
        let cache_bytes = setup.cache_bytes();
        let blobs = format!("enable_blob_files={has_blobs};min_blob_size=4096;blob_cache={cache_bytes}");
        Self::open_with(setup, &format!("compression=kNoCompression;{blobs}"), cache_bytes)
    }

    pub fn open_with_zstd(setup: &Setup, cache_bytes: u64) -> Result<Self> {
        Self::open_with(setup, "compression=kZSTD", cache_bytes)
    }

    fn open_with(setup: &Setup, tuning: &str, cache_bytes: u64) -> Result<Self> {
        let api = Api::load(Path::new("librocksdb.so"))?;
        let path = c_path(setup.dir)?;
        let tuning =
            CString::new(format!("create_if_missing=true;write_buffer_size={};{tuning}", setup.memtable_bytes()))?;
        // SAFETY: every handle comes from its constructor, and the strings outlive the calls.
        unsafe {
            let (base, options) = ((api.rocksdb_options_create)(), (api.rocksdb_options_create)());
            (api.rocksdb_options_optimize_for_point_lookup)(base, cache_bytes.div_ceil(1 << 20));
            checked(|error| (api.rocksdb_get_options_from_string)(base, tuning.as_ptr(), options, error))?;
            let write_options = (api.rocksdb_writeoptions_create)();
            (api.rocksdb_writeoptions_set_sync)(write_options, setup.durable.into());
            Ok(Self {
                db: checked(|error| (api.rocksdb_open)(options, path.as_ptr(), error))?,
                read_options: (api.rocksdb_readoptions_create)(),
                write_options,
                api,
            })
        }
    }

    /// Commits the operations that `fill` adds to a new batch.
    fn write_batch(&self, fill: impl FnOnce(Handle)) -> Result<()> {
        let api = &self.api;
        // SAFETY: the database is open, and the batch is destroyed after its last use.
        checked(|error| unsafe {
            let batch = (api.rocksdb_writebatch_create)();
            fill(batch);
            (api.rocksdb_write)(self.db, self.write_options, batch, error);
            (api.rocksdb_writebatch_destroy)(batch);
        })
    }
}

impl Drop for Rocksdb {
    fn drop(&mut self) {
        // SAFETY: sessions borrow the store, so none is left.
        unsafe { (self.api.rocksdb_close)(self.db) }
    }
}

impl Store for Rocksdb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(RocksdbSession { store: self, cursor: None }))
    }

    fn settle(&self) -> Result<()> {
        // SAFETY: the database is open, and null bounds mean every key.
        unsafe { (self.api.rocksdb_compact_range)(self.db, null(), 0, null(), 0) };
        Ok(())
    }

    fn fills_faster_in_batches(&self) -> bool {
        true
    }

    fn compact_and_close(self: Box<Self>) -> Result<()> {
        self.settle()
    }
}

struct RocksdbSession<'a> {
    store: &'a Rocksdb,
    cursor: Option<Cursor<'a>>,
}

/// An iterator, and the sequence number of the last write that it sees.
struct Cursor<'a> {
    api: &'a Api,
    iterator: Handle,
    sequence: u64,
}

impl Drop for Cursor<'_> {
    fn drop(&mut self) {
        // SAFETY: the iterator is this cursor's own.
        unsafe { (self.api.rocksdb_iter_destroy)(self.iterator) }
    }
}

impl Session for RocksdbSession<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let put = self.store.api.rocksdb_put;
        let options = self.store.write_options;
        // SAFETY: the database is open, and each pointer comes with its length.
        checked(|error| unsafe {
            put(self.store.db, options, key.as_ptr(), key.len(), value.as_ptr(), value.len(), error)
        })
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let api = &self.store.api;
        // SAFETY: the database is open, and the value is used only while it is pinned.
        unsafe {
            let pinned = checked(|error| {
                (api.rocksdb_get_pinned)(self.store.db, self.store.read_options, key.as_ptr(), key.len(), error)
            })?;
            if pinned.is_null() {
                return Ok(false);
            }
            let mut len = 0;
            let value = (api.rocksdb_pinnableslice_value)(pinned, &mut len);
            visit(std::slice::from_raw_parts(value, len));
            (api.rocksdb_pinnableslice_destroy)(pinned);
        }
        Ok(true)
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        let Rocksdb { ref api, db, read_options, .. } = *self.store;
        // SAFETY: the database is open, and each entry is used before the iterator moves.
        unsafe {
            let sequence = (api.rocksdb_get_latest_sequence_number)(db);
            self.cursor.take_if(|cursor| cursor.sequence != sequence);
            let create = || Cursor { api, iterator: (api.rocksdb_create_iterator)(db, read_options), sequence };
            let iterator = self.cursor.get_or_insert_with(create).iterator;
            for step in 0..count {
                match step {
                    0 => (api.rocksdb_iter_seek)(iterator, start.as_ptr(), start.len()),
                    _ => (api.rocksdb_iter_next)(iterator),
                }
                if (api.rocksdb_iter_valid)(iterator) == 0 {
                    return checked(|error| (api.rocksdb_iter_get_error)(iterator, error));
                }
                let (mut key_len, mut value_len) = (0, 0);
                let key = (api.rocksdb_iter_key)(iterator, &mut key_len);
                let value = (api.rocksdb_iter_value)(iterator, &mut value_len);
                visit(std::slice::from_raw_parts(key, key_len), std::slice::from_raw_parts(value, value_len));
            }
        }
        Ok(())
    }

    /// RocksDB keeps only an estimate, so an exact count reads every key.
    fn count(&mut self) -> Result<u64> {
        let mut count = 0;
        self.scan(b"", u64::MAX, &mut |_, _| count += 1)?;
        Ok(count)
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        let add = self.store.api.rocksdb_writebatch_put;
        self.store.write_batch(|batch| {
            for (key, value) in pairs {
                // SAFETY: the batch is live, and copies what it is given.
                unsafe { add(batch, key.as_ptr(), key.len(), value.as_ptr(), value.len()) };
            }
        })
    }

    fn delete_batch(&mut self, keys: Keys) -> Result<()> {
        let add = self.store.api.rocksdb_writebatch_delete;
        self.store.write_batch(|batch| {
            for key in keys {
                // SAFETY: the batch is live, and copies what it is given.
                unsafe { add(batch, key.as_ptr(), key.len()) };
            }
        })
    }
}
