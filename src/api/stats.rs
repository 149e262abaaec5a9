//! Statistics of a store.

use std::time::{Duration, SystemTime};

use crate::base::Result;
use crate::engine::Engine;
use crate::log::compression::Compressed;
use crate::log::names::Role;
use crate::log::{KeptChanges, Kind, LargeValue, Word};
use crate::maintenance::Maintenance;

/// How many records are sampled to estimate the compression ratio.
const SAMPLED_RECORDS: u64 = 1_024;

/// Statistics of a whole store. Except in `totals`, activity counters cover only this process, since it opened the store.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Keys in all namespaces, counted as by [`Reader::count`](crate::Reader::count).
    pub keys: u64,
    /// Bytes of current records and blobs.
    pub live_bytes: u64,
    /// Bytes of replaced records and tombstones, which compaction removes.
    pub dead_bytes: u64,
    /// The size of all the store's files.
    pub disk_bytes: u64,
    /// This process's memory for the hash index and the ordered index.
    pub index_bytes: u64,
    /// This process's memory for compression: the dictionaries that are loaded, and zstd's working space.
    pub compression_bytes: u64,
    /// Values that have a file of their own.
    pub blobs: u64,
    /// The size of those files.
    pub blob_bytes: u64,
    /// Open snapshots, transactions and cursors.
    pub snapshots: u64,
    /// Bytes of replaced records and of whole files that are kept for snapshots.
    pub snapshot_bytes: u64,
    /// Bytes of obsolete files that `keep_changes` holds on to. `disk_bytes` includes them.
    pub change_bytes: u64,
    /// Segments compacted.
    pub compactions: u64,
    /// Reads by key that found a value. Hits and misses are counted only in a store with a size limit.
    pub hits: u64,
    /// Reads by key that found none.
    pub misses: u64,
    /// Keys removed to stay within the size limit.
    pub evictions: u64,
    /// Bytes written to files for each byte of key and value. Zero before the first write.
    pub write_amplification: f64,
    /// `disk_bytes` divided by `live_bytes`. Zero for an empty store.
    pub space_amplification: f64,
    /// The uncompressed size of the live values divided by their stored size. It is 1 without compression. In a store
    /// of more than 1,024 keys it is estimated from a sample.
    pub compression_ratio: f64,
    /// The last failure of background work.
    pub background_error: Option<String>,
    /// The files of the log, oldest first.
    pub segments: Vec<SegmentStats>,
    /// The activity of all processes together.
    pub totals: Totals,
}

/// The activity of all the processes that use a store. The counters outlive those processes, but a power cut, a restore
/// or a copy may reset them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Reads by key that found a value. Hits and misses are counted only in a store with a size limit.
    pub hits: u64,
    /// Reads by key that found none.
    pub misses: u64,
    /// Keys removed to stay within the size limit.
    pub evictions: u64,
    /// Commits of transactions that failed with a conflict.
    pub conflicts: u64,
    /// How long writers have waited for compaction, expiry or eviction to catch up.
    pub backpressure: Duration,
    /// The age of the oldest commit that a power cut could lose. Zero if every commit is synced.
    pub unsynced_age: Duration,
    /// The last failure of background work in any writer.
    pub background_error: Option<String>,
    /// When that failure happened.
    pub background_error_at: Option<SystemTime>,
}

impl Totals {
    fn gather(engine: &Engine) -> Self {
        engine.cache().flush_lookups();
        let Some(control) = engine.any_control() else { return Self::default() };
        let [misses, hits] = control.misses_and_hits();
        let since = control.get(Word::UnsyncedSince);
        let has_unsynced = since != 0 && control.get(Word::Tail) > control.get(Word::Synced);
        let unsynced_ms = if has_unsynced { engine.clock().now().saturating_sub(since).max(1) } else { 0 };
        let (error_time, background_error) = control.last_error().unzip();
        Self {
            hits,
            misses,
            evictions: control.get(Word::Evictions),
            conflicts: control.get(Word::Conflicts),
            backpressure: Duration::from_nanos(control.get(Word::BackpressureNanos)),
            unsynced_age: Duration::from_millis(unsynced_ms),
            background_error,
            background_error_at: error_time.map(|millis| SystemTime::UNIX_EPOCH + Duration::from_millis(millis)),
        }
    }
}

/// One file of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SegmentStats {
    /// Its name within the store's folder.
    pub file: String,
    /// Bytes of records in it.
    pub bytes: u64,
    /// Bytes of the live records in it.
    pub live_bytes: u64,
}

