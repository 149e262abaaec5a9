//! A line of a table, read as if it were the header.

use super::options::TableOptions;
use super::record::{Dialect, Record};
use crate::cli::interchange::{COLUMNS, KEY, VALUE, names_match};
use crate::cli::load::columns::Columns;
use crate::cli::load::text::BYTE_ORDER_MARK;

pub const SEPARATORS: [u8; 4] = *b",;\t|";

pub struct Header {
    /// The trimmed cells, without trailing blank ones.
    pub names: Vec<String>,
    /// The number of cells, including trailing blank ones.
    pub cells: usize,
    pub dialect: Dialect,
    /// The header's length in the input, in bytes.
    pub length: usize,
    /// The number of lines, which is more than one if a quoted name contains a line end.
    pub lines: usize,
    pub is_blank: bool,
    pub is_quoted: bool,
    pub has_stray_quote: bool,
}

impl Header {
    /// Parses the first record of `text` with the separator that finds the most of `columns`. On a tie, the separator
    /// that gives the most names wins.
    pub fn detect(text: &[u8], columns: &Columns, options: TableOptions) -> Self {
        let separators = options.separator.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
        let readings = separators.iter().map(|&separator| Self::read(text, separator, options));
        // On a tie `max_by_key` returns the last item, so reverse the order to prefer the first separator.
        readings.rev().max_by_key(|header| (header.matches(columns), header.width())).expect("there is a separator")
    }

    pub fn read(text: &[u8], separator: u8, options: TableOptions) -> Self {
        let rest = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
        let split = |dialect| {
            let mut record = Record::new(dialect);
            let (used, has_record_ended) = record.feed(rest, &mut 0);
            if !has_record_ended {
                record.feed(&[], &mut 0);
            }
            (record, used)
        };
        let dialect = Dialect { separator, has_quotes: !options.no_quotes, trims: false };
        let (exact, _) = split(dialect);
        let (record, used) = split(Dialect { trims: true, ..dialect });
        Self {
            names: (0..record.filled_width()).map(|column| record.text(column).trim().to_owned()).collect(),
            cells: record.width(),
            // A header with a space after every separator shows that the file is laid out that way.
            dialect: Dialect { trims: options.trim || exact.is_spaced(), ..dialect },
            length: text.len() - rest.len() + used,
            lines: record.quoted_line_ends as usize + 1,
            is_blank: record.filled_width() == 0 && !record.is_in_quotes(),
            is_quoted: record.quoted_cells().next().is_some(),
            has_stray_quote: record.has_stray_quote,
        }
    }

    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(String::as_str).filter(|name| !name.is_empty())
    }

    /// The number of names that are not blank.
    pub fn width(&self) -> usize {
        self.filled().count()
    }

    pub fn has(&self, wanted: &str) -> bool {
        self.names.iter().any(|name| names_match(name, wanted))
    }

    pub fn has_digits(&self) -> bool {
        self.filled().any(|name| name.contains(char::is_numeric))
    }

    pub fn is_like_a_dump(&self) -> bool {
        self.filled().take(2).eq([KEY, VALUE]) && self.filled().all(|name| COLUMNS.contains(&name))
    }

    pub fn matches(&self, columns: &Columns) -> usize {
        columns.wanted().filter(|name| self.has(name)).count()
    }

    pub fn has_all(&self, columns: &Columns) -> bool {
        columns.wanted().all(|name| self.has(name))
    }
}

/// Whether the cell looks like a number, a date or a time. Column names rarely do.
pub fn is_numeric(cell: &str) -> bool {
    cell.contains(char::is_numeric) && !cell.contains(char::is_alphabetic)
}
