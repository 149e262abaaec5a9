//! Verify and repair.

use std::ffi::{c_char, c_void};
use std::mem::MaybeUninit;
use std::ptr;

use super::arguments::{file_path, hashkv_bytes, required};
use super::encryption::{hashkv_secret, read_secret};
use super::guard::guard_first_call;
use super::owned::{Arena, give_report};
use super::progress::{hashkv_progress, on_progress};
use super::status::{HASHKV_OK, hashkv_status};
use crate::api::{SuspectKey, repair_with_secret, verify_with_secret};
use crate::base::Damage;

/// One damaged place in a store. May grow.
#[repr(C)]
pub struct hashkv_damage {
    pub file: *const c_char,
    pub offset: u64,
    pub problem: *const c_char,
}

/// What hashkv_verify reports. May grow.
#[repr(C)]
pub struct hashkv_verify_report {
    pub files: u64,
    pub records: u64,
    pub damage: *const *const hashkv_damage,
    /// 0 if the store is sound.
    pub damage_count: usize,
    /// Where the unsynced end of the log stops being valid, as after a crash, or NULL. This does
    /// not count as damage.
    pub torn_tail: *const hashkv_damage,
    /// The length of the torn tail. The next open for writing truncates it.
    pub torn_bytes: u64,
}

/// A key whose last write may have been lost, so that the repaired store has an older value.
/// May grow.
#[repr(C)]
pub struct hashkv_suspect_key {
    pub namespace_name: *const c_char,
    pub key: hashkv_bytes,
}

/// What hashkv_repair reports. May grow.
#[repr(C)]
pub struct hashkv_repair_report {
    /// How many keys the new store has.
    pub keys: u64,
    pub lost_bytes: u64,
    pub damage: *const *const hashkv_damage,
    pub damage_count: usize,
    pub suspect_keys: *const *const hashkv_suspect_key,
    pub suspect_key_count: usize,
}

fn damage_list(arena: &mut Arena, damage: &[Damage]) -> *const *const hashkv_damage {
    arena.list(damage, describe)
}

fn describe(arena: &mut Arena, place: &Damage) -> hashkv_damage {
    hashkv_damage { file: arena.string(&place.file), offset: place.offset, problem: arena.string(&place.problem) }
}

fn suspect_list(arena: &mut Arena, suspects: Vec<SuspectKey>) -> *const *const hashkv_suspect_key {
    arena.list(suspects, |arena, suspect| hashkv_suspect_key {
        namespace_name: arena.string(&suspect.namespace),
        key: hashkv_bytes { len: suspect.key.len(), data: arena.array(suspect.key).cast() },
    })
}

/// Checks every file of the store at `path`, and changes nothing. Damage does not make the call
/// fail: it is listed in the report. Free the report with hashkv_free. `progress` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_verify(
    path: *const c_char,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_verify_report>>,
) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { hashkv_verify_with_secret(path, None, progress, context, report) }
}

/// Like hashkv_verify, which needs no key. With the key of an encrypted store, this also finds
/// changes whose checksums were corrected. `secret` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_verify_with_secret(
    path: *const c_char,
    secret: Option<&hashkv_secret>,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_verify_report>>,
) -> hashkv_status {
    guard_first_call(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (path, secret, mut progress) =
            unsafe { (file_path(path, "path")?, read_secret(secret)?, on_progress(progress, context)) };
        let report = required(report, "report")?;
        let seen = verify_with_secret(path, secret.as_ref(), &mut progress)?;
        report.write(give_report(|arena| hashkv_verify_report {
            files: seen.files,
            records: seen.records,
            damage: damage_list(arena, &seen.damage),
            damage_count: seen.damage.len(),
            torn_tail: seen.torn_tail.as_ref().map_or(ptr::null(), |place| {
                let place = describe(arena, place);
                arena.array(vec![place])
            }),
            torn_bytes: seen.torn_bytes,
        }));
        Ok(HASHKV_OK)
    })
}

/// Copies every intact record of the store at `path` into a new store at `destination`. The
/// original is not changed. Free the report with hashkv_free. `progress` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_repair(
    path: *const c_char,
    destination: *const c_char,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_repair_report>>,
) -> hashkv_status {
    // SAFETY: the same rules hold for both functions.
    unsafe { hashkv_repair_with_secret(path, destination, None, progress, context, report) }
}

/// Like hashkv_repair, with the key that an encrypted store needs. The new store has the same key.
/// `secret` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_repair_with_secret(
    path: *const c_char,
    destination: *const c_char,
    secret: Option<&hashkv_secret>,
    progress: hashkv_progress,
    context: *mut c_void,
    report: Option<&mut MaybeUninit<*const hashkv_repair_report>>,
) -> hashkv_status {
    guard_first_call(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (path, destination, secret, mut progress) = unsafe {
            let (path, destination) = (file_path(path, "path")?, file_path(destination, "destination")?);
            (path, destination, read_secret(secret)?, on_progress(progress, context))
        };
        let saved = repair_with_secret(path, destination, secret.as_ref(), &mut progress)?;
        let Some(report) = report else { return Ok(HASHKV_OK) };
        report.write(give_report(|arena| hashkv_repair_report {
            keys: saved.keys,
            lost_bytes: saved.lost_bytes,
            damage: damage_list(arena, &saved.damage),
            damage_count: saved.damage.len(),
            suspect_key_count: saved.suspect_keys.len(),
            suspect_keys: suspect_list(arena, saved.suspect_keys),
        }));
        Ok(HASHKV_OK)
    })
}
