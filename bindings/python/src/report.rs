//! The engine's reports as the dataclasses of `hashkv._reports`.

use std::time::{SystemTime, UNIX_EPOCH};

use hashkv::{BackupReport, Damage, Metadata, RepairReport, Stats, Totals, VerifyReport};
use pyo3::prelude::*;
use pyo3::types::{PyDict, PyTuple};

use crate::package;

type Object<'py> = PyResult<Bound<'py, PyAny>>;

/// Builds a dataclass. The fields before `;` are copied from `$source` by name, and those after it are given as
/// `name = value`.
macro_rules! dataclass {
    ($py:ident, $class:ident, $source:ident: $($field:ident),* $(; $($name:ident = $value:expr),*)?) => {{
        let fields = PyDict::new($py);
        $(fields.set_item(stringify!($field), &$source.$field)?;)*
        $($(fields.set_item(stringify!($name), $value)?;)*)?
        package::get($py, stringify!($class))?.call((), Some(&fields))
    }};
}

pub fn metadata(py: Python<'_>, metadata: Metadata) -> Object<'_> {
    dataclass!(py, Metadata, metadata: size;
        written_at = timestamp(metadata.written_at),
        expires_at = metadata.expires_at.map(timestamp))
}

pub fn stats(py: Python<'_>, stats: Stats) -> Object<'_> {
    let segments =
        tuple(py, &stats.segments, |segment| dataclass!(py, SegmentStats, segment: file, bytes, live_bytes))?;
    dataclass!(py, Stats, stats:
        keys, live_bytes, dead_bytes, disk_bytes, index_bytes, blobs, blob_bytes, snapshots,
        snapshot_bytes, compactions, write_amplification, space_amplification, background_error,
        hits, misses, evictions, compression_ratio, compression_bytes, change_bytes;
        segments = segments, totals = totals(py, &stats.totals)?)
}

fn totals<'py>(py: Python<'py>, totals: &Totals) -> Object<'py> {
    dataclass!(py, Totals, totals: hits, misses, evictions, conflicts, background_error;
        backpressure = totals.backpressure.as_secs_f64(),
        unsynced_age = totals.unsynced_age.as_secs_f64(),
        background_error_at = totals.background_error_at.map(timestamp))
}

pub fn backup(py: Python<'_>, report: BackupReport) -> Object<'_> {
    dataclass!(py, BackupReport, report: copied_bytes, linked_bytes, kept_bytes)
}

pub fn verify(py: Python<'_>, report: VerifyReport) -> Object<'_> {
    let torn_tail = report.torn_tail.as_ref().map(|tail| damage_entry(py, tail)).transpose()?;
    dataclass!(py, VerifyReport, report: files, records, torn_bytes;
        damage = damage(py, &report.damage)?, torn_tail = torn_tail)
}

pub fn repair(py: Python<'_>, report: RepairReport) -> Object<'_> {
    let suspect_keys = tuple(py, &report.suspect_keys, |suspect| dataclass!(py, SuspectKey, suspect: namespace, key))?;
    dataclass!(py, RepairReport, report: keys, lost_bytes;
        damage = damage(py, &report.damage)?, suspect_keys = suspect_keys)
}

fn damage<'py>(py: Python<'py>, damage: &[Damage]) -> Object<'py> {
    tuple(py, damage, |damage| damage_entry(py, damage))
}

fn damage_entry<'py>(py: Python<'py>, damage: &Damage) -> Object<'py> {
    dataclass!(py, Damage, damage: file, offset, problem)
}

fn tuple<'py, T>(py: Python<'py>, items: &[T], convert: impl Fn(&T) -> Object<'py>) -> Object<'py> {
    let items = items.iter().map(convert).collect::<PyResult<Vec<_>>>()?;
    Ok(PyTuple::new(py, items)?.into_any())
}

pub fn timestamp(time: SystemTime) -> f64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64()
}
