//! LMDB, through its C API.

use std::ffi::{c_char, c_int, c_uint};
use std::fs;
use std::path::{Path, PathBuf};
use std::ptr::{null, null_mut};
use std::slice::from_raw_parts;

use anyhow::{Result, bail, ensure};

use super::c_api::{Handle, c_api, c_path, c_text};
use super::{Keys, Pairs, Session, Setup, Store, Visit, VisitEach, VisitPair};

pub const SETTINGS: &str = "`MDB_NOSYNC`, `MDB_WRITEMAP`, and `MDB_NORDAHEAD` when cold. Reads \
    are zero-copy, in a read transaction that is renewed for each. It has no checksums. \
    It never waits for the disk, so a power cut can lose anything, or corrupt the store.";

const NOSYNC: c_uint = 0x1_0000;
const RDONLY: c_uint = 0x2_0000;
const WRITEMAP: c_uint = 0x8_0000;
const NOTLS: c_uint = 0x20_0000;
const NORDAHEAD: c_uint = 0x80_0000;
const CP_COMPACT: c_uint = 0x1;
const NOTFOUND: c_int = -30798;
const NEXT: c_int = 8;
const SET_RANGE: c_int = 17;
const MAP_BYTES: usize = 64 << 30;

#[repr(C)]
struct Val {
    len: usize,
    data: *const u8,
}

impl From<&[u8]> for Val {
    fn from(bytes: &[u8]) -> Self {
        Self { len: bytes.len(), data: bytes.as_ptr() }
    }
}

#[repr(C)]
#[derive(Default)]
struct Stat {
    page_size_and_depth: [c_uint; 2],
    page_counts: [usize; 3],
    entries: usize,
}

c_api! {
    fn mdb_strerror(c_int) -> *const c_char;
    fn mdb_env_create(*mut Handle) -> c_int;
    fn mdb_env_set_mapsize(Handle, usize) -> c_int;
    fn mdb_env_open(Handle, *const c_char, c_uint, libc::mode_t) -> c_int;
    fn mdb_env_sync(Handle, c_int) -> c_int;
    fn mdb_env_copy2(Handle, *const c_char, c_uint) -> c_int;
    fn mdb_env_close(Handle);
    fn mdb_dbi_open(Handle, *const c_char, c_uint, *mut c_uint) -> c_int;
    fn mdb_txn_begin(Handle, Handle, c_uint, *mut Handle) -> c_int;
    fn mdb_txn_commit(Handle) -> c_int;
    fn mdb_txn_abort(Handle);
    fn mdb_txn_reset(Handle);
    fn mdb_txn_renew(Handle) -> c_int;
    fn mdb_get(Handle, c_uint, *mut Val, *mut Val) -> c_int;
    fn mdb_cursor_open(Handle, c_uint, *mut Handle) -> c_int;
    fn mdb_cursor_renew(Handle, Handle) -> c_int;
    fn mdb_cursor_get(Handle, *mut Val, *mut Val, c_int) -> c_int;
    fn mdb_cursor_close(Handle);
    fn mdb_put(Handle, c_uint, *mut Val, *mut Val, c_uint) -> c_int;
    fn mdb_del(Handle, c_uint, *mut Val, *mut Val) -> c_int;
    fn mdb_stat(Handle, c_uint, *mut Stat) -> c_int;
}

pub struct Lmdb {
    api: Api,
    env: Handle,
    dbi: c_uint,
    dir: PathBuf,
    copies_out: bool,
}

// SAFETY: an environment may be shared by threads; each transaction stays on one.
unsafe impl Sync for Lmdb {}
// SAFETY: as above.
unsafe impl Send for Lmdb {}

