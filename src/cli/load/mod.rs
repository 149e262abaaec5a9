//! `load`: checks the whole input into a spool, and only then writes to the store.
//!
//! `text` decodes the input. `jsonl`, `table` or `mdb` makes rows of it, which `intake` checks and
//! puts in the `spool`.

mod columns;
mod intake;
mod interrupt;
mod jsonl;
mod mdb;
mod repeats;
mod row;
mod signature;
mod spool;
mod table;
mod text;

use std::path::PathBuf;

use encoding_rs::Encoding;

use self::columns::Columns;
use self::intake::{Checked, Intake, IntakeOptions};
use self::interrupt::LastWords;
use self::mdb::MdbOptions;
use self::table::TableOptions;
use self::text::Text;
use crate::cli::failure::{Outcome, Result, fatal};
use crate::cli::input::{self, Input};
use crate::cli::interchange::Format;
use crate::cli::output;
use crate::cli::readable::count;
use crate::cli::store::Store;

/// Read JSON Lines, CSV, TSV or mdb_dump text into a store, creating it if need be
///
/// The whole input is checked first, so a bad row leaves the store as it was. Text is stored as it
/// is written: 007 stays 007. A row replaces the value that its key had.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv load shop shop.jsonl                          # a dump, or columns named key and value
  hashkv load shop products.csv --key sku              # each whole row, as JSON
  hashkv load shop products.csv --key sku --value price --namespace prices
  hashkv load shop old.csv --key sku --encoding windows-1252
  mdb_dump lmdb | hashkv load shop")]
pub struct Load {
    #[command(flatten)]
    store: Store,
    /// The file to read, or - for standard input
    #[arg(default_value = "-")]
    file: PathBuf,
    #[command(flatten)]
    columns: Columns,
    #[command(flatten)]
    intake: IntakeOptions,
    /// The format, where the file's name and first line do not show it
    #[arg(short, long, ignore_case = true)]
    format: Option<Format>,
    /// The encoding of a file that is neither UTF-8 nor UTF-16, such as windows-1252 or shift_jis
    #[arg(short, long, value_name = "NAME", value_parser = text::parse_encoding)]
    encoding: Option<&'static Encoding>,
    #[command(flatten)]
    table: TableOptions,
    #[command(flatten)]
    mdb: MdbOptions,
}

impl Load {
    pub fn run(mut self) -> Result<Outcome> {
        self.store.unmapped_by_default();
        let last_words = LastWords::prepare();
        let input = Input::open(&self.file)?;
        // A locked store is better found now than after reading a long input.
        let existing = self.store.change_if_present()?;
        let mut intake = Intake::new(&self.intake, &self.file, &self.store.dir, input.meter.clone())?;
        let Checked { spool, skipped, repeats } =
            self.check(input, &mut intake).and_then(|()| intake.finish()).map_err(|failure| {
                failure.map(|problem| format!("{}: {problem} (nothing was loaded)", input::name(&self.file)))
            })?;

        let db = existing.map_or_else(|| self.store.create(), Ok)?;
        let written = spool.write_to(&db, &last_words)?;
        let keys = db.stats()?.keys;
        db.close()?;
        drop(last_words);

        let mut summary = vec![format!("loaded {}", count(written.rows, "row"))];
        if skipped > 0 {
            summary.push(format!("skipped {}", count(skipped, "bad row")));
        }
        if written.expired > 0 {
            summary.push(format!("left out {} that had expired", count(written.expired, "row")));
        }
        output::print(format_args!("{}; the store holds {}", summary.join(", "), count(keys, "key")))?;
        if repeats > 0 {
            let repeats = count(repeats, "row");
            output::tell(format_args!("{repeats} repeated an earlier key; the last value was kept"));
        }
        Ok(Outcome::Done)
    }

    fn check(&self, input: Input, intake: &mut Intake) -> Result<()> {
        let mut text = Text::new(input, self.encoding)?;
        let start = text.look_ahead()?.trim_ascii_start();
        match self.format.unwrap_or_else(|| self.detect_format(start)) {
            Format::Jsonl => jsonl::read(&mut text, &self.columns, intake),
            Format::Csv => table::read(&mut text, &self.columns, self.table, intake),
            Format::Tsv => {
                let separator = self.table.separator.or(Some(b'\t'));
                table::read(&mut text, &self.columns, TableOptions { separator, ..self.table }, intake)
            }
            Format::Mdb if self.columns.are_chosen() => {
                fatal("mdb_dump text has no columns; leave out --key and --value")
            }
            Format::Mdb => mdb::read(&mut text, self.mdb, intake),
        }
    }

    /// The content counts for more than the name: `dump > shop.csv` holds JSON Lines.
    fn detect_format(&self, start: &[u8]) -> Format {
        let is_object =
            |text: &[u8]| text.strip_prefix(b"{").is_some_and(|rest| rest.trim_ascii_start().starts_with(b"\""));
        let is_array = start.strip_prefix(b"[").is_some_and(|rest| is_object(rest.trim_ascii_start()));
        let extension = self.file.extension().unwrap_or_default().to_ascii_lowercase();
        if start.starts_with(b"VERSION=") {
            Format::Mdb
        } else if is_object(start) || is_array || ["jsonl", "ndjson", "json"].iter().any(|name| extension == *name) {
            Format::Jsonl
        } else {
            Format::Csv
        }
    }
}
