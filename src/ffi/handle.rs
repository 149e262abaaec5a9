//! `hashkv_db`: opening, closing, and what each kind of handle can do.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use super::arguments::{file_path, required, text};
use super::encryption::{hashkv_secret, read_secret};
use super::failure::{Failure, Outcome};
use super::guard::{guard, guard_first_call};
use super::owned::{free, give, give_report};
use super::progress::{hashkv_progress, on_progress};
use super::status::{HASHKV_INVALID_ARGUMENT, HASHKV_OK, HASHKV_READ_ONLY, hashkv_status};
use crate::api::{Db, Reader, Snapshot, Transaction, Writer};
use crate::base::Options;

/// A handle on one namespace of a store, a snapshot or a transaction. Threads may share it.
pub struct hashkv_db(Target);

pub(super) enum Target {
    Store(Db),
    Snapshot(Snapshot),
    Transaction(Transaction),
}

impl Target {
    /// # Safety
    /// `db` is NULL, or a handle that is not freed during `'a`.
    #[inline]
    pub(super) unsafe fn of<'a>(db: *mut hashkv_db) -> Outcome<&'a Self> {
        // SAFETY: the caller guarantees this; see `# Safety` above.
        Ok(&required(unsafe { db.as_ref() }, "db")?.0)
    }

    pub(super) fn into_handle(self) -> *mut hashkv_db {
        give(hashkv_db(self))
    }

    pub(super) fn reader(&self) -> &dyn Reader {
        match self {
            Self::Store(store) => store,
            Self::Snapshot(snapshot) => snapshot,
            Self::Transaction(transaction) => transaction,
        }
    }

    pub(super) fn writer(&self) -> Outcome<&dyn Writer> {
        match self {
            Self::Store(store) => Ok(store),
            Self::Transaction(transaction) => Ok(transaction),
            Self::Snapshot(_) => Err(Failure::new(
                HASHKV_READ_ONLY,
                "a snapshot cannot be written to; write to its store, or use a transaction",
            )),
        }
    }

    pub(super) fn store(&self) -> Outcome<&Db> {
        match self {
            Self::Store(store) => Ok(store),
            _ => Err(self.is_not("a store")),
        }
    }

    pub(super) fn transaction(&self) -> Outcome<&Transaction> {
        match self {
            Self::Transaction(transaction) => Ok(transaction),
            _ => Err(self.is_not("a transaction")),
        }
    }

    #[cold]
    pub(super) fn is_not(&self, wanted: &str) -> Failure {
        let given = match self {
            Self::Store(_) => "a store",
            Self::Snapshot(_) => "a snapshot",
            Self::Transaction(_) => "a transaction",
        };
        let message = format!("this call needs a handle on {wanted}, and was given {given}");
        Failure::new(HASHKV_INVALID_ARGUMENT, message)
    }
}

/// What hashkv_describe reports. May grow.
#[repr(C)]
pub struct hashkv_description {
    /// The store's folder, as an absolute path.
    pub path: *const c_char,
    /// Every option in force, in the form that hashkv_open takes.
    pub options: *const c_char,
    /// The handle's namespace; "" is the default one.
    pub namespace_name: *const c_char,
    /// Whether the store has been closed.
    pub is_closed: bool,
    pub is_encrypted: bool,
}

/// Opens the store in the folder `path`, and returns a handle on its default namespace in `*db`. A
/// missing store is created unless the options forbid that. `options` is NULL or a list such as
/// "sync=always,segment_size=16MiB". The top of this file lists all the options.
///
/// Fails with HASHKV_INVALID_OPTION, HASHKV_NO_STORE, HASHKV_NOT_A_STORE, HASHKV_LOCKED,
/// HASHKV_WRONG_KEY, HASHKV_UNSUPPORTED_FORMAT or HASHKV_UNSUPPORTED_FILE_SYSTEM.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_open(
    path: *const c_char,
    options: *const c_char,
    db: Option<&mut MaybeUninit<*mut hashkv_db>>,
) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { hashkv_open_with_progress(path, options, None, ptr::null_mut(), db) }
}

/// Like hashkv_open, but reports the replay of the log to `progress`, which may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_open_with_progress(
    path: *const c_char,
    options: *const c_char,
    progress: hashkv_progress,
    context: *mut c_void,
    db: Option<&mut MaybeUninit<*mut hashkv_db>>,
) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { hashkv_open_with_secret(path, options, None, progress, context, db) }
}

/// Like hashkv_open_with_progress, with a key or a passphrase. A store that is created with one is
/// encrypted. `secret` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_open_with_secret(
    path: *const c_char,
    options: *const c_char,
    secret: Option<&hashkv_secret>,
    progress: hashkv_progress,
    context: *mut c_void,
    db: Option<&mut MaybeUninit<*mut hashkv_db>>,
) -> hashkv_status {
    guard_first_call(|| {
        let db = required(db, "db")?;
        // SAFETY: the caller follows the pointer rules in the header.
        let (path, options, mut progress) = unsafe {
            let options = if options.is_null() { Options::default() } else { text(options, "options")?.parse()? };
            (
                file_path(path, "path")?,
                Options { secret: read_secret(secret)?, ..options },
                on_progress(progress, context),
            )
        };
        db.write(Target::Store(Db::open_with_progress(path, options, &mut progress)?).into_handle());
        Ok(HASHKV_OK)
    })
}

/// Calls hashkv_shutdown and then frees the handle, even if the shutdown failed. No other thread
/// may be using this handle, but other handles on the same store may be in use. NULL is ignored.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_close(db: *mut hashkv_db) -> hashkv_status {
    if db.is_null() {
        return HASHKV_OK;
    }
    // SAFETY: the caller follows the pointer rules in the header.
    let status = unsafe { hashkv_shutdown(db) };
    guard(|| {
        // SAFETY: the caller gives the handle up, and nobody else is using it.
        unsafe { free(db) };
        Ok(status)
    })
}

/// Shuts the handle down without freeing it. Call hashkv_close later to free it. The effect depends
/// on where the handle came from:
///
///   from hashkv_open         closes the store
///   from hashkv_snapshot     releases the snapshot; its open cursors keep working
///   from hashkv_transaction  rolls it back, unless it has finished
///   from hashkv_namespace    nothing: shut down the original handle instead
///
/// Other threads may be using the handle at the same time. Each call in progress either completes
/// or returns HASHKV_CLOSED, and all later calls return HASHKV_CLOSED. A second shutdown is
/// harmless.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_shutdown(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        match unsafe { Target::of(db) }? {
            Target::Store(store) => store.close()?,
            Target::Snapshot(snapshot) => snapshot.close(),
            Target::Transaction(transaction) => transaction.close(),
        }
        Ok(HASHKV_OK)
    })
}

/// Describes a handle's store and namespace. It also works after the store has closed. Free the
/// description with hashkv_free. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_describe(
    db: *mut hashkv_db,
    description: Option<&mut MaybeUninit<*const hashkv_description>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let store = unsafe { Target::of(db) }?.store()?;
        required(description, "description")?.write(give_report(|arena| hashkv_description {
            path: arena.string(store.path().as_os_str().as_bytes()),
            options: arena.string(store.options().to_string()),
            namespace_name: arena.string(store.namespace_name()),
            is_closed: store.is_closed(),
            is_encrypted: store.is_encrypted(),
        }));
        Ok(HASHKV_OK)
    })
}
