//! Tkrzw's HashDBM, through its C API.

use std::ffi::{CString, c_char};
use std::path::Path;

use anyhow::{Result, ensure};

use super::c_api::{Handle, c_api, c_path, c_text};
use super::{Session, Setup, Store, Visit};

pub const SETTINGS: &str = "HashDBM on a parallel mapped file, with two buckets a key from the \
    start and one read a record. Appending with CRC-32, since an update in place can be torn by \
    a kill. Positional reads when cold. It is never rebuilt, so it reclaims no space.";

const NOT_FOUND: i32 = 7;

c_api! {
    fn tkrzw_get_last_status_code() -> i32;
    fn tkrzw_get_last_status_message() -> *const c_char;
    fn tkrzw_dbm_open(*const c_char, bool, *const c_char) -> Handle;
    fn tkrzw_dbm_close(Handle) -> bool;
    fn tkrzw_dbm_set(Handle, *const u8, i32, *const u8, i32, bool) -> bool;
    fn tkrzw_dbm_get(Handle, *const u8, i32, *mut i32) -> *mut u8;
}

impl Api {
    fn check(&self, succeeded: bool) -> Result<()> {
        // SAFETY: the message is a string that lasts until this thread's next call.
        ensure!(succeeded, "Tkrzw: {}", unsafe { c_text((self.tkrzw_get_last_status_message)()) });
        Ok(())
    }
}

pub struct Tkrzw {
    api: Api,
    dbm: Handle,
}

// SAFETY: everything but opening and closing is thread-safe.
unsafe impl Sync for Tkrzw {}

impl Tkrzw {
    pub fn open(setup: &Setup) -> Result<Self> {
        let api = Api::load(Path::new("libtkrzw.so"))?;
        let path = c_path(&setup.dir.join("data.tkh"))?;
        // Read-ahead through a mapping ruins cold reads, and Tkrzw has no switch for it.
        let file = if setup.cold { "PositionalParallelFile" } else { "MemoryMapParallelFile" };
        let tuning = CString::new(format!(
            "file={file},update_mode=UPDATE_APPENDING,record_crc_mode=RECORD_CRC_32,\
             num_buckets={},min_read_size={},cache_buckets={}",
            setup.data.keys * 2,
            (setup.data.pair_len() + 16).min(256),
            setup.cold,
        ))?;
        // SAFETY: both strings outlive the call.
        let dbm = unsafe { (api.tkrzw_dbm_open)(path.as_ptr(), true, tuning.as_ptr()) };
        api.check(!dbm.is_null())?;
        Ok(Self { api, dbm })
    }
}

impl Drop for Tkrzw {
    fn drop(&mut self) {
        // SAFETY: sessions borrow the store, so none is left.
        let closed = unsafe { (self.api.tkrzw_dbm_close)(self.dbm) };
        self.api.check(closed).expect("the store closes");
    }
}

impl Store for Tkrzw {
    fn session(&self) -> Result<Box<dyn Session + '_>> {
        Ok(Box::new(self))
    }
}

impl Session for &Tkrzw {
    fn put(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        let key_len = key.len() as i32;
        let value_len = value.len() as i32;
        // SAFETY: the database is open, and each pointer comes with its length.
        self.api.check(unsafe {
            (self.api.tkrzw_dbm_set)(self.dbm, key.as_ptr(), key_len, value.as_ptr(), value_len, true)
        })
    }

    fn get(&mut self, key: &[u8], visit: Visit) -> Result<bool> {
        let api = &self.api;
        let mut len = 0;
        // SAFETY: the database is open, and the value is ours, from malloc, until it is freed.
        unsafe {
            let value = (api.tkrzw_dbm_get)(self.dbm, key.as_ptr(), key.len() as i32, &mut len);
            if value.is_null() {
                api.check((api.tkrzw_get_last_status_code)() == NOT_FOUND)?;
                return Ok(false);
            }
            visit(std::slice::from_raw_parts(value, len as usize));
            libc::free(value.cast());
        }
        Ok(true)
    }
}