impl Lmdb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let api = Api::load(Path::new("liblmdb.so"))?;
        let mut db = Self { api, env: null_mut(), dbi: 0, dir: setup.dir.to_owned(), copies_out: setup.copies_out };
        // By default, LMDB writes pages with system calls and syncs each commit.
        let commit_flags = if setup.durable { 0 } else { NOSYNC | WRITEMAP };
        let flags = commit_flags | NOTLS | if setup.cold { NORDAHEAD } else { 0 };
        let mut env = null_mut();
        let mut dbi = 0;
        // SAFETY: the calls come in the documented order, with pointers that outlive them.
        unsafe {
            db.check((db.api.mdb_env_create)(&mut env))?;
            db.env = env;
            db.check((db.api.mdb_env_set_mapsize)(env, MAP_BYTES))?;
            db.check((db.api.mdb_env_open)(env, c_path(setup.dir)?.as_ptr(), flags, 0o644))?;
            db.write(|txn| db.check((db.api.mdb_dbi_open)(txn.handle, null(), 0, &mut dbi)))?;
        }
        db.dbi = dbi;
        Ok(db)
    }

    pub fn sync(&self) -> Result<()> {
        // SAFETY: the environment is open.
        self.check(unsafe { (self.api.mdb_env_sync)(self.env, 1) })
    }

    #[inline]
    fn check(&self, code: c_int) -> Result<()> {
        // SAFETY: mdb_strerror gives a string for any code.
        ensure!(code == 0, "LMDB: {}", unsafe { c_text((self.api.mdb_strerror)(code)) });
        Ok(())
    }

    fn begin(&self, flags: c_uint) -> Result<Transaction<'_>> {
        let mut handle = null_mut();
        // SAFETY: the environment is open.
        self.check(unsafe { (self.api.mdb_txn_begin)(self.env, null_mut(), flags, &mut handle) })?;
        Ok(Transaction { db: self, handle })
    }

    /// Returns a session whose read transaction is still live.
    fn live_session(&self) -> Result<LmdbSession<'_>> {
        let reader = self.begin(RDONLY)?;
        let mut cursor = null_mut();
        // SAFETY: it is a live read transaction.
        self.check(unsafe { (self.api.mdb_cursor_open)(reader.handle, self.dbi, &mut cursor) })?;
        Ok(LmdbSession { db: self, reader, cursor, copy: Vec::new() })
    }

    fn write(&self, body: impl FnOnce(&Transaction) -> Result<()>) -> Result<()> {
        let txn = self.begin(0)?;
        body(&txn)?;
        // SAFETY: commit frees the transaction, so it is not dropped as well.
        self.check(unsafe { (self.api.mdb_txn_commit)(std::mem::ManuallyDrop::new(txn).handle) })
    }
}

impl Drop for Lmdb {
    fn drop(&mut self) {
        // SAFETY: transactions borrow the store, so none is left.
        unsafe { (self.api.mdb_env_close)(self.env) }
    }
}

struct Transaction<'a> {
    db: &'a Lmdb,
    handle: Handle,
}

impl Transaction<'_> {
    fn get(&self, key: &[u8], visit: Visit) -> Result<bool> {
        let db = self.db;
        let mut value = Val { len: 0, data: null() };
        // SAFETY: the transaction is live, and the value stays valid until it next writes or ends.
        unsafe {
            match (db.api.mdb_get)(self.handle, db.dbi, &mut key.into(), &mut value) {
                NOTFOUND => return Ok(false),
                code => db.check(code)?,
            }
            visit(from_raw_parts(value.data, value.len));
        }
        Ok(true)
    }

    fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        let db = self.db;
        let key = &mut key.into();
        let value = &mut value.into();
        // SAFETY: the transaction is live, and without flags LMDB only reads the key and value.
        db.check(unsafe { (db.api.mdb_put)(self.handle, db.dbi, key, value, 0) })
    }

    fn delete(&self, key: &[u8]) -> Result<()> {
        let db = self.db;
        // SAFETY: the transaction is live, and the value may be null in a database without duplicate keys.
        db.check(unsafe { (db.api.mdb_del)(self.handle, db.dbi, &mut key.into(), null_mut()) })
    }

    fn count(&self) -> Result<u64> {
        let db = self.db;
        let mut stat = Stat::default();
        // SAFETY: the transaction is live, and `Stat` has the layout of `MDB_stat`.
        db.check(unsafe { (db.api.mdb_stat)(self.handle, db.dbi, &mut stat) })?;
        Ok(stat.entries as u64)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // SAFETY: the transaction has not been freed.
        unsafe { (self.db.api.mdb_txn_abort)(self.handle) }
    }
}

