//! `dump`: writes a snapshot of a store as text.

pub mod contents;
pub mod jsonl;
mod mdb;
mod table;

use self::contents::Contents;
use crate::cli::failure::{Outcome, Result, fatal};
use crate::cli::notation::Notation;
use crate::cli::output::Output;
use crate::cli::selection::Selection;
use crate::cli::store::{self, Store};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Jsonl,
    Csv,
    Tsv,
    Mdb,
}

/// Write a store to standard output as JSON Lines, CSV, TSV or mdb_dump text
///
/// The dump shows one moment of the store, even while it is being written. Loading a JSON Lines,
/// CSV or TSV dump gives the same keys, values, namespaces and deadlines. LMDB has no deadlines.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  hashkv dump shop > shop.jsonl
  hashkv dump shop --namespace prices --format csv --sorted > prices.csv
  hashkv dump shop --prefix cart: --limit 100
  mkdir lmdb && hashkv dump shop --format mdb | mdb_load lmdb")]
pub struct Dump {
    #[command(flatten)]
    store: Store,
    /// The format to write
    #[arg(short, long, default_value = "jsonl", ignore_case = true)]
    format: Format,
    /// Dump only this namespace, and leave out its name; '' is the default namespace
    #[arg(short, long, value_name = "NAME")]
    namespace: Option<String>,
    #[command(flatten)]
    selection: Selection,
    /// How the prefix, the start and the end are written
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    key_format: Notation,
    /// Sort by key, which holds the keys in memory; --prefix, --start, --end and --limit imply it
    #[arg(short, long)]
    sorted: bool,
    /// Write CSV and TSV cells exactly, even those that a spreadsheet would run as formulas
    #[arg(long)]
    raw: bool,
}

impl Dump {
    pub fn run(mut self) -> Result<Outcome> {
        self.store.unmapped_by_default();
        let db = self.store.read()?;
        if let Some(name) = &self.namespace
            && store::existing_namespace(&db, name)?.is_none()
        {
            return fatal("nothing was dumped");
        }
        let mut contents = Contents::new(&db, self.namespace.as_deref(), self.sorted)?;
        if !self.selection.is_everything() {
            contents.narrow(&self.selection.range(self.key_format)?, self.selection.limit)?;
        }
        let mut output = Output::new();
        match self.format {
            Format::Jsonl => jsonl::write(&contents, &mut output)?,
            Format::Csv => table::write(&contents, b',', self.raw, &mut output)?,
            Format::Tsv => table::write(&contents, b'\t', self.raw, &mut output)?,
            Format::Mdb => mdb::write(&contents, &mut output)?,
        }
        output.finish()?;
        Ok(Outcome::Done)
    }
}
