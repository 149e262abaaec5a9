//! Namespaces.

use std::ffi::c_char;
use std::mem::MaybeUninit;

use super::arguments::{required, text};
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::give_report;
use super::status::{HASHKV_OK, found, hashkv_status};

/// What hashkv_namespaces reports.
#[repr(C)]
pub struct hashkv_name_list {
    pub names: *const *const c_char,
    pub count: usize,
}

/// Opens a handle on another namespace of the same store, snapshot or transaction. Free it with
/// hashkv_close. Names are UTF-8 and at most 255 bytes, and "" is the default namespace. Namespaces
/// do not nest. A missing namespace is created if the handle can write, and otherwise reads as
/// empty.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_namespace(
    db: *mut hashkv_db,
    name: *const c_char,
    handle: Option<&mut MaybeUninit<*mut hashkv_db>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, name) = unsafe { (Target::of(db)?, text(name, "name")?) };
        let handle = required(handle, "handle")?;
        let target = match db {
            Target::Store(store) => Target::Store(store.namespace(name)?),
            Target::Snapshot(snapshot) => Target::Snapshot(snapshot.namespace(name)?),
            Target::Transaction(transaction) => Target::Transaction(transaction.namespace(name)?),
        };
        handle.write(target.into_handle());
        Ok(HASHKV_OK)
    })
}

/// Lists the namespaces in order, without the default one. Free the list with hashkv_free. Stores
/// and snapshots only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_namespaces(
    db: *mut hashkv_db,
    list: Option<&mut MaybeUninit<*const hashkv_name_list>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        let list = required(list, "list")?;
        let names = match db {
            Target::Store(store) => store.namespaces()?,
            Target::Snapshot(snapshot) => snapshot.namespaces()?,
            Target::Transaction(_) => return Err(db.is_not("a store or a snapshot")),
        };
        list.write(give_report(|arena| {
            let strings = names.iter().map(|name| arena.string(name)).collect();
            hashkv_name_list { names: arena.array(strings), count: names.len() }
        }));
        Ok(HASHKV_OK)
    })
}

/// Removes a namespace with all its keys, or returns HASHKV_NOT_FOUND. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_drop_namespace(db: *mut hashkv_db, name: *const c_char) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, name) = unsafe { (Target::of(db)?, text(name, "name")?) };
        Ok(found(db.store()?.drop_namespace(name)?))
    })
}

/// Removes every key of the handle's namespace, in one commit and constant time. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_clear(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.store()?.clear()?;
        Ok(HASHKV_OK)
    })
}
