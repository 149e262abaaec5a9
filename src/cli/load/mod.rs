//! `load`: validates the whole input, and only then changes or creates the store.
//!
//! `text` decompresses and decodes the input. `json`, `table`, `mdb` or `ldb` parses it into rows, and `row_sink`
//! validates them. `pending_rows` holds them until the input ends, either in a temporary file (`spool`) or in a new
//! hidden store (`staging`). `copier` writes rows to a store.

mod background_writer;
mod columns;
mod copier;
mod format;
mod gzip;
mod interrupt;
mod json;
mod ldb;
mod mdb;
mod pending_rows;
mod repeats;
mod row;
mod row_sink;
mod signature;
mod spool;
mod staging;
mod table;
mod text;
mod unpack;

use std::path::PathBuf;

use encoding_rs::Encoding;

use self::columns::Columns;
use self::format::Format;
use self::interrupt::InterruptMessage;
use self::json::{FormatHint, JsonOptions};
use self::mdb::MdbOptions;
use self::pending_rows::{Loaded, PendingRows};
use self::row_sink::{RowOptions, RowSink};
use self::table::TableOptions;
use self::text::Text;
use crate::cli::consent::Prompts;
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
  ldb --db=rocks scan --hex > rocks.txt && hashkv load shop rocks.txt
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
    row_options: RowOptions,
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
    #[command(flatten)]
    prompts: Prompts,
}

impl Load {
    pub fn run(mut self) -> Result<Outcome> {
        self.store.unmapped_by_default();
        if self.table.no_header {
            self.columns = self.columns.numbered()?;
        }
        if self.columns.value().is_none() && self.row_options.value_format != Notation::Text {
            return fatal("the value is the whole row, which --value-format cannot decode; choose one with --value");
        }
        // The size of a file says little about the space that its rows will take.
        self.prompts.before_eviction(&self.store, None)?;
        let interrupt_message = InterruptMessage::install();
        let input = Input::open(&self.file)?;
        store::check_limits(self.row_options.namespace.as_deref().unwrap_or(""), b"", None)?;
        let pending = PendingRows::open(&self.store, self.row_options.ttl)?;
        let mut sink = RowSink::new(&self.row_options, &self.file, pending, input.meter.clone());
        let (pending, skipped) = self.check(input, &mut sink).and_then(|()| sink.finish()).map_err(|failure| {
            failure.map(|problem| format!("{}: {problem} (nothing was loaded)", input::name(&self.file)))
        })?;
        let Loaded { rows, expired, repeats, keys } =
            pending.commit(&self.store, self.row_options.ttl, &interrupt_message)?;
        drop(interrupt_message);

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
            output::print_stderr(format_args!("{repeats} repeated an earlier key; the last value was kept"));
        }
        Ok(Outcome::Done)
    }

    fn check(&self, input: Input, sink: &mut RowSink) -> Result<()> {
        let mut text = Text::new(input, self.encoding)?;
        let start = text.look_ahead()?.trim_ascii_start();
        let named = Format::of_name(&self.file);
        let is_plain_ldb = ldb::is_plain_dump(start);
        let format = self.format.unwrap_or_else(|| match (Format::of_content(start), named) {
            // Without a header, only the file's extension shows that tabs separate the cells and commas are data.
            (_, Some(Format::Tsv)) if self.table.no_header => Format::Tsv,
            _ if self.table.no_header => Format::Csv,
            (Some(format), _) | (None, Some(format @ (Format::Json | Format::Jsonl))) => format,
            _ if self.json.are_given() => Format::Json,
            _ => Format::Csv,
        });
        self.check_flags(format)?;
        match format {
            Format::Json | Format::Jsonl => {
                let hint = match (self.format, named) {
                    (Some(Format::Json), _) => FormatHint::FreeLayout,
                    (Some(_), _) | (_, Some(Format::Jsonl)) => FormatHint::Rows,
                    _ => FormatHint::None,
                };
                json::read(&mut text, &self.columns, &self.json, hint, sink)
            }
            Format::Csv => {
                table::read(&mut text, &self.columns, self.table, sink).map_err(|failure| match is_plain_ldb {
                    true => failure.map(|problem| format!("{problem}; if this is from RocksDB, {}", ldb::ADVICE)),
                    false => failure,
                })
            }
            Format::Tsv => {
                let separator = self.table.separator.or(Some(b'\t'));
                table::read(&mut text, &self.columns, TableOptions { separator, ..self.table }, sink)
            }
            Format::Mdb => mdb::read(&mut text, self.mdb, sink),
            Format::Ldb => ldb::read(&mut text, sink),
        }
    }

    fn check_flags(&self, format: Format) -> Result<()> {
        let has_notation = [self.row_options.key_format, self.row_options.value_format] != [Notation::Text; 2];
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
