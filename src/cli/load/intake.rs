//! Takes the rows of every format: checks them, spools the good ones, and reports the bad.

use std::borrow::Cow;
use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;

use super::Load;
use super::spool::{SPOOL_FAILED, Spool};
use crate::cli::failure::{Context, Failure, Result, bad_data, fatal};
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::readable::{quoted, size};
use crate::cli::{input, interchange, output, store};

/// The most of one row that is held in memory. A value that overflows does not count.
pub const MAX_ROW_BYTES: usize = 64 << 20;
/// A value goes to an `Overflow` once it is longer than this.
pub const OVERFLOW_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Row<'a> {
    /// Empty for the default one.
    pub namespace: Cow<'a, str>,
    /// `None` where the row only says that its namespace exists.
    pub key: Option<Cow<'a, [u8]>>,
    pub value: Value<'a>,
    pub expires_at_ms: Option<u64>,
}

pub enum Value<'a> {
    Short(Cow<'a, [u8]>),
    Long(Overflow, Notation),
}

impl Default for Value<'_> {
    fn default() -> Self {
        Self::Short(Cow::default())
    }
}

/// The text of a long value, kept on disk while the rest of its row is read.
pub struct Overflow {
    pub file: File,
    /// Where in the file the value starts.
    pub start: u64,
}

impl Overflow {
    pub fn append(&mut self, text: &[u8]) -> Result<()> {
        self.file.write_all(text).context(SPOOL_FAILED)
    }

    /// Leaves out the first byte, if it is `byte`.
    pub fn without_leading(self, byte: u8) -> Result<Self> {
        let mut first = [0];
        self.file.read_exact_at(&mut first, 0).context(SPOOL_FAILED)?;
        Ok(Self { start: u64::from(first == [byte]), ..self })
    }
}

pub struct Intake {
    spool: Spool,
    meter: Meter,
    input_name: String,
    skip_bad_rows: bool,
    skipped: u64,
    /// Set by `--namespace`.
    destination: Option<String>,
    /// The one namespace of the input that goes to `destination`.
    origin: Option<String>,
}

impl Intake {
    pub fn new(load: &Load, meter: Meter) -> Result<Self> {
        store::check_limits(load.namespace.as_deref().unwrap_or(""), b"", None)?;
        Ok(Self {
            spool: Spool::near(&load.store.dir)?,
            meter,
            input_name: input::name(&load.file),
            skip_bad_rows: load.skip_bad_rows,
            skipped: 0,
            destination: load.namespace.clone(),
            origin: None,
        })
    }

    /// Takes the row that starts on `line`, or what is wrong with it.
    pub fn take(&mut self, line: u64, row: Result<Row<'_>>) -> Result<()> {
        match row.and_then(|row| self.spool_row(row)) {
            Err(Failure::BadData(problem)) if self.skip_bad_rows => {
                self.skipped += 1;
                self.remark(format_args!("skipped line {line}: {problem}"));
                Ok(())
            }
            other => other.map_err(|failure| at_line(line, failure)),
        }
    }

    fn spool_row(&mut self, row: Row<'_>) -> Result<()> {
        let mut namespace = &*row.namespace;
        if let Some(destination) = &self.destination {
            let origin = self.origin.get_or_insert_with(|| namespace.to_owned());
            if origin != namespace {
                return fatal(format!(
                    "--namespace would merge the namespaces {} and {}; leave it out to keep them apart",
                    quoted(origin),
                    quoted(namespace)
                ));
            }
            namespace = destination;
        }
        let deadline = row.expires_at_ms.map(interchange::from_unix_ms);
        store::check_limits(namespace, row.key.as_deref().unwrap_or_default(), deadline)?;
        self.spool.push(namespace, row.key.as_deref(), row.value, row.expires_at_ms)
    }

    pub fn overflow(&self) -> Result<Overflow> {
        Ok(Overflow { file: self.spool.scratch_file()?, start: 0 })
    }

    pub fn remark(&self, remark: impl Display) {
        self.meter.suspend(|| output::tell(format_args!("{}: {remark}", self.input_name)));
    }

    /// The good rows, and the number of bad ones.
    pub fn finish(self) -> (Spool, u64) {
        (self.spool, self.skipped)
    }
}

pub fn at_line(line: u64, failure: Failure) -> Failure {
    failure.map(|problem| format!("line {line}: {problem}"))
}

/// Stops the load even with `--skip-bad-rows`, since where the next row starts is not known.
pub fn row_too_long<T>(line: u64) -> Result<T> {
    fatal(format!("line {line}: the row is over the limit of {}", size(MAX_ROW_BYTES as u64)))
}

pub fn empty_key<T>(column: &str) -> Result<T> {
    bad_data(format!("the key, {}, is empty", quoted(column)))
}
