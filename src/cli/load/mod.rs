//! `load`: checks the whole input, and only then changes or creates the store.
//!
//! `text` unpacks and decodes the input. `json`, `table`, `mdb` or `ldb` makes rows of it, which `intake` checks.
//! They wait in the `waiting_room`, which is the `spool`, or for a new store a `staging` one. `copier` writes them.

mod columns;
mod copier;
mod format;
mod intake;
mod interrupt;
mod json;
mod ldb;
mod mdb;
mod relay;
mod repeats;
mod row;
mod signature;
mod spool;
mod staging;
mod table;
mod text;
mod unpack;
mod waiting_room;

use std::path::PathBuf;

use encoding_rs::Encoding;

use self::columns::Columns;
use self::format::Format;
use self::intake::{Intake, IntakeOptions};
use self::interrupt::LastWords;
use self::json::{JsonOptions, Promise};
use self::mdb::MdbOptions;
use self::table::TableOptions;
use self::text::Text;
use self::waiting_room::{Loaded, WaitingRoom};
use crate::cli::failure::{Outcome, Result, fatal};
use crate::cli::input::{self, Input};
use crate::cli::notation::Notation;
use crate::cli::output;
use crate::cli::readable::count;
use crate::cli::store::{self, Store};

/// Read JSON, CSV, TSV, or a dump of LMDB or RocksDB into a store, creating it if need be
///
/// The whole input is checked first, so a bad row leaves the store as it was. Text is stored as it
/// is written: 007 stays 007. A row replaces the value that its key had. gzip and zstd are unpacked.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv load shop shop.jsonl                          # a dump, or columns named key and value
  hashkv load shop products.csv --key sku              # each whole row, as JSON
  hashkv load shop products.csv --key sku --value price --namespace prices
  hashkv load shop old.csv --key sku --encoding windows-1252
  hashkv load shop pairs.tsv.gz --no-header --ttl 7d
  hashkv load shop export.json --rows data --key user.id
  ldb --db=rocks dump --hex | hashkv load shop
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
    json: JsonOptions,
    #[command(flatten)]
    mdb: MdbOptions,
}

impl Load {
    pub fn run(mut self) -> Result<Outcome> {
        self.store.unmapped_by_default();
        if self.table.no_header {
            self.columns = self.columns.numbered()?;
        }
        if self.columns.value().is_none() && self.intake.value_format != Notation::Text {
            return fatal("the value is the whole row, which --value-format cannot decode; choose one with --value");
        }
        let last_words = LastWords::prepare();
        let input = Input::open(&self.file)?;
        store::check_limits(self.intake.namespace.as_deref().unwrap_or(""), b"", None)?;
        let room = WaitingRoom::open(&self.store, self.intake.ttl)?;
        let mut intake = Intake::new(&self.intake, &self.file, room, input.meter.clone());
        let (room, skipped) = self.check(input, &mut intake).and_then(|()| intake.finish()).map_err(|failure| {
            failure.map(|problem| format!("{}: {problem} (nothing was loaded)", input::name(&self.file)))
        })?;
        let Loaded { rows, expired, repeats, keys } = room.deliver(&self.store, self.intake.ttl, &last_words)?;
        drop(last_words);

        let mut summary = vec![format!("loaded {}", count(rows, "row"))];
        if skipped > 0 {
            summary.push(format!("skipped {}", count(skipped, "bad row")));
        }
        if expired > 0 {
            summary.push(format!("left out {} that had expired", count(expired, "row")));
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
        let named = Format::of_name(&self.file);
        let is_plain_ldb = ldb::is_plain_dump(start);
        let format = self.format.unwrap_or_else(|| match (Format::of_content(start), named) {
            // Without a header, only the name can tell a tab between cells from a comma in them.
            (_, Some(Format::Tsv)) if self.table.no_header => Format::Tsv,
            _ if self.table.no_header => Format::Csv,
            (Some(format), _) | (None, Some(format @ (Format::Json | Format::Jsonl))) => format,
            _ if self.json.are_given() => Format::Json,
            _ => Format::Csv,
        });
        self.check_flags(format)?;
        match format {
            Format::Json | Format::Jsonl => {
                let promise = match (self.format, named) {
                    (Some(Format::Json), _) => Promise::FreeLayout,
                    (Some(_), _) | (_, Some(Format::Jsonl)) => Promise::Rows,
                    _ => Promise::None,
                };
                json::read(&mut text, &self.columns, &self.json, promise, intake)
            }
            Format::Csv => {
                table::read(&mut text, &self.columns, self.table, intake).map_err(|failure| match is_plain_ldb {
                    true => failure.map(|problem| format!("{problem}; if this is from RocksDB, {}", ldb::ADVICE)),
                    false => failure,
                })
            }
            Format::Tsv => {
                let separator = self.table.separator.or(Some(b'\t'));
                table::read(&mut text, &self.columns, TableOptions { separator, ..self.table }, intake)
            }
            Format::Mdb => mdb::read(&mut text, self.mdb, intake),
            Format::Ldb => ldb::read(&mut text, intake),
        }
    }

    fn check_flags(&self, format: Format) -> Result<()> {
        let has_notation = [self.intake.key_format, self.intake.value_format] != [Notation::Text; 2];
        match format {
            Format::Mdb | Format::Ldb if self.columns.are_chosen() || has_notation => {
                fatal("the text of mdb_dump and ldb has no columns; leave out --key and --value, and their formats")
            }
            Format::Json | Format::Jsonl if self.table.no_header => fatal("--no-header is for tables, not JSON"),
            Format::Json | Format::Jsonl => Ok(()),
            _ if self.json.are_given() => fatal("--map and --rows are for JSON"),
            _ => Ok(()),
        }
    }
}
