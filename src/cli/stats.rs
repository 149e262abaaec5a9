//! `stats`: what a store holds, and how much of each segment is garbage.

use super::failure::{Outcome, Result};
use super::readable::{self, count, number, size};
use super::store::Store;
use super::{json, output, prometheus};
use crate::api::{Reader, SegmentStats, Totals};

const BAR_CELLS: usize = 30;
const SEGMENTS_SHOWN: usize = 24;

/// Show keys, sizes, and how much of each segment is garbage
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv stats shop
  hashkv stats shop --json | jq .dead_bytes
  hashkv stats shop --format prometheus > shop.prom")]
pub struct Stats {
    #[command(flatten)]
    store: Store,
    /// List every segment, not just those with most garbage
    #[arg(short, long)]
    all: bool,
    /// How to print the statistics
    #[arg(long, value_enum, default_value = "text", ignore_case = true)]
    format: Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    /// One object, with sizes in bytes
    Json,
    /// Prometheus's text format
    Prometheus,
}

impl Stats {
    pub fn run(self) -> Result<Outcome> {
        let db = self.store.read()?;
        let mut stats = db.stats()?;
        let mut namespaces = vec![(String::new(), db.count()?)];
        for name in db.namespaces()? {
            let keys = db.namespace(&name)?.count()?;
            namespaces.push((name, keys));
        }
        if self.format == Format::Prometheus {
            output::print(prometheus::of_stats(db.path(), &stats, &namespaces))?;
        } else if self.json || self.format == Format::Json {
            output::print(readable::json(&to_json(&stats, &namespaces)))?;
        } else {
            let mut sections = vec![summary(&stats)];
            if namespaces.len() > 1 {
                sections.push(namespace_table(&namespaces));
            }
            let shown = if self.all { usize::MAX } else { SEGMENTS_SHOWN };
            sections.push(segment_table(std::mem::take(&mut stats.segments), shown));
            output::print(sections.join("\n\n"))?;
        }
        Ok(Outcome::Done)
    }
}

/// Omits the counters of per-process activity, since this process has only just opened the store.
fn to_json(stats: &crate::api::Stats, namespaces: &[(String, u64)]) -> String {
    let namespaces =
        namespaces.iter().map(|(name, keys)| json::object([("name", json::string(name)), ("keys", keys.to_string())]));
    let segments = stats.segments.iter().map(|segment| {
        json::object([
            ("file", json::string(&segment.file)),
            ("bytes", segment.bytes.to_string()),
            ("live_bytes", segment.live_bytes.to_string()),
            ("dead_bytes", garbage(segment).to_string()),
        ])
    });
    json::object([
        ("keys", stats.keys.to_string()),
        ("live_bytes", stats.live_bytes.to_string()),
        ("dead_bytes", stats.dead_bytes.to_string()),
        ("disk_bytes", stats.disk_bytes.to_string()),
        ("index_bytes", stats.index_bytes.to_string()),
        ("blobs", stats.blobs.to_string()),
        ("blob_bytes", stats.blob_bytes.to_string()),
        ("change_bytes", stats.change_bytes.to_string()),
        ("space_amplification", json::float(stats.space_amplification)),
        ("compression_ratio", json::float(stats.compression_ratio)),
        ("compression_bytes", stats.compression_bytes.to_string()),
        ("totals", totals_to_json(&stats.totals)),
        ("namespaces", json::array(namespaces)),
        ("segments", json::array(segments)),
    ])
}

fn totals_to_json(totals: &Totals) -> String {
    json::object([
        ("hits", totals.hits.to_string()),
        ("misses", totals.misses.to_string()),
        ("evictions", totals.evictions.to_string()),
        ("conflicts", totals.conflicts.to_string()),
        ("backpressure_seconds", json::float(totals.backpressure.as_secs_f64())),
        ("unsynced_age_seconds", json::float(totals.unsynced_age.as_secs_f64())),
        ("background_error", totals.background_error.as_deref().map_or("null".into(), json::string)),
    ])
}

