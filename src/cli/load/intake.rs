//! Takes the rows of every format: checks them, passes on the good ones, and reports the bad.

use std::fmt::Display;
use std::path::Path;
use std::time::Duration;

use super::copier::Target;
use super::row::{Overflow, Row, Value, at_line};
use super::waiting_room::WaitingRoom;
use crate::cli::failure::{Failure, Result, bad_data, fatal};
use crate::cli::meter::Meter;
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};
use crate::cli::{input, interchange, output, store};

#[derive(clap::Args)]
pub struct IntakeOptions {
    /// Put every row in this namespace
    #[arg(short, long, value_name = "NAME")]
    pub namespace: Option<String>,
    /// Let the keys expire this long after they are written, unless their rows have deadlines
    #[arg(short, long, value_name = "DURATION", value_parser = store::parse_ttl)]
    pub ttl: Option<Duration>,
    /// How the keys are written in their column or field
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub key_format: Notation,
    /// How the values are written in theirs
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub value_format: Notation,
    /// Report bad rows, and load the others
    #[arg(long)]
    skip_bad_rows: bool,
}

pub struct Intake {
    room: WaitingRoom,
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
    /// The one namespace of the input that goes to `destination`.
    origin: Option<String>,
}

impl Intake {
    pub fn new(options: &IntakeOptions, input: &Path, room: WaitingRoom, meter: Meter) -> Self {
        Self {
            room,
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

    /// Takes the row that starts on `line`, or what is wrong with it.
    #[inline]
    pub fn take(&mut self, line: u64, row: Result<Row<'_>>) -> Result<()> {
        row.and_then(|row| self.pass_on(row)).or_else(|failure| self.skip_or_stop(line, failure))
    }

    #[cold]
    fn skip_or_stop(&mut self, line: u64, failure: Failure) -> Result<()> {
        match failure {
            Failure::BadData(problem) if self.skip_bad_rows => {
                self.skipped += 1;
                self.remark(format_args!("skipped line {line}: {problem}"));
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
        if let Some(key) = row.key.as_mut().filter(|_| self.key_format != Notation::Text) {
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
    fn pass_on(&mut self, mut row: Row<'_>) -> Result<()> {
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
        self.room.push(Target { namespace, key: row.key.as_deref(), expires_at_ms: row.expires_at_ms }, row.value)?;
        self.has_rows = true;
        self.has_keys |= row.key.is_some();
        Ok(())
    }

    pub fn overflow(&self) -> Result<Overflow> {
        Ok(Overflow { file: self.room.scratch_file()?, start: 0 })
    }

    pub fn remark(&self, remark: impl Display) {
        self.meter.suspend(|| output::tell(format_args!("{}: {remark}", self.input_name)));
    }

    /// Returns the good rows, and the number of bad ones.
    pub fn finish(self) -> Result<(WaitingRoom, u64)> {
        if !self.has_keys && self.skipped > 0 {
            return fatal(format!("every row is bad: skipped {}", count(self.skipped, "row")));
        } else if !self.has_rows {
            self.remark("there are no rows to load");
        }
        Ok((self.room, self.skipped))
    }
}

/// Hex and base64 may be broken by spaces and line ends.
fn decode_cell(cell: &[u8], notation: Notation, what: &str) -> Result<Vec<u8>> {
    let cell = cell.trim_ascii();
    let cell = notation.prefixes().iter().find_map(|prefix| cell.strip_prefix(*prefix)).unwrap_or(cell);
    notation.decoded(cell, what).or_else(|_| {
        notation.decoded(&cell.iter().copied().filter(|byte| !byte.is_ascii_whitespace()).collect::<Vec<_>>(), what)
    })
}
