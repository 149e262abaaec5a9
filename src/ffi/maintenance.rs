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

/// Returns once every commit so far would survive a power cut. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_sync(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the pointer rules.
        let db = unsafe { Target::of(db) }?;
        db.store()?.sync()?;
        Ok(HASHKV_OK)
    })
}

/// Returns once the garbage is gone from the disk, the active segment's too. Reads and writes go on
/// meanwhile. It also compresses the values, or decompresses them if the store was opened without
/// compression=zstd. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_compact(db: *mut hashkv_db) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { hashkv_compact_with_progress(db, None, ptr::null_mut()) }
}

/// hashkv_compact, telling `progress` (or NULL) how it is going.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_compact_with_progress(
    db: *mut hashkv_db,
    progress: hashkv_progress,
    context: *mut c_void,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the pointer rules.
        let (db, mut progress) = unsafe { (Target::of(db)?, on_progress(progress, context)) };
        db.store()?.compact_with_progress(&mut progress)?;
        Ok(HASHKV_OK)
    })
}

/// Stops background compaction until hashkv_resume_compaction. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_pause_compaction(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the pointer rules.
        let db = unsafe { Target::of(db) }?;
        db.store()?.pause_compaction()?;
        Ok(HASHKV_OK)
    })
}

/// Lets background compaction go on. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_resume_compaction(db: *mut hashkv_db) -> hashkv_status {
    guard(|| {
        // SAFETY: the pointer rules.
        let db = unsafe { Target::of(db) }?;
        db.store()?.resume_compaction()?;
        Ok(HASHKV_OK)
    })
}

/// Makes the folder `path` a consistent copy of the whole store, while writes go on. A repeat
/// copies only what is new, and one that is interrupted leaves the previous copy usable. A folder
/// with writes that the store lacks is refused. `progress` may be NULL. Free the report with
/// hashkv_free. Stores only, read-only ones too.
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

/// hashkv_backup, even if the folder has writes that the store lacks. Those are lost.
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
/// The pointer rules.
unsafe fn back_up(
    db: *mut hashkv_db,
    path: *const c_char,
    is_forced: bool,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_backup_report>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the pointer rules.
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
