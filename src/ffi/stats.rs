//! Statistics.

use std::ffi::c_char;
use std::mem::MaybeUninit;
use std::ptr;
use std::time::SystemTime;

use super::arguments::required;
use super::guard::guard;
use super::handle::{Target, hashkv_db};
use super::owned::{Arena, give_report};
use super::status::{HASHKV_OK, hashkv_status};
use crate::api::{Stats, Totals};

/// One file of the log. May grow.
#[repr(C)]
pub struct hashkv_segment_stats {
    pub file: *const c_char,
    pub bytes: u64,
    pub live_bytes: u64,
}

/// The activity of all the processes that use a store. May grow.
#[repr(C)]
pub struct hashkv_totals {
    /// Hits and misses are counted only in a store with a size limit.
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    /// Commits that failed with HASHKV_CONFLICT.
    pub conflicts: u64,
    /// How long writers have waited for compaction, expiry or eviction to catch up.
    pub backpressure_ns: u64,
    /// The age of the oldest commit that a power cut could lose, or 0 if all are synced.
    pub unsynced_age_ms: u64,
    /// The last failure of background work in any writer, or NULL.
    pub background_error: *const c_char,
    /// When that failure happened, in milliseconds since 1970, or 0.
    pub background_error_at_ms: u64,
}

/// What hashkv_stats reports. May grow.
#[repr(C)]
pub struct hashkv_stats_report {
    /// In all namespaces.
    pub keys: u64,
    /// Bytes of the log that are still needed.
    pub live_bytes: u64,
    /// Bytes of the log that compaction can reclaim.
    pub dead_bytes: u64,
    /// The size of the store on disk.
    pub disk_bytes: u64,
    /// The memory that the index takes.
    pub index_bytes: u64,
    /// Values that have a file of their own.
    pub blobs: u64,
    pub blob_bytes: u64,
    /// Snapshots that are open.
    pub snapshots: u64,
    /// Bytes that are kept only for open snapshots.
    pub snapshot_bytes: u64,
    pub compactions: u64,
    pub write_amplification: f64,
    pub space_amplification: f64,
    /// The last failure of background work, or NULL.
    pub background_error: *const c_char,
    pub segments: *const *const hashkv_segment_stats,
    pub segment_count: usize,
    /// This process's reads by key that found a value (hits) or found none (misses). They are
    /// counted only in a store with a size limit.
    pub hits: u64,
    pub misses: u64,
    /// The keys that this process has removed to stay within max_size.
    pub evictions: u64,
    /// The uncompressed size of the live values divided by their stored size: 1 without
    /// compression. In a store of more than 1,024 keys it is an estimate.
    pub compression_ratio: f64,
    /// The memory that compression takes.
    pub compression_bytes: u64,
    pub totals: *const hashkv_totals,
    /// Bytes of obsolete files that keep_changes holds on to.
    pub change_bytes: u64,
}

fn convert_totals(arena: &mut Arena, totals: &Totals) -> *const hashkv_totals {
    let error_time = totals.background_error_at.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    let converted = hashkv_totals {
        hits: totals.hits,
        misses: totals.misses,
        evictions: totals.evictions,
        conflicts: totals.conflicts,
        backpressure_ns: totals.backpressure.as_nanos() as u64,
        unsynced_age_ms: totals.unsynced_age.as_millis() as u64,
        background_error: totals.background_error.as_ref().map_or(ptr::null(), |text| arena.string(text)),
        background_error_at_ms: error_time.unwrap_or_default().as_millis() as u64,
    };
    arena.array(vec![converted])
}

fn convert(arena: &mut Arena, stats: &Stats) -> hashkv_stats_report {
    let segments = arena.list(&stats.segments, |arena, segment| hashkv_segment_stats {
        file: arena.string(&segment.file),
        bytes: segment.bytes,
        live_bytes: segment.live_bytes,
    });
    hashkv_stats_report {
        keys: stats.keys,
        live_bytes: stats.live_bytes,
        dead_bytes: stats.dead_bytes,
        disk_bytes: stats.disk_bytes,
        index_bytes: stats.index_bytes,
        blobs: stats.blobs,
        blob_bytes: stats.blob_bytes,
        snapshots: stats.snapshots,
        snapshot_bytes: stats.snapshot_bytes,
        compactions: stats.compactions,
        write_amplification: stats.write_amplification,
        space_amplification: stats.space_amplification,
        background_error: stats.background_error.as_ref().map_or(ptr::null(), |text| arena.string(text)),
        segments,
        segment_count: stats.segments.len(),
        hits: stats.hits,
        misses: stats.misses,
        evictions: stats.evictions,
        compression_ratio: stats.compression_ratio,
        compression_bytes: stats.compression_bytes,
        change_bytes: stats.change_bytes,
        totals: convert_totals(arena, &stats.totals),
    }
}

/// Reports statistics for the whole store. Free the report with hashkv_free. Stores only.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn hashkv_stats(
    db: *mut hashkv_db,
    report: Option<&mut MaybeUninit<*const hashkv_stats_report>>,
) -> hashkv_status {
    guard(|| {
        // SAFETY: the caller follows the pointer rules in the header.
        let db = unsafe { Target::of(db) }?;
        let report = required(report, "report")?;
        let stats = db.store()?.stats()?;
        report.write(give_report(|arena| convert(arena, &stats)));
        Ok(HASHKV_OK)
    })
}