impl Stats {
    pub(crate) fn gather(maintenance: &Maintenance) -> Result<Self> {
        let engine = maintenance.engine();
        engine.refresh(false)?;
        engine.load_index(|| engine.check_open())?;
        let folder = &engine.context().folder;
        let mut disk_bytes = 0;
        for name in folder.list()?.iter().filter(|name| Role::of(name) != Role::Foreign) {
            disk_bytes += folder.file_len(name)?.unwrap_or(0);
        }
        let compression_ratio = compression_ratio(engine)?;
        let change_bytes = KeptChanges::read_or_empty(folder, engine.context().store_id)?.bytes();
        let guard = engine.pin();
        let state = engine.current_state();
        let view = engine.view(&guard)?;
        let usage = &state.usage;
        let snapshots = state.snapshots.to_vec();
        let live_bytes = usage.live_bytes() + state.blob_bytes;
        let segments = view.segments.all().iter().map(|segment| SegmentStats {
            file: segment.id.segment_name(),
            bytes: usage.of(segment).values + usage.of(segment).tombstones,
            live_bytes: usage.live_in(segment),
        });
        let dictionaries = &view.files.dictionaries;
        let [misses, hits] = engine.cache().misses_and_hits();
        let mut stats = Self {
            hits,
            misses,
            evictions: maintenance.evictions(),
            keys: view.catalog.all().map(|keyspace| keyspace.index.len()).sum(),
            live_bytes,
            dead_bytes: usage.garbage_bytes(),
            disk_bytes,
            index_bytes: view.catalog.all().map(|keyspace| keyspace.index.memory_bytes(&guard)).sum(),
            compression_bytes: if dictionaries.is_compression_enabled(&guard) {
                dictionaries.memory_bytes()
            } else {
                0
            },
            blobs: state.blobs.len() as u64,
            blob_bytes: state.blob_bytes,
            snapshots: snapshots.len() as u64,
            snapshot_bytes: 0,
            change_bytes,
            compactions: maintenance.compactions(),
            write_amplification: engine.counters().map_or(0.0, |counters| counters.amplification()),
            space_amplification: if live_bytes == 0 { 0.0 } else { disk_bytes as f64 / live_bytes as f64 },
            compression_ratio,
            background_error: maintenance.last_error().as_ref().map(ToString::to_string),
            segments: segments.collect(),
            totals: Totals::gather(engine),
        };
        let retired = state.backlog.iter().flat_map(|backlog| &backlog.retired);
        stats.snapshot_bytes = retired.filter(|file| file.is_needed_by(&snapshots)).map(|file| file.bytes).sum();
        let history = state.history.clone();
        drop(state);
        let orders =
            view.catalog.all().filter_map(|keyspace| Some(keyspace.order.try_versions()?.as_ref()?.current.clone()));
        stats.index_bytes += orders.map(|keys| keys.memory_bytes()).sum::<u64>();
        stats.snapshot_bytes += maintenance.held_bytes(&snapshots)
            + history.bytes_seen_by(&snapshots, |born| view.segments.covering(born).is_some());
        Ok(stats)
    }
}

fn compression_ratio(engine: &Engine) -> Result<f64> {
    let state = engine.current_state();
    let view = state.view.clone();
    if !view.files.dictionaries.is_compression_enabled(&engine.pin()) {
        return Ok(1.0);
    }
    let live_bytes = state.usage.live_bytes();
    let blob_positions: Vec<_> = state.blobs.keys().copied().collect();
    drop(state);
    let keys: u64 = view.catalog.all().map(|keyspace| keyspace.index.len()).sum();
    // Three sums: uncompressed value bytes, stored value bytes, and record bytes.
    let mut totals = [0.0; 3];
    for keyspace in view.catalog.all() {
        let wanted = (SAMPLED_RECORDS * keyspace.index.len()).div_ceil(keys.max(1));
        let mut seen = Vec::new();
        engine.sample(&view, keyspace, 0, |_, record| {
            let stored = if record.header().kind == Kind::PUT { record.value() } else { &[] };
            let compressed = Compressed::parse(stored).filter(|_| record.header().compressed);
            seen.push([compressed.map_or(stored.len(), |value| value.len as usize), stored.len(), record.bytes.len()]);
            Ok((seen.len() as u64) < wanted)
        })?;
        let weight = keyspace.index.len() as f64 / seen.len() as f64;
        for lens in &seen {
            for (total, &len) in totals.iter_mut().zip(lens) {
                *total += len as f64 * weight;
            }
        }
    }
    let scale = if keys > SAMPLED_RECORDS { live_bytes as f64 / totals[2].max(1.0) } else { 1.0 };
    let (mut len, mut stored) = (totals[0] * scale, totals[1] * scale);
    let step = blob_positions.len().div_ceil(SAMPLED_RECORDS as usize).max(1);
    for &position in blob_positions.iter().step_by(step) {
        let record = view.segments.covering(position).and_then(|segment| segment.record(position).ok());
        if let Some(value) = record.and_then(|record| LargeValue::decode(record.value())) {
            len += value.len as f64 * step as f64;
            stored += value.blob.len as f64 * step as f64;
        }
    }
    Ok(if stored > 0.0 { len / stored } else { 1.0 })
}
