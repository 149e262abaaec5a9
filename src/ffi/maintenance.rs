//! Sync, compaction and backup.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr;

use super::arguments::file_path;
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::give_report;
use super::progress::{hashkv_progress, on_progress};
use super::status::{HASHKV_OK, hashkv_status};

/// What hashkv_backup reports. May grow.
#[repr(C)]
pub struct hashkv_backup_report {
    pub copied_bytes: u64,
    /// Shared with the store through hard links.
    pub linked_bytes: u64,
    /// Already there from an earlier backup.
    pub kept_bytes: u64,
}

/// Syncs the log, so that every commit so far survives a power loss. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_sync(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.store()?.sync()?;
        Ok(HASHKV_OK)
    })
}

/// Removes all garbage from the disk, including that in the active segment, and returns when done.
/// Reads and writes continue meanwhile. It also compresses the values, or decompresses them if the
/// store was opened without compression=zstd. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_compact(db: *mut hashkv_db) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { hashkv_compact_with_progress(db, None, ptr::null_mut()) }
}

/// Like hashkv_compact, but reports to `progress`, which may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_compact_with_progress(
    db: *mut hashkv_db,
    progress: hashkv_progress,
    context: *mut c_void,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, mut progress) = unsafe { (Target::of(db)?, on_progress(progress, context)) };
        db.store()?.compact_with_progress(&mut progress)?;
        Ok(HASHKV_OK)
    })
}

/// Stops background compaction until hashkv_resume_compaction. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_pause_compaction(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.store()?.pause_compaction()?;
        Ok(HASHKV_OK)
    })
}

/// Resumes background compaction. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_resume_compaction(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        db.store()?.resume_compaction()?;
        Ok(HASHKV_OK)
    })
}

/// Writes a consistent copy of the whole store to the folder `path`, while writes continue. A
/// repeated backup is incremental, and an interrupted one leaves the previous copy usable. The call
/// fails if the folder contains writes that the store does not have. `progress` may be NULL. Free
/// the report with hashkv_free. Stores only, including read-only ones.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_backup(
    db: *mut hashkv_db,
    path: *const c_char,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_backup_report>>,
) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { back_up(db, path, false, progress, context, report) }
}

/// Like hashkv_backup, but also overwrites a folder that contains writes which the store does not
/// have. Those writes are lost.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_force_backup(
    db: *mut hashkv_db,
    path: *const c_char,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_backup_report>>,
) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { back_up(db, path, true, progress, context, report) }
}

/// # Safety
/// The caller must follow the pointer rules in the header.
unsafe fn back_up(
    db: *mut hashkv_db,
    path: *const c_char,
    is_forced: bool,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_backup_report>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, path, mut progress) =
            unsafe { (Target::of(db)?, file_path(path, "path")?, on_progress(progress, context)) };
        let done = match is_forced {
            true => db.store()?.force_backup_with_progress(path, &mut progress)?,
            false => db.store()?.backup_with_progress(path, &mut progress)?,
        };
        if let Some(report) = report {
            report.write(give_report(|_| hashkv_backup_report {
                copied_bytes: done.copied_bytes,
                linked_bytes: done.linked_bytes,
                kept_bytes: done.kept_bytes,
            }));
        }
        Ok(HASHKV_OK)
    })
}
