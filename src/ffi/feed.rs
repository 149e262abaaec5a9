//! `hashkv_feed`: the change feed.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::time::SystemTime;

use super::arguments::{HASHKV_FOREVER, hashkv_bytes, optional_bytes, required, text, ttl};
use super::failure::Failure;
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::give;
use super::status::{HASHKV_INVALID_ARGUMENT, HASHKV_NOT_FOUND, HASHKV_OK, hashkv_status};
use super::stream::hashkv_reader;
use crate::api::{Change, ChangeFilter, ChangeKind, Changes};
use crate::concurrency::Lock;
use crate::engine::feed::Interrupter;
use crate::log::Bookmark;

/// For hashkv_changes: return each commit as soon as readers can see it, even if it is not synced.
pub const HASHKV_CHANGES_UNSYNCED: u32 = 1;

/// A key got a value, or a new expiry time.
pub const HASHKV_CHANGE_PUT: u32 = 1;
/// A key was deleted, was evicted, or was removed after it had expired.
pub const HASHKV_CHANGE_DELETE: u32 = 2;
/// All keys of a namespace were removed.
pub const HASHKV_CHANGE_CLEAR: u32 = 3;
/// A namespace was removed, with all its keys.
pub const HASHKV_CHANGE_DROP: u32 = 4;

/// A change feed. For one thread at a time, except for hashkv_feed_interrupt.
pub struct hashkv_feed {
    interrupter: Interrupter,
    state: Lock<FeedState>,
}

struct FeedState {
    changes: Changes,
    /// The array that the last commit points to.
    lent: Vec<hashkv_change>,
}

/// A place between two commits, as ASCII text that ends in NUL.
#[repr(C)]
pub struct hashkv_bookmark_text {
    pub text: [c_char; 80],
}

/// One change of a commit.
#[repr(C)]
pub struct hashkv_change {
    /// HASHKV_CHANGE_PUT or one of the codes after it.
    pub kind: u32,
    /// Whether this is a put of more than 4 MiB. `value` is then empty, and hashkv_feed_open_value
    /// reads it.
    pub is_large: bool,
    /// UTF-8. Empty for the default namespace.
    pub namespace_name: hashkv_bytes,
    /// Empty for a clear or a drop.
    pub key: hashkv_bytes,
    pub value: hashkv_bytes,
    /// The length of a put's value.
    pub size: u64,
    /// In milliseconds since 1970, or HASHKV_FOREVER.
    pub expires_at_ms: u64,
}

/// One commit, as returned by hashkv_feed_next.
#[repr(C)]
pub struct hashkv_feed_commit {
    /// In the order in which they took effect. There is at least one.
    pub changes: *const hashkv_change,
    pub count: usize,
    /// Pass its text to hashkv_changes to continue after this commit.
    pub bookmark: hashkv_bookmark_text,
}

impl From<Bookmark> for hashkv_bookmark_text {
    #[inline]
    fn from(bookmark: Bookmark) -> Self {
        let mut text = [0; 80];
        for (output, byte) in text.iter_mut().zip(bookmark.to_ascii()) {
            *output = byte as c_char;
        }
        Self { text }
    }
}

impl From<Change<'_>> for hashkv_change {
    #[inline]
    fn from(change: Change<'_>) -> Self {
        let since_1970 = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self {
            kind: match change.kind {
                ChangeKind::Put => HASHKV_CHANGE_PUT,
                ChangeKind::Delete => HASHKV_CHANGE_DELETE,
                ChangeKind::Clear => HASHKV_CHANGE_CLEAR,
                ChangeKind::Drop => HASHKV_CHANGE_DROP,
            },
            is_large: change.kind == ChangeKind::Put && change.value.is_none(),
            namespace_name: hashkv_bytes::of(change.namespace.as_bytes()),
            key: hashkv_bytes::of(change.key),
            value: hashkv_bytes::of(change.value.unwrap_or_default()),
            size: change.size,
            expires_at_ms: change.expires_at.map_or(HASHKV_FOREVER, |time| since_1970(time).as_millis() as u64),
        }
    }
}

/// Sets `*bookmark` to the place after the last commit, or to the place where a snapshot's contents
/// end. Stores and snapshots only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_bookmark(
    db: *mut hashkv_db,
    bookmark: Option<&mut MaybeUninit<hashkv_bookmark_text>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        let output = required(bookmark, "bookmark")?;
        let bookmark = match db {
            Target::Store(store) => store.bookmark()?,
            Target::Snapshot(snapshot) => snapshot.bookmark()?,
            Target::Transaction(_) => return Err(db.is_not("a store or a snapshot")),
        };
        output.write(bookmark.into());
        Ok(HASHKV_OK)
    })
}

