//! `keys`.

use std::time::SystemTime;

use super::failure::{Outcome, Result};
use super::notation::Notation;
use super::output::{self, Output};
use super::readable;
use super::selection::Selection;
use super::store::{self, Store};
use crate::api::{Metadata, Reader, Scan};

/// List keys, in order
///
/// Backslashes, control characters and bytes that are not UTF-8 are escaped, so each key is one line.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv keys shop --prefix cart: --long
  hashkv keys shop --start 2026-01 --end 2026-02
  hashkv keys shop --unsorted --limit 10
  hashkv keys shop --null | xargs -0 -n 1 hashkv get shop --")]
pub struct Keys {
    #[command(flatten)]
    store: Store,
    /// The namespace to list, if not the default one
    #[arg(short, long, value_name = "NAME", default_value = "", hide_default_value = true)]
    namespace: String,
    #[command(flatten)]
    selection: Selection,
    /// How the keys, the prefix, the start and the end are written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    key_format: Notation,
    /// Put the value's size in bytes and the time to live before each key
    #[arg(short, long)]
    long: bool,
    /// End each key with a NUL, and escape nothing unless on a terminal
    #[arg(short = '0', long)]
    null: bool,
    /// List in any order, which starts at once and takes bounded memory
    #[arg(short, long)]
    unsorted: bool,
}

impl Keys {
    pub fn run(self) -> Result<Outcome> {
        let range = self.selection.range(self.key_format)?;
        let db = self.store.read()?;
        let Some(db) = store::existing_namespace(&db, &self.namespace)? else { return Ok(Outcome::Done) };
        if self.namespace.is_empty() && db.count()? == 0 && !db.namespaces()?.is_empty() {
            output::print_stderr("the default namespace is empty; hashkv stats lists the others, for --namespace");
        }
        let mut cursor = db.scan(if self.unsorted { Scan::all() } else { range.sorted_scan() }.keys_only())?;

        let mut output = Output::new();
        let exact = self.null && !output.is_terminal;
        let mut line = Vec::new();
        let mut remaining = self.selection.limit.unwrap_or(u64::MAX);
        while remaining > 0
            && let Some(entry) = cursor.next_entry()?
        {
            if !range.contains(entry.key) {
                continue;
            }
            remaining -= 1;
            line.clear();
            if self.long {
                line.extend(describe(entry.metadata).into_bytes());
            }
            match self.key_format {
                Notation::Text if !exact => line.extend(readable::name(entry.key).into_bytes()),
                notation => notation.encode(entry.key, &mut line),
            }
            line.push(if exact { b'\0' } else { b'\n' });
            output.write(&line)?;
        }
        output.finish()?;
        Ok(Outcome::Done)
    }
}

fn describe(metadata: Metadata) -> String {
    let ttl = metadata.expires_at.map_or("-".to_owned(), |deadline| {
        readable::duration(deadline.duration_since(SystemTime::now()).unwrap_or_default())
    });
    format!("{:>10} {ttl:>7}  ", metadata.size)
}
