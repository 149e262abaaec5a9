//! A row of any format, its limits, and what can be wrong with it.

use std::borrow::Cow;
use std::io::Read;
use std::ops::Range;

use super::text::Text;
use crate::cli::failure::{Context, Failure, Result, bad_data, fatal};
use crate::cli::notation::Notation;
use crate::cli::readable::{quoted, size};
use crate::cli::scratch::ScratchFile;

pub const SPOOL_FAILED: &str = "cannot keep the checked rows in a temporary file";

/// The memory limit for one row. A value that is spilled to an `Overflow` does not count.
pub const MAX_ROW_BYTES: usize = 64 << 20;
/// A value goes to an `Overflow` once it is longer than this.
pub const OVERFLOW_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Row<'a> {
    /// Empty for the default namespace.
    pub namespace: Cow<'a, str>,
    /// `None` for a row that only creates its namespace.
    pub key: Option<Cow<'a, [u8]>>,
    pub value: Value<'a>,
    pub expires_at_ms: Option<u64>,
}

pub enum Value<'a> {
    Short(Cow<'a, [u8]>),
    Long(Overflow, Notation),
}

impl Value<'_> {
    /// Writes the decoded value to `target` at `offset`, and returns its length.
    pub fn write_at(self, target: &ScratchFile, offset: u64) -> Result<u64> {
        let mut length = 0;
        let mut append = |bytes: &[u8]| -> Result<()> {
            target.write_all_at(bytes, offset + length).context(SPOOL_FAILED)?;
            length += bytes.len() as u64;
            Ok(())
        };
        match self {
            Self::Short(bytes) => append(&bytes)?,
            Self::Long(Overflow { file, text }, notation) => {
                notation.decode_stream(file.reader_from(text.start), "the value", append)?;
            }
        }
        Ok(length)
    }
}

impl Default for Value<'_> {
    fn default() -> Self {
        Self::Short(Cow::default())
    }
}

/// The text of a long value, kept on disk while the rest of its row is read.
pub struct Overflow {
    file: Box<ScratchFile>,
    /// Where in the file the value is.
    text: Range<u64>,
}

impl Overflow {
    pub fn new(file: ScratchFile) -> Self {
        Self { file: Box::new(file), text: 0..0 }
    }

    pub fn append(&mut self, text: &[u8]) -> Result<()> {
        self.file.write_all_at(text, self.text.end).context(SPOOL_FAILED)?;
        self.text.end += text.len() as u64;
        Ok(())
    }

    /// Appends `start`, and then the rest of the current line of `text`.
    pub fn with_line(mut self, start: &[u8], text: &mut Text) -> Result<Self> {
        let mut piece = start.to_vec();
        let mut is_line_complete = false;
        while !is_line_complete {
            is_line_complete = text.read_line(&mut piece, OVERFLOW_BYTES)?;
            self.append(piece.drain(..).as_slice())?;
        }
        Ok(self)
    }

    /// Leaves out `prefix`, if the value starts with it.
    pub fn without_leading(mut self, prefix: &[u8]) -> Result<Self> {
        let mut first = vec![0; prefix.len()];
        self.file.reader_from(self.text.start).read_exact(&mut first).context(SPOOL_FAILED)?;
        self.text.start += if first == prefix { prefix.len() as u64 } else { 0 };
        Ok(self)
    }
}

pub fn at_line(line: u64, failure: Failure) -> Failure {
    failure.map(|problem| format!("line {line}: {problem}"))
}

/// Stops the load even with `--skip-bad-rows`, because the start of the next row is unknown.
pub fn row_too_long<T>(line: u64) -> Result<T> {
    fatal(format!("line {line}: the row is over the limit of {}", size(MAX_ROW_BYTES as u64)))
}

pub fn empty_key<T>(column: &str) -> Result<T> {
    bad_data(format!("the key, {}, is empty", quoted(column)))
}