/// Opens a feed of the commits after the bookmark `after`, whichever process made them. Free it
/// with hashkv_free. Stores only, including read-only ones.
///
/// `flags` is 0 for synced commits only, or HASHKV_CHANGES_UNSYNCED. `namespace_name` selects one
/// namespace. If it is NULL, the feed has the whole store, or the handle's namespace if that is not
/// the default one. `prefix`, unless NULL, selects the keys that begin with it.
///
/// Fails with HASHKV_CHANGES_LOST if the bookmark is too old, or from another store or history.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_changes(
    db: *mut hashkv_db,
    after: *const c_char,
    flags: u32,
    namespace_name: *const c_char,
    prefix: Option<&hashkv_bytes>,
    feed: Option<&mut MaybeUninit<*mut hashkv_feed>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let (db, after, prefix) =
            unsafe { (Target::of(db)?, text(after, "after")?, optional_bytes(prefix, "prefix")?) };
        let feed = required(feed, "feed")?;
        let mut filter = ChangeFilter::default().prefix(prefix.unwrap_or_default());
        if !namespace_name.is_null() {
            // SAFETY: as above.
            filter = filter.namespace(unsafe { text(namespace_name, "namespace_name") }?);
        }
        match flags {
            0 => {}
            HASHKV_CHANGES_UNSYNCED => filter = filter.unsynced(),
            _ => {
                let message = format!("the flags {flags:#x} hold a bit that is no HASHKV_CHANGES_ flag");
                return Err(Failure::new(HASHKV_INVALID_ARGUMENT, message));
            }
        }
        let changes = db.store()?.changes(after.parse()?, filter)?;
        let interrupter = changes.interrupter();
        feed.write(give(hashkv_feed { interrupter, state: Lock::new(FeedState { changes, lent: Vec::new() }) }));
        Ok(HASHKV_OK)
    })
}

/// Fetches the next commit that has a selected change. It waits for one for `timeout_ms`, which may
/// be 0 or HASHKV_FOREVER, and then returns HASHKV_NOT_FOUND. What the commit points to is valid
/// until the next hashkv_feed_next, or until the feed is freed.
///
/// Fails with HASHKV_CHANGES_LOST rather than skip a commit, with HASHKV_CLOSED if the store is
/// closed during the wait, and with HASHKV_CANCELLED after hashkv_feed_interrupt.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_feed_next(
    feed: Option<&hashkv_feed>,
    timeout_ms: u64,
    commit: Option<&mut MaybeUninit<hashkv_feed_commit>>,
) -> hashkv_status {
    guard(|| {
        let FeedState { changes, lent } = &mut *required(feed, "feed")?.state.lock();
        let output = required(commit, "commit")?;
        let Some(commit) = changes.next_commit(ttl(timeout_ms))? else { return Ok(HASHKV_NOT_FOUND) };
        lent.clear();
        lent.extend(commit.changes().map(hashkv_change::from));
        output.write(hashkv_feed_commit {
            changes: lent.as_ptr(),
            count: lent.len(),
            bookmark: commit.bookmark.into(),
        });
        Ok(HASHKV_OK)
    })
}

/// Opens the value of the put with this index in the commit that hashkv_feed_next has just
/// returned. The reader stays valid after the feed has moved on. Free it with hashkv_free.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_feed_open_value(
    feed: Option<&hashkv_feed>,
    index: usize,
    reader: Option<&mut MaybeUninit<*mut hashkv_reader>>,
) -> hashkv_status {
    guard(|| {
        let state = required(feed, "feed")?.state.lock();
        let reader = required(reader, "reader")?;
        let Some(change) = state.changes.last_commit().and_then(|commit| commit.change(index)) else {
            return Err(Failure::new(HASHKV_INVALID_ARGUMENT, format!("the feed's last commit has no change {index}")));
        };
        reader.write(give(hashkv_reader(change.open_value()?)));
        Ok(HASHKV_OK)
    })
}

/// Sets `*bookmark` to the place from which a new feed would continue. It also moves past commits
/// that are not selected, so a consumer that seldom gets one should save it after each timeout.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_feed_bookmark(
    feed: Option<&hashkv_feed>,
    bookmark: Option<&mut MaybeUninit<hashkv_bookmark_text>>,
) -> hashkv_status {
    guard(|| {
        required(bookmark, "bookmark")?.write(required(feed, "feed")?.state.lock().changes.bookmark().into());
        Ok(HASHKV_OK)
    })
}

/// Makes the feed's current wait fail with HASHKV_CANCELLED, or its next wait if it is not waiting.
/// No commit is lost, and the feed can be used again. Any thread may call this at any time.
#[unsafe(no_mangle)]
pub extern "C" fn hashkv_feed_interrupt(feed: Option<&hashkv_feed>) -> hashkv_status {
    guard(|| {
        // The interrupted thread may free the feed before this call has returned.
        let interrupter = required(feed, "feed")?.interrupter.clone();
        interrupter.interrupt();
        Ok(HASHKV_OK)
    })
}
