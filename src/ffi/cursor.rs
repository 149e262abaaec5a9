//! Scans, and the other calls on a range of keys.

use std::mem::MaybeUninit;
use std::ops::Bound;

use super::arguments::{HASHKV_FOREVER, array_mut, hashkv_bytes, optional_bytes, required, set_optional};
use super::failure::{Failure, Outcome};
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::give;
use super::read::hashkv_key_metadata;
use super::status::{HASHKV_INVALID_ARGUMENT, HASHKV_NOT_FOUND, HASHKV_OK, hashkv_status};
use crate::api::{Cursor, Entries, RawMetadata, Scan};

/// For hashkv_scan: leave the values empty.
pub const HASHKV_SCAN_KEYS_ONLY: u32 = 1;
/// For hashkv_scan: in ascending order of the keys' bytes.
pub const HASHKV_SCAN_SORTED: u32 = 2;
/// For hashkv_scan: in descending order. `start` is still the lower bound.
pub const HASHKV_SCAN_REVERSE: u32 = 4;
/// For hashkv_scan: exclude the key `start`.
pub const HASHKV_SCAN_EXCLUDE_START: u32 = 8;
/// For hashkv_scan: include the key `end`.
pub const HASHKV_SCAN_INCLUDE_END: u32 = 16;

/// A scan in progress. For one thread at a time.
pub struct hashkv_cursor(Cursor);

/// One entry of a scan, as returned by hashkv_cursor_next.
#[repr(C)]
pub struct hashkv_entry {
    pub key: hashkv_bytes,
    pub value: hashkv_bytes,
    pub metadata: hashkv_key_metadata,
}

impl hashkv_entry {
    #[inline]
    fn next_of(entries: &mut Entries<'_>) -> Option<Self> {
        let (key, value, RawMetadata { size, written_at, expires_at }) = entries.next_raw()?;
        let expires_at_ms = if expires_at == 0 { HASHKV_FOREVER } else { expires_at };
        let metadata = hashkv_key_metadata { size, written_at_ms: written_at, expires_at_ms };
        Some(Self { key: hashkv_bytes::of(key), value: hashkv_bytes::of(value), metadata })
    }
}

/// # Safety
/// The caller must follow the pointer rules in the header.
unsafe fn describe_scan(flags: u32, [prefix, start, end]: [Option<&hashkv_bytes>; 3]) -> Outcome<Scan> {
    // SAFETY: the caller guarantees this; see `# Safety` above.
    let (prefix, start, end) =
        unsafe { (optional_bytes(prefix, "prefix")?, optional_bytes(start, "start")?, optional_bytes(end, "end")?) };
    if flags >= HASHKV_SCAN_INCLUDE_END << 1 {
        let message = format!("the scan flags {flags:#x} hold a bit that is no HASHKV_SCAN_ flag");
        return Err(Failure::new(HASHKV_INVALID_ARGUMENT, message));
    }
    let has = |flag: u32| flags & flag != 0;
    let mut scan = Scan::all();
    if has(HASHKV_SCAN_KEYS_ONLY) {
        scan = scan.keys_only();
    }
    if has(HASHKV_SCAN_SORTED) {
        scan = scan.sorted();
    }
    if has(HASHKV_SCAN_REVERSE) {
        scan = scan.reverse();
    }
    if let Some(prefix) = prefix {
        scan = scan.prefix(prefix);
    }
    if start.is_some() || end.is_some() {
        scan = scan.range(bound(start, !has(HASHKV_SCAN_EXCLUDE_START)), bound(end, has(HASHKV_SCAN_INCLUDE_END)));
    }
    Ok(scan)
}

fn bound(key: Option<&[u8]>, is_included: bool) -> Bound<&[u8]> {
    key.map_or(Bound::Unbounded, if is_included { Bound::Included } else { Bound::Excluded })
}

