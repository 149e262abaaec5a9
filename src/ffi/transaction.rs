//! Snapshots and transactions.

use std::mem::MaybeUninit;

use super::arguments::required;
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::status::{HASHKV_OK, hashkv_status};

/// Takes a snapshot: a read-only handle on the store as it is now. This takes constant time. A
/// snapshot never blocks a writer, but keeps replaced values on disk until hashkv_close. Stores
/// only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_snapshot(
    db: *mut hashkv_db,
    snapshot: Option<&mut MaybeUninit<*mut hashkv_db>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        let snapshot = required(snapshot, "snapshot")?;
        snapshot.write(Target::Snapshot(db.store()?.snapshot()?).into_handle());
        Ok(HASHKV_OK)
    })
}

/// Begins a transaction: a handle that reads a snapshot and its own writes, which nobody else sees
/// before hashkv_commit. Any number may be open, and none is tied to a thread. Free it with
/// hashkv_close, which rolls it back if it has not finished. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_transaction(
    db: *mut hashkv_db,
    transaction: Option<&mut MaybeUninit<*mut hashkv_db>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        let transaction = required(transaction, "transaction")?;
        transaction.write(Target::Transaction(db.store()?.transaction()?).into_handle());
        Ok(HASHKV_OK)
    })
}

/// Applies the writes of a transaction, in all its namespaces, as one commit, and finishes it. The
/// handle still needs hashkv_close.
///
/// Fails with HASHKV_CONFLICT, having written nothing, if another commit has changed a key that the
/// transaction read or found absent, or any key in the part of a range that it scanned or counted,
/// or if a key that it read has expired.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_commit(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.transaction()?.commit()?;
        Ok(HASHKV_OK)
    })
}

/// Discards the writes of a transaction and finishes it. Harmless if it has already finished.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_rollback(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.transaction()?.rollback();
        Ok(HASHKV_OK)
    })
}

/// Says whether a transaction has been committed or rolled back.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_is_finished(
    db: *mut hashkv_db,
    is_finished: Option<&mut MaybeUninit<bool>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        required(is_finished, "is_finished")?.write(db.transaction()?.is_finished());
        Ok(HASHKV_OK)
    })
}
