//! SQLite, through its C API, as one table of keys and values.

use std::ffi::{CStr, CString, c_char};
use std::path::Path;
use std::ptr;
use std::sync::Mutex;

use anyhow::{Result, ensure};

use super::c_api::{Handle, c_api, c_path, c_text};
use super::{Keys, Pairs, Session, Setup, Store, Visit, VisitPair};

pub const SETTINGS: &str = "`journal_mode=WAL`, `synchronous=OFF`, a mapping of the whole file unless cold, and a \
    checkpoint every 10,000 pages. One table, `WITHOUT ROWID` for small values. Each thread has its own connection \
    without a mutex, and prepared statements. Checkpointed before reads are timed.";

const OK: i32 = 0;
const ROW: i32 = 100;
const DONE: i32 = 101;
/// Read and write, create, and no mutex.
const OPEN_FLAGS: i32 = 0x2 | 0x4 | 0x8000;
/// SQLite advises a table without row ids for rows of under a twentieth of a page.
const SMALL_ROW_LEN: u64 = 4_096 / 20;

c_api! {
    fn sqlite3_open_v2(*const c_char, *mut Handle, i32, *const c_char) -> i32;
    fn sqlite3_close(Handle) -> i32;
    fn sqlite3_errmsg(Handle) -> *const c_char;
    fn sqlite3_exec(Handle, *const c_char, Handle, Handle, Handle) -> i32;
    fn sqlite3_prepare_v2(Handle, *const c_char, i32, *mut Handle, Handle) -> i32;
    fn sqlite3_finalize(Handle) -> i32;
    fn sqlite3_bind_blob(Handle, i32, *const u8, i32, Handle) -> i32;
    fn sqlite3_step(Handle) -> i32;
    fn sqlite3_reset(Handle) -> i32;
    fn sqlite3_column_blob(Handle, i32) -> *const u8;
    fn sqlite3_column_bytes(Handle, i32) -> i32;
    fn sqlite3_column_int64(Handle, i32) -> i64;
}

pub struct Sqlite {
    api: Api,
    path: CString,
    /// The statements that set up each connection.
    preamble: CString,
    /// Connections are reused, because a new one has to fault in its own mapping of the file.
    idle: Mutex<Vec<Handles>>,
}

/// A connection and its prepared statements.
#[derive(Clone, Copy)]
struct Handles {
    db: Handle,
    put: Handle,
    get: Handle,
    scan: Handle,
    count: Handle,
    delete: Handle,
}

// SAFETY: a connection may move between threads as long as one thread uses it at a time.
unsafe impl Send for Handles {}

/// Lends a connection, which goes back to the store when this is dropped.
struct Connection<'a> {
    api: &'a Api,
    idle: &'a Mutex<Vec<Handles>>,
    handles: Handles,
}

impl Sqlite {
    pub fn open(setup: &Setup) -> Result<Self> {
        let layout = if setup.data.pair_len() as u64 <= SMALL_ROW_LEN { "WITHOUT ROWID" } else { "" };
        let mapped_bytes = if setup.cold { 0 } else { 1u64 << 40 };
        let synchronous = if setup.durable { "FULL" } else { "OFF" };
        let preamble = CString::new(format!(
            "PRAGMA busy_timeout=60000; PRAGMA journal_mode=WAL; PRAGMA synchronous={synchronous};
             PRAGMA wal_autocheckpoint=10000; PRAGMA mmap_size={mapped_bytes}; PRAGMA cache_size=-{};
             CREATE TABLE IF NOT EXISTS entries (key BLOB PRIMARY KEY, value BLOB) {layout};",
            setup.cache_bytes() >> 10,
        ))?;
        let api = Api::load(Path::new("libsqlite3.so.0"))?;
        let store = Self { api, path: c_path(&setup.dir.join("data.sqlite"))?, preamble, idle: Mutex::default() };
        store.connect()?;
        Ok(store)
    }

    fn connect(&self) -> Result<Connection<'_>> {
        let (api, idle) = (&self.api, &self.idle);
        if let Some(handles) = idle.lock().expect("no thread has panicked").pop() {
            return Ok(Connection { api, idle, handles });
        }
        let null = ptr::null_mut();
        let handles = Handles { db: null, put: null, get: null, scan: null, count: null, delete: null };
        let mut connection = Connection { api, idle, handles };
        // SAFETY: the path outlives the call, and the store closes the handle when it is dropped.
        let status = unsafe {
            (self.api.sqlite3_open_v2)(self.path.as_ptr(), &mut connection.handles.db, OPEN_FLAGS, ptr::null())
        };
        connection.expect(status, OK)?;
        connection.execute(&self.preamble)?;
        connection.handles.put =
            connection.prepare(c"INSERT INTO entries VALUES (?1, ?2) ON CONFLICT (key) DO UPDATE SET value = ?2")?;
        connection.handles.get = connection.prepare(c"SELECT value FROM entries WHERE key = ?1")?;
        connection.handles.scan = connection.prepare(c"SELECT key, value FROM entries WHERE key >= ?1 ORDER BY key")?;
        connection.handles.count = connection.prepare(c"SELECT count(*) FROM entries")?;
        connection.handles.delete = connection.prepare(c"DELETE FROM entries WHERE key = ?1")?;
        Ok(connection)
    }
}

