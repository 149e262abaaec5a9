//! LMDB, through its C API.

use std::ffi::{c_char, c_int, c_uint};
use std::path::Path;
use std::ptr::{null, null_mut};
use std::slice::from_raw_parts;

use anyhow::{Result, ensure};

use super::c_api::{Handle, c_api, c_path, c_text};
use super::{Pairs, Session, Setup, Store, Visit, VisitEach, VisitPair};

pub const SETTINGS: &str = "`MDB_NOSYNC`, `MDB_WRITEMAP`, and `MDB_NORDAHEAD` when cold. Reads \
    are zero-copy, in a read transaction that is renewed for each. It has no checksums. \
    It never waits for the disk, so a power cut can lose anything, or corrupt the store.";

const NOSYNC: c_uint = 0x1_0000;
const RDONLY: c_uint = 0x2_0000;
const WRITEMAP: c_uint = 0x8_0000;
const NOTLS: c_uint = 0x20_0000;
const NORDAHEAD: c_uint = 0x80_0000;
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

c_api! {
    fn mdb_strerror(c_int) -> *const c_char;
    fn mdb_env_create(*mut Handle) -> c_int;
    fn mdb_env_set_mapsize(Handle, usize) -> c_int;
    fn mdb_env_open(Handle, *const c_char, c_uint, libc::mode_t) -> c_int;
    fn mdb_env_sync(Handle, c_int) -> c_int;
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
}

pub struct Lmdb {
    api: Api,
    env: Handle,
    dbi: c_uint,
    copies_out: bool,
}

// SAFETY: an environment may be shared by threads; each transaction stays on one.
unsafe impl Sync for Lmdb {}
// SAFETY: as above.
unsafe impl Send for Lmdb {}

impl Lmdb {
    pub fn open(setup: &Setup) -> Result<Self> {
        let api = Api::load(Path::new("liblmdb.so"))?;
        let mut db = Self { api, env: null_mut(), dbi: 0, copies_out: setup.copies_out };
        let flags = NOSYNC | WRITEMAP | NOTLS | if setup.cold { NORDAHEAD } else { 0 };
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
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        // SAFETY: the transaction has not been freed.
        unsafe { (self.db.api.mdb_txn_abort)(self.handle) }
    }
}

impl Store for Lmdb {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        let reader = self.begin(RDONLY)?;
        let mut cursor = null_mut();
        // SAFETY: it is a live read transaction.
        unsafe {
            self.check((self.api.mdb_cursor_open)(reader.handle, self.dbi, &mut cursor))?;
            (self.api.mdb_txn_reset)(reader.handle);
        }
        Ok(Box::new(LmdbSession { db: self, reader, cursor, copy: Vec::new() }))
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
        let mut key = Val::from(start);
        let mut value = Val { len: 0, data: null() };
        // SAFETY: the reader is reset on entry, and the entries are used before it is reset again.
        unsafe {
            db.check((db.api.mdb_txn_renew)(self.reader.handle))?;
            let mut code = (db.api.mdb_cursor_renew)(self.reader.handle, self.cursor);
            let steps = if code == 0 { count } else { 0 };
            for step in 0..steps {
                let operation = if step == 0 { SET_RANGE } else { NEXT };
                code = (db.api.mdb_cursor_get)(self.cursor, &mut key, &mut value, operation);
                if code != 0 {
                    break;
                }
                visit(from_raw_parts(key.data, key.len), from_raw_parts(value.data, value.len));
            }
            (db.api.mdb_txn_reset)(self.reader.handle);
            if code == NOTFOUND { Ok(()) } else { db.check(code) }
        }
    }

    fn put_batch(&mut self, mut pairs: Pairs) -> Result<()> {
        self.db.write(|txn| (&mut pairs).try_for_each(|(key, value)| txn.put(key, value)))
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
