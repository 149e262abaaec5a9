//! Statistics in Prometheus's text format.

use std::fmt::Display;
use std::path::Path;
use std::time::SystemTime;

use crate::api::Stats;
use crate::replication::Status;

/// The metrics of one store or replica. Each sample has its path as a label, so that several can be scraped together.
struct Metrics {
    subject: String,
    lines: Vec<String>,
}

impl Metrics {
    fn new(subject: String) -> Self {
        Self { subject, lines: Vec::new() }
    }

    /// Starts a metric. A name that ends in `_total` is a counter, and any other is a gauge.
    fn describe(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.lines.push(format!("# HELP hashkv_{name} {help}\n# TYPE hashkv_{name} {kind}"));
    }

    fn add(&mut self, name: &str, help: &str, value: impl Display) {
        self.describe(name, help);
        self.lines.push(format!("hashkv_{name}{{{}}} {value}", self.subject));
    }

    fn add_labelled_sample(&mut self, name: &str, label: String, value: impl Display) {
        self.lines.push(format!("hashkv_{name}{{{},{label}}} {value}", self.subject));
    }
}

fn label(name: &str, value: &str) -> String {
    let escaped = value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    format!("{name}=\"{escaped}\"")
}

pub fn of_stats(store: &Path, stats: &Stats, namespaces: &[(String, u64)]) -> String {
    let totals = &stats.totals;
    let mut metrics = Metrics::new(label("store", &store.to_string_lossy()));
    metrics.add("keys", "Keys in all namespaces.", stats.keys);
    metrics.add("live_bytes", "Bytes of current records and blobs.", stats.live_bytes);
    metrics.add("dead_bytes", "Bytes of garbage that compaction can remove.", stats.dead_bytes);
    metrics.add("disk_bytes", "The size of the store's files.", stats.disk_bytes);
    metrics.add("index_bytes", "The memory that the index takes in one process.", stats.index_bytes);
    metrics.add("blobs", "Values that have a file of their own.", stats.blobs);
    metrics.add("blob_bytes", "The size of those files.", stats.blob_bytes);
    metrics.add("change_bytes", "Bytes of obsolete files that keep_changes holds on to.", stats.change_bytes);
    metrics.add("segments", "Files of the log.", stats.segments.len());
    metrics.add("compression_ratio", "The size of the values over their stored size.", stats.compression_ratio);
    metrics.add("hits_total", "Reads that found a value, in a store with max_size.", totals.hits);
    metrics.add("misses_total", "Reads that found no value, in a store with max_size.", totals.misses);
    metrics.add("evictions_total", "Keys removed to stay within max_size.", totals.evictions);
    metrics.add("conflicts_total", "Transactions that failed with a conflict.", totals.conflicts);
    let waited = totals.backpressure.as_secs_f64();
    metrics.add("backpressure_seconds_total", "Time that writers have waited for maintenance.", waited);
    metrics.add("unsynced_age_seconds", "The age of the oldest unsynced commit.", totals.unsynced_age.as_secs_f64());

    let error_time = totals.background_error_at.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
    let error_time = error_time.unwrap_or_default().as_secs_f64();
    metrics.add("background_error_timestamp_seconds", "When background work last failed, or 0.", error_time);
    if let Some(error) = &totals.background_error {
        metrics.describe("background_error_info", "The last failure of background work.");
        metrics.add_labelled_sample("background_error_info", label("message", error), 1);
    }
    metrics.describe("namespace_keys", "Keys in one namespace.");
    for (name, keys) in namespaces {
        metrics.add_labelled_sample("namespace_keys", label("namespace", name), keys);
    }
    metrics.lines.join("\n")
}

pub fn of_replica(target: &str, status: &Status) -> String {
    let mut metrics = Metrics::new(label("target", target));
    let seconds = |time: u64| time as f64 / 1e3;
    metrics.add("replica_earliest_timestamp_seconds", "The earliest restorable moment.", seconds(status.earliest_time));
    metrics.add(
        "replica_latest_timestamp_seconds",
        "When the replica's last commit was made.",
        seconds(status.latest_time),
    );
    metrics.add("replica_bytes", "The size of the latest state.", status.bytes);
    if let Some(lag) = status.lag {
        metrics.add(
            "replica_lag_seconds",
            "How far the replica is behind the store, or the standby behind it.",
            lag.as_secs_f64(),
        );
    }
    metrics.lines.join("\n")
}