impl Store for Sqlite {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self.connect()?))
    }

    fn read_session(&self) -> Result<Box<dyn Session + '_>> {
        let connection = self.connect()?;
        connection.execute(c"BEGIN")?;
        Ok(Box::new(connection))
    }

    fn settle(&self) -> Result<()> {
        self.connect()?.execute(c"PRAGMA wal_checkpoint(TRUNCATE)")
    }

    fn fills_faster_in_batches(&self) -> bool {
        true
    }

    fn compact_and_close(self: Box<Self>) -> Result<()> {
        self.connect()?.execute(c"VACUUM")
    }
}

impl Connection<'_> {
    fn expect(&self, status: i32, expected: i32) -> Result<()> {
        // SAFETY: the message is a string that lasts until the next call on this connection.
        ensure!(status == expected, "SQLite: {}", unsafe { c_text((self.api.sqlite3_errmsg)(self.handles.db)) });
        Ok(())
    }

    fn execute(&self, sql: &CStr) -> Result<()> {
        let null = ptr::null_mut();
        // SAFETY: the connection is open, and the optional arguments may be null.
        self.expect(unsafe { (self.api.sqlite3_exec)(self.handles.db, sql.as_ptr(), null, null, null) }, OK)
    }

    fn prepare(&self, sql: &CStr) -> Result<Handle> {
        let mut statement = ptr::null_mut();
        // SAFETY: the connection is open, and a length of -1 means that the text ends with NUL.
        let status = unsafe {
            (self.api.sqlite3_prepare_v2)(self.handles.db, sql.as_ptr(), -1, &mut statement, ptr::null_mut())
        };
        self.expect(status, OK)?;
        Ok(statement)
    }

    /// Binds the parameters and takes one step. The caller must reset the statement while the parameters still exist.
    fn step(&self, statement: Handle, parameters: &[&[u8]]) -> Result<i32> {
        for (number, bytes) in (1..).zip(parameters) {
            // SAFETY: SQLite does not copy the bytes, but reads them only until the reset. The next use binds anew.
            let status = unsafe {
                (self.api.sqlite3_bind_blob)(statement, number, bytes.as_ptr(), bytes.len() as i32, ptr::null_mut())
            };
            self.expect(status, OK)?;
        }
        // SAFETY: the statement belongs to this connection, which is open.
        Ok(unsafe { (self.api.sqlite3_step)(statement) })
    }

    /// # Safety
    /// The statement is on a row, and the bytes are not used after its next step or reset.
    unsafe fn column(&self, statement: Handle, number: i32) -> &[u8] {
        // SAFETY: the caller guarantees that the row exists. An empty value has a null pointer.
        unsafe {
            let bytes = (self.api.sqlite3_column_blob)(statement, number);
            let len = (self.api.sqlite3_column_bytes)(statement, number) as usize;
            if bytes.is_null() { &[] } else { std::slice::from_raw_parts(bytes, len) }
        }
    }

    fn reset(&self, statement: Handle) -> Result<()> {
        // SAFETY: the statement belongs to this connection, which is open.
        self.expect(unsafe { (self.api.sqlite3_reset)(statement) }, OK)
    }
}

impl Drop for Connection<'_> {
    fn drop(&mut self) {
        // This ends the transaction of a read session. It fails if there is none.
        let _ = self.execute(c"ROLLBACK");
        self.idle.lock().expect("no thread has panicked").push(self.handles);
    }
}

impl Drop for Sqlite {
    fn drop(&mut self) {
        for Handles { db, put, get, scan, count, delete } in self.idle.lock().expect("no thread has panicked").drain(..)
        {
            // SAFETY: nothing uses the handles afterwards, and both functions accept null.
            unsafe {
                for statement in [put, get, scan, count, delete] {
                    (self.api.sqlite3_finalize)(statement);
                }
                (self.api.sqlite3_close)(db);
            }
        }
    }
}

impl Session for Connection<'_> {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.expect(self.step(self.handles.put, &[key, value])?, DONE)?;
        self.reset(self.handles.put)
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let is_found = self.step(self.handles.get, &[key])? == ROW;
        if is_found {
            // SAFETY: the statement is on a row, whose value is used before the reset.
            visit(unsafe { self.column(self.handles.get, 0) });
        }
        // The reset also reports a failure of the step.
        self.reset(self.handles.get)?;
        Ok(is_found)
    }

    fn scan(&mut self, start: &[u8], count: u64, visit: VisitPair) -> Result<()> {
        for row in 0..count {
            let parameters: &[&[u8]] = if row == 0 { &[start] } else { &[] };
            if self.step(self.handles.scan, parameters)? != ROW {
                break;
            }
            // SAFETY: the statement is on a row, whose columns are used before the next step.
            unsafe { visit(self.column(self.handles.scan, 0), self.column(self.handles.scan, 1)) };
        }
        // The reset also reports a failure of the last step.
        self.reset(self.handles.scan)
    }

    fn count(&mut self) -> Result<u64> {
        self.expect(self.step(self.handles.count, &[])?, ROW)?;
        // SAFETY: the statement is on a row.
        let count = unsafe { (self.api.sqlite3_column_int64)(self.handles.count, 0) };
        self.reset(self.handles.count)?;
        Ok(count as u64)
    }

    fn put_batch(&mut self, pairs: Pairs) -> Result<()> {
        self.execute(c"BEGIN IMMEDIATE")?;
        for (key, value) in pairs {
            self.put(key, value)?;
        }
        self.execute(c"COMMIT")
    }

    fn delete_batch(&mut self, keys: Keys) -> Result<()> {
        self.execute(c"BEGIN IMMEDIATE")?;
        for key in keys {
            self.expect(self.step(self.handles.delete, &[key])?, DONE)?;
            self.reset(self.handles.delete)?;
        }
        self.execute(c"COMMIT")
    }
}