impl Store for Lmdb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        let session = self.live_session()?;
        // SAFETY: it is a live read transaction.
        unsafe { (self.api.mdb_txn_reset)(session.reader.handle) };
        Ok(Box::new(session))
    }

    fn read_session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(LmdbReader(self.live_session()?)))
    }

    /// LMDB never shrinks its file, so a compacted copy replaces it.
    fn compact_and_close(self: Box<Self>) -> Result<()> {
        let file = self.dir.join("data.mdb");
        let copy_dir = self.dir.join("compacted");
        fs::create_dir(&copy_dir)?;
        // SAFETY: the environment is open, and the path outlives the call.
        self.check(unsafe { (self.api.mdb_env_copy2)(self.env, c_path(&copy_dir)?.as_ptr(), CP_COMPACT) })?;
        drop(self);
        fs::rename(copy_dir.join("data.mdb"), file)?;
        Ok(fs::remove_dir(copy_dir)?)
    }
}

struct LmdbSession<'a> {
    db: &'a Lmdb,
    /// Reset between reads, so that it does not prevent LMDB from reusing free pages.
    reader: Transaction<'a>,
    /// Renewed with the reader, for each scan.
    cursor: Handle,
    copy: Vec<u8>,
}

impl LmdbSession<'_> {
    /// # Safety
    /// The reader is live, and the cursor has been opened or renewed since the reader was last reset.
    unsafe fn walk_cursor(&self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        let mut key = Val::from(start);
        let mut value = Val { len: 0, data: null() };
        for step in 0..count {
            let operation = if step == 0 { SET_RANGE } else { NEXT };
            // SAFETY: the caller guarantees that the cursor is usable, and each entry is used while the reader is live.
            unsafe {
                match (self.db.api.mdb_cursor_get)(self.cursor, &mut key, &mut value, operation) {
                    NOTFOUND => break,
                    code => self.db.check(code)?,
                }
                visit(from_raw_parts(key.data, key.len), from_raw_parts(value.data, value.len));
            }
        }
        Ok(())
    }
}

impl Drop for LmdbSession<'_> {
    fn drop(&mut self) {
        // SAFETY: the cursor is this session's own.
        unsafe { (self.db.api.mdb_cursor_close)(self.cursor) }
    }
}

impl Session for LmdbSession<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.db.write(|txn| txn.put(key, value))
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        // SAFETY: the reader is reset on entry and on leaving.
        unsafe {
            self.db.check((self.db.api.mdb_txn_renew)(self.reader.handle))?;
            let found = if self.db.copies_out {
                self.reader.get(key, &mut |value| {
                    value.clone_into(&mut self.copy);
                    visit(&self.copy);
                })
            } else {
                self.reader.get(key, visit)
            };
            (self.db.api.mdb_txn_reset)(self.reader.handle);
            found
        }
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        let db = self.db;
        // SAFETY: the reader is reset on entry and on leaving. In between, it and the cursor are renewed.
        unsafe {
            db.check((db.api.mdb_txn_renew)(self.reader.handle))?;
            let renewed = db.check((db.api.mdb_cursor_renew)(self.reader.handle, self.cursor));
            let outcome = renewed.and_then(|()| self.walk_cursor(start, count, visit));
            (db.api.mdb_txn_reset)(self.reader.handle);
            outcome
        }
    }

    fn put_batch(&mut self, mut pairs: Pairs) -> Result<()> {
        self.db.write(|txn| (&mut pairs).try_for_each(|(key, value)| txn.put(key, value)))
    }

    fn delete_batch(&mut self, mut keys: Keys) -> Result<()> {
        self.db.write(|txn| (&mut keys).try_for_each(|key| txn.delete(key)))
    }

    fn update_pair(&mut self, keys: [&[u8]; 2], values: [&[u8]; 2], visit: VisitEach) -> Result<()> {
        self.db.write(|txn| {
            for (index, key) in keys.into_iter().enumerate() {
                txn.get(key, &mut |value| visit(index, value))?;
                txn.put(key, values[index])?;
            }
            Ok(())
        })
    }
}

/// A session whose read transaction is never reset.
struct LmdbReader<'a>(LmdbSession<'a>);

impl Session for LmdbReader<'_> {
    fn put(&mut self, _key: &[u8], _value: &[u8]) -> Result<()> {
        bail!("a read session cannot write")
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        self.0.reader.get(key, visit)
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        // SAFETY: the reader has been live since the cursor was opened.
        unsafe { self.0.walk_cursor(start, count, visit) }
    }

    fn count(&mut self) -> Result<u64> {
        self.0.reader.count()
    }
}
