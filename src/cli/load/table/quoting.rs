//! Checks whether a table's quotation marks really enclose cells, or are literal text.
//!
//! In CSV, the standard says that they enclose cells. But many programs write files separated by tabs or `|` with no
//! quoting. In such a file, a cell that starts with a quote and a later cell that ends with one would merge all the
//! rows between them into one cell.

use super::header::Header;
use super::record::Record;
use crate::cli::failure::{Result, fatal};
use crate::cli::load::row_sink::RowSink;
use crate::cli::row_shape::LikeRows;

pub struct Quoting {
    separator: u8,
    is_csv: bool,
    /// Whether something in the table makes sense only if cells are quoted.
    is_proved: bool,
    /// The first and last line of the multi-line row that looks most like several separate rows.
    merged: Option<(u64, u64)>,
    is_mostly_rows: bool,
    /// The first line with quotes around a cell that did not need them.
    needless: Option<u64>,
}

impl Quoting {
    pub fn new(header: &Header, is_forced: bool) -> Option<Self> {
        let separator = header.dialect.separator;
        let is_csv = header.dialect.is_csv();
        (!is_forced).then_some(Self {
            separator,
            is_csv,
            is_proved: header.is_quoted,
            merged: None,
            is_mostly_rows: false,
            needless: None,
        })
    }

    /// Records the evidence from one valid row.
    pub fn observe(&mut self, line: u64, record: &Record, like_rows: LikeRows) {
        if like_rows != LikeRows::No && !record.has_doubled_quote && record.quoted_cells().count() == 1 {
            if self.merged.is_none() || (like_rows == LikeRows::Mostly && !self.is_mostly_rows) {
                self.merged = Some((line, line + record.quoted_line_ends));
                self.is_mostly_rows = like_rows == LikeRows::Mostly;
            }
        } else if !self.is_proved {
            for cell in record.quoted_cells() {
                self.is_proved |=
                    record.has_doubled_quote || record.quoted_line_ends > 0 || cell.contains(&self.separator);
                // Spreadsheets and `dump` quote these whatever the separator is.
                if cell.trim_ascii() == cell && !cell.iter().any(|byte| b",;\t".contains(byte)) {
                    self.needless.get_or_insert(line);
                }
            }
        }
    }

    /// Call after the table's last row. Fails or warns if the quotes may have been literal text.
    pub fn finish(self, sink: &RowSink) -> Result<()> {
        match (self.merged, self.needless) {
            (Some((first, last)), _) if self.is_mostly_rows && !self.is_csv && !self.is_proved => {
                return fatal(format!(
                    "line {first}: a quote is not closed until line {last}, and these lines look like rows; \
                     pass --no-quotes if they are rows, or --quotes if they are one row with a cell of several lines"
                ));
            }
            (Some((first, last)), _) if !self.is_csv || !self.is_proved => sink.warn(format_args!(
                "lines {first} to {last} are one row with a quoted cell; --no-quotes reads each as a row"
            )),
            (None, Some(line)) if !self.is_csv && !self.is_proved => {
                sink.warn(format_args!("line {line}: dropping the quotes around a cell; --no-quotes keeps them"));
            }
            _ => {}
        }
        Ok(())
    }
}
