//! `watch`: the change feed as JSON Lines.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use super::dump::contents::Value;
use super::dump::jsonl::{key_field, text_field, value_fields};
use super::failure::{Outcome, Result};
use super::interchange::NAMESPACE;
use super::notation::Notation;
use super::output::Output;
use super::store::Store;
use crate::api::{ChangeFilter, ChangeKind, Commit};
use crate::base::units::parse_duration;
use crate::log::Bookmark;

/// Print each commit as one line of JSON, and wait for more
///
/// A line has a bookmark and a list of changes. A change has a kind (put, delete, clear or drop), a
/// namespace, and the fields of a dump. To continue later, pass the last line's bookmark to --after.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv watch shop
  hashkv watch shop --namespace orders --prefix 2026- | jq -c '.changes[]'
  hashkv watch shop --after \"$(tail -n 1 seen.jsonl | jq -r .bookmark)\" --timeout 0")]
pub struct Watch {
    #[command(flatten)]
    store: Store,
    /// Start after this bookmark, and not after the last commit
    #[arg(long, value_name = "BOOKMARK")]
    after: Option<Bookmark>,
    /// Only this namespace; "" is the default one
    #[arg(short, long, value_name = "NAME")]
    namespace: Option<String>,
    /// Only the keys that start with this
    #[arg(short, long, allow_negative_numbers = true)]
    prefix: Option<OsString>,
    /// How the prefix is written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    key_format: Notation,
    /// Print commits before they are synced, though a power cut may take them back
    #[arg(long)]
    unsynced: bool,
    /// Stop after this long without a commit, such as 0 or 10s
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    timeout: Option<Duration>,
}

impl Watch {
    pub fn run(self) -> Result<Outcome> {
        let filter = self.filter()?;
        let db = self.store.read()?;
        let mut feed = db.changes(self.after.map_or_else(|| db.bookmark(), Ok)?, filter)?;
        let mut output = Output::new();
        let mut line = Vec::new();
        loop {
            if !feed.wait(Some(Duration::ZERO))? {
                output.flush()?;
            }
            let Some(commit) = feed.next_commit(self.timeout)? else { return output.finish().map(|()| Outcome::Done) };
            write_commit(&commit, &mut line, &mut output)?;
        }
    }

    fn filter(&self) -> Result<ChangeFilter> {
        let mut filter = ChangeFilter::default();
        if let Some(name) = &self.namespace {
            filter = filter.namespace(name);
        }
        if let Some(prefix) = &self.prefix {
            filter = filter.prefix(&self.key_format.decoded(prefix.as_bytes(), "the prefix")?);
        }
        Ok(if self.unsynced { filter.unsynced() } else { filter })
    }
}

fn write_commit(commit: &Commit<'_>, line: &mut Vec<u8>, output: &mut Output) -> Result<()> {
    line.clear();
    line.push(b'{');
    text_field("bookmark", &commit.bookmark.to_string(), line);
    line.extend_from_slice(br#","changes":["#);
    for (index, change) in commit.changes().enumerate() {
        line.extend_from_slice(if index == 0 { b"{" } else { b",{" });
        text_field("kind", &change.kind.to_string(), line);
        text_field(NAMESPACE, change.namespace, line);
        if matches!(change.kind, ChangeKind::Put | ChangeKind::Delete) {
            key_field(change.key, line, output)?;
        }
        if change.kind == ChangeKind::Put {
            let value = match change.value {
                Some(bytes) => Value::Short(bytes.to_vec()),
                None => Value::Long(Box::new(change.open_value()?)),
            };
            value_fields(value, change.expires_at, line, output)?;
        }
        line.push(b'}');
    }
    line.extend_from_slice(b"]}\n");
    output.write(line)
}