fn summary(stats: &crate::api::Stats) -> String {
    let garbage_share = share(stats.dead_bytes, stats.live_bytes + stats.dead_bytes);
    let rows = [
        ("keys", number(stats.keys)),
        ("live data", size(stats.live_bytes)),
        ("garbage", format!("{} ({:.0}%)", size(stats.dead_bytes), 100.0 * garbage_share)),
        ("blobs", format!("{} in {}", size(stats.blob_bytes), count(stats.blobs, "file"))),
        ("on disk", size(stats.disk_bytes)),
        ("index", format!("{} of memory", size(stats.index_bytes))),
    ];
    let ratio = stats.compression_ratio;
    let compression = (ratio > 1.0).then(|| ("compressed", format!("values are {ratio:.2} times smaller")));
    let changes =
        (stats.change_bytes > 0).then(|| ("changes", format!("{} kept for the feed", size(stats.change_bytes))));
    let rows = rows.into_iter().chain(compression).chain(changes).chain(activity(&stats.totals));
    rows.map(|(label, figure)| format!("{label:<11}{figure}")).collect::<Vec<_>>().join("\n")
}

/// A row for each of the totals that is not zero.
fn activity(totals: &Totals) -> Vec<(&'static str, String)> {
    let counters = [
        ("hits", totals.hits),
        ("misses", totals.misses),
        ("evictions", totals.evictions),
        ("conflicts", totals.conflicts),
    ];
    let mut rows: Vec<_> =
        counters.into_iter().filter(|&(_, total)| total > 0).map(|(label, total)| (label, number(total))).collect();
    if !totals.backpressure.is_zero() {
        rows.push(("waited", format!("{:.3} s in backpressure", totals.backpressure.as_secs_f64())));
    }
    if !totals.unsynced_age.is_zero() {
        rows.push(("unsynced", format!("for {:.3} s", totals.unsynced_age.as_secs_f64())));
    }
    if let Some(error) = &totals.background_error {
        rows.push(("last error", readable::prose(error.as_bytes())));
    }
    rows
}

fn namespace_table(namespaces: &[(String, u64)]) -> String {
    // The name comes last, so that wide characters cannot push a column out of line.
    let mut lines = vec![format!("{:>13}  namespace", "keys")];
    for (name, keys) in namespaces {
        let name = if name.is_empty() { "(default)".to_owned() } else { readable::name(name.as_bytes()) };
        lines.push(format!("{:>13}  {name}", number(*keys)));
    }
    lines.join("\n")
}

fn segment_table(mut segments: Vec<SegmentStats>, shown: usize) -> String {
    let hidden = segments.len().saturating_sub(shown);
    if hidden > 0 {
        segments.sort_by_key(|segment| std::cmp::Reverse(garbage(segment)));
        segments.truncate(shown);
    }
    let (full, empty) = if locale_is_utf8() { ("█", "░") } else { ("#", ".") };
    let width = segments.iter().map(|segment| segment.file.len()).fold("segment".len(), usize::max);
    let mut lines = vec![format!("{:<width$}  {:>11}  garbage", "segment", "size")];
    for segment in &segments {
        let share = share(garbage(segment), segment.bytes);
        let cells = (share * BAR_CELLS as f64).round() as usize;
        let bar = full.repeat(cells) + &empty.repeat(BAR_CELLS - cells);
        lines.push(format!("{:<width$}  {:>11}  {bar} {:>3.0}%", segment.file, size(segment.bytes), 100.0 * share));
    }
    if hidden > 0 {
        lines
            .push(format!("and {} with no more garbage than these; --all lists them", count(hidden as u64, "segment")));
    }
    lines.join("\n")
}

fn garbage(segment: &SegmentStats) -> u64 {
    segment.bytes.saturating_sub(segment.live_bytes)
}

fn share(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn locale_is_utf8() -> bool {
    let settings = ["LC_ALL", "LC_CTYPE", "LANG"].map(|name| std::env::var(name).unwrap_or_default());
    let locale = settings.iter().find(|setting| !setting.is_empty());
    locale.is_some_and(|locale| locale.to_ascii_lowercase().replace('-', "").contains("utf8"))
}