/// Starts a scan of a snapshot of the handle's namespace. It returns each key exactly once. Free
/// the cursor with hashkv_free.
///
/// With no flags and three NULLs, the scan covers every key, in no particular order and in bounded
/// memory. `prefix` selects the keys that begin with it. `start` and `end` select the keys with
/// start <= key < end. Each of the three may be NULL, and passing any of them makes the scan
/// sorted. With ordered=true, a sorted scan reads only the keys that it returns. Otherwise it reads
/// every key, even if few match.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_scan(
    db: *mut hashkv_db,
    flags: u32,
    prefix: Option<&hashkv_bytes>,
    start: Option<&hashkv_bytes>,
    end: Option<&hashkv_bytes>,
    cursor: Option<&mut MaybeUninit<*mut hashkv_cursor>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, scan) = unsafe { (Target::of(db)?, describe_scan(flags, [prefix, start, end])?) };
        let cursor = required(cursor, "cursor")?;
        cursor.write(give(hashkv_cursor(db.reader().scan(scan)?)));
        Ok(HASHKV_OK)
    })
}

/// Fetches the next entry, or returns HASHKV_NOT_FOUND at the end. The entry's bytes are valid
/// until the cursor is next used or freed.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_cursor_next(
    cursor: Option<&mut hashkv_cursor>,
    entry: Option<&mut MaybeUninit<hashkv_entry>>,
) -> hashkv_status {
    guard(|| {
        let cursor = required(cursor, "cursor")?;
        let output = required(entry, "entry")?;
        let Some(entry) = hashkv_entry::next_of(&mut cursor.0.next_entries(1)?) else { return Ok(HASHKV_NOT_FOUND) };
        output.write(entry);
        Ok(HASHKV_OK)
    })
}

/// Fetches up to `capacity` entries and sets `*count`, or returns HASHKV_NOT_FOUND at the end. This
/// is faster than a call for each entry. It may fetch fewer before the end, for example if they are
/// large. Their bytes are valid until the cursor is next used or freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_cursor_next_many(
    cursor: Option<&mut hashkv_cursor>,
    entries: *mut hashkv_entry,
    capacity: usize,
    count: Option<&mut MaybeUninit<usize>>,
) -> hashkv_status {
    guard(|| {
        let cursor = required(cursor, "cursor")?;
        // SAFETY: the caller follows the pointer rules in the header.
        let outputs = unsafe { array_mut(entries.cast::<MaybeUninit<hashkv_entry>>(), capacity, "entries")? };
        let count = required(count, "count")?;
        let mut fetched = cursor.0.next_entries(capacity)?;
        let len = *count.write(fetched.len());
        for (output, entry) in outputs.iter_mut().zip(std::iter::from_fn(|| hashkv_entry::next_of(&mut fetched))) {
            output.write(entry);
        }
        Ok(if len == 0 { HASHKV_NOT_FOUND } else { HASHKV_OK })
    })
}

/// Counts the keys that hashkv_scan would return for the same arguments.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_count_range(
    db: *mut hashkv_db,
    flags: u32,
    prefix: Option<&hashkv_bytes>,
    start: Option<&hashkv_bytes>,
    end: Option<&hashkv_bytes>,
    count: Option<&mut MaybeUninit<u64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, range) = unsafe { (Target::of(db)?, describe_scan(flags, [prefix, start, end])?) };
        required(count, "count")?.write(db.reader().count_range(range)?);
        Ok(HASHKV_OK)
    })
}

/// Removes the keys that hashkv_scan would return for the same arguments, in one commit. `*deleted`
/// receives their number.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_delete_range(
    db: *mut hashkv_db,
    flags: u32,
    prefix: Option<&hashkv_bytes>,
    start: Option<&hashkv_bytes>,
    end: Option<&hashkv_bytes>,
    deleted: Option<&mut MaybeUninit<u64>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, range) = unsafe { (Target::of(db)?, describe_scan(flags, [prefix, start, end])?) };
        set_optional(deleted, db.writer()?.delete_range(range)?);
        Ok(HASHKV_OK)
    })
}
