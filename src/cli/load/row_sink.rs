//! Receives the rows from every parser. Validates them, adds the good ones to `PendingRows` and reports the bad ones.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use super::copier::Target;
use super::pending_rows::PendingRows;
use super::row::{Overflow, Row, Value, at_line};
use crate::cli::failure::{Failure, Result, bad_data, fatal};
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};
use crate::cli::{input, interchange, output, store};

#[derive(clap::Args)]
pub struct RowOptions {
    /// Put every row in this namespace
    #[arg(short, long, value_name = "NAME")]
    pub namespace: Option<String>,
    /// Let the keys expire this long after they are written, unless their rows have deadlines
    #[arg(short, long, value_name = "DURATION", value_parser = store::parse_ttl)]
    pub ttl: Option<Duration>,
    /// How the keys are written in their column or field
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub key_format: Notation,
    /// How the values are written in their column or field
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub value_format: Notation,
    /// Report bad rows, and load the others
    #[arg(long)]
    skip_bad_rows: bool,
}

pub struct RowSink {
    pending: PendingRows,
    meter: Meter,
    input_name: String,
    skip_bad_rows: bool,
    key_format: Notation,
    value_format: Notation,
    has_rows: bool,
    has_keys: bool,
    skipped: u64,
    /// Set by `--namespace`.
    destination: Option<String>,
    /// The input namespace that is mapped to `destination`. A second one is an error, since the two would be merged.
    origin: Option<String>,
}

impl RowSink {
    pub fn new(options: &RowOptions, input: &Path, pending: PendingRows, meter: Meter) -> Self {
        Self {
            pending,
            meter,
            input_name: input::name(input),
            skip_bad_rows: options.skip_bad_rows,
            key_format: options.key_format,
            value_format: options.value_format,
            has_rows: false,
            has_keys: false,
            skipped: 0,
            destination: options.namespace.clone(),
            origin: None,
        }
    }

    /// Accepts the row that starts on `line`, or the error from parsing it.
    #[inline]
    pub fn take(&mut self, line: u64, row: Result<Row<'_>>) -> Result<()> {
        row.and_then(|row| self.validate_and_push(row)).or_else(|failure| self.skip_or_stop(line, failure))
    }

    #[cold]
    fn skip_or_stop(&mut self, line: u64, failure: Failure) -> Result<()> {
        match failure {
            Failure::BadData(problem) if self.skip_bad_rows => {
                self.skipped += 1;
                self.warn(format_args!("skipped line {line}: {problem}"));
                Ok(())
            }
            Failure::BadData(problem) if !problem.contains("--skip-bad-rows") => {
                fatal(format!("line {line}: {problem}; correct the row, or pass --skip-bad-rows"))
            }
            other => Err(at_line(line, other)),
        }
    }

    /// Applies `--key-format` and `--value-format`.
    fn decode(&self, row: &mut Row<'_>) -> Result<()> {
        if self.key_format != Notation::Text
            && let Some(key) = &mut row.key
        {
            *key = decode_cell(key, self.key_format, "the key")?.into();
        }
        if self.value_format != Notation::Text {
            row.value = match std::mem::take(&mut row.value) {
                Value::Short(cell) => Value::Short(decode_cell(&cell, self.value_format, "the value")?.into()),
                Value::Long(overflow, Notation::Text) => {
                    let prefixes = self.value_format.prefixes().iter();
                    Value::Long(prefixes.copied().try_fold(overflow, Overflow::without_leading)?, self.value_format)
                }
                Value::Long(..) => return bad_data("the value is bytes already; leave out --value-format"),
            };
        }
        Ok(())
    }

    #[inline]
    fn validate_and_push(&mut self, mut row: Row<'_>) -> Result<()> {
        if [self.key_format, self.value_format] != [Notation::Text; 2] {
            self.decode(&mut row)?;
        }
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
        self.pending
            .push(Target { namespace, key: row.key.as_deref(), expires_at_ms: row.expires_at_ms }, row.value)?;
        self.has_rows = true;
        self.has_keys |= row.key.is_some();
        Ok(())
    }

    /// Creates a temporary file for a value that is too long to hold in memory.
    pub fn overflow(&self) -> Result<Overflow> {
        Ok(Overflow::new(self.pending.scratch_file()?))
    }

    pub fn warn(&self, message: impl Display) {
        self.meter.suspend(|| output::print_stderr(format_args!("{}: {message}", self.input_name)));
    }

    /// Returns the good rows, and the number of bad ones.
    pub fn finish(self) -> Result<(PendingRows, u64)> {
        if !self.has_keys && self.skipped > 0 {
            return fatal(format!("every row is bad: skipped {}", count(self.skipped, "row")));
        } else if !self.has_rows {
            self.warn("there are no rows to load");
        }
        Ok((self.pending, self.skipped))
    }
}

/// Decodes one cell. Hex and base64 may contain spaces and line ends.
fn decode_cell(cell: &[u8], notation: Notation, what: &str) -> Result<Vec<u8>> {
    let cell = cell.trim_ascii();
    let cell = notation.prefixes().iter().find_map(|prefix| cell.strip_prefix(*prefix)).unwrap_or(cell);
    notation.decoded(cell, what).or_else(|_| {
        notation.decoded(&cell.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect::<Vec<_>>(), what)
    })
}
