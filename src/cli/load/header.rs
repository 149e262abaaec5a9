//! Finds a table's header, and with it the separator: it is the first line that names the columns
//! that are asked for. Whatever stands above it is a title.

use super::columns::{self, Columns};
use super::record::{Dialect, Record};
use super::table::TableOptions;
use super::text;
use crate::cli::failure::{Result, fatal};

const SEPARATORS: [u8; 4] = *b",;\t|";
const LINES_SEARCHED: usize = 100;

pub struct Header {
    pub names: Vec<String>,
    pub dialect: Dialect,
    pub line: u64,
    /// Where it starts in the text.
    pub offset: usize,
}

impl Header {
    /// `None` if `start`, the beginning of the file, is blank.
    pub fn find(start: &[u8], columns: &Columns, options: TableOptions) -> Result<Option<Self>> {
        let separators = options.separator.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
        let offsets = std::iter::once(0).chain(text::line_ends(start));
        let readings = offsets.zip(1..).map(|(offset, line)| {
            let each = separators.iter().map(|&separator| Self::read(start, offset, line, separator, options));
            // Of equally good readings `max_by_key` takes the last, and the first is wanted.
            each.rev().max_by_key(|header| (header.matches(columns), header.width()))
        });
        let mut lines: Vec<_> = readings.flatten().filter(|header| header.width() > 0).take(LINES_SEARCHED).collect();

        let wanted = wanted(columns).count();
        let is_header = |index: usize| lines.get(index).is_some_and(|line| line.matches(columns) == wanted);
        // A title may be the very name of the key column.
        let is_title = |index: usize| lines[index].width() == 1 && is_header(index + 1) && lines[index + 1].width() > 1;
        if let Some(index) = (0..lines.len()).find(|&index| is_header(index) && !is_title(index)) {
            lines[index].check_title(&lines[..index])?;
            return Ok(Some(lines.swap_remove(index)));
        }
        match lines.iter().rev().max_by_key(|header| (header.matches(columns), header.width().min(2))) {
            Some(nearest) => nearest.refuse(columns),
            None if start.len() >= text::LOOK_AHEAD_BYTES => fatal("the file starts with too many blank lines"),
            None => Ok(None),
        }
    }

    fn read(start: &[u8], offset: usize, line: u64, separator: u8, options: TableOptions) -> Self {
        let split = |dialect| {
            let mut record = Record::new(dialect);
            if let (_, false) = record.feed(&start[offset..], &mut 0) {
                record.feed(&[], &mut 0);
            }
            record
        };
        let mut dialect = Dialect { separator, has_quotes: !options.no_quotes, trims: false };
        let exact = split(dialect);
        let record = split(Dialect { trims: true, ..dialect });
        let names: Vec<_> = (0..record.filled_width()).map(|column| record.text(column).trim().to_owned()).collect();
        // A header with a space after every separator shows that the file is laid out that way.
        let mut later_cells = 1..exact.filled_width();
        let is_spaced = !later_cells.is_empty() && later_cells.all(|column| exact.bytes(column).starts_with(b" "));
        dialect.trims = options.trim || is_spaced;
        Self { names, dialect, line, offset }
    }

    fn width(&self) -> usize {
        self.names.iter().filter(|name| !name.is_empty()).count()
    }

    fn has(&self, wanted: &str) -> bool {
        self.names.iter().any(|name| columns::are_alike(name, wanted))
    }

    fn matches(&self, columns: &Columns) -> usize {
        wanted(columns).filter(|name| self.has(name)).count()
    }

    /// Rows must not pass for a title, as they would where a sort has moved the header down.
    fn check_title(&self, above: &[Self]) -> Result<()> {
        let is_row = |other: &Self| {
            other.dialect.separator == self.dialect.separator && other.names.len() == self.names.len().max(2)
        };
        match above {
            [.., first, second] if first.line + 2 == self.line && is_row(first) && is_row(second) => fatal(format!(
                "line {}: this names the columns, but the lines above it look like rows; move the header to the top, \
                 or put a blank line above it if they are a title",
                self.line
            )),
            _ => Ok(()),
        }
    }

    fn refuse<T>(&self, columns: &Columns) -> Result<T> {
        let absent = wanted(columns).find(|name| !self.has(name)).unwrap_or_default();
        let advice = if self.width() == 1 { "; for another separator, pass --separator" } else { "" };
        fatal(format!("line {}: {}{advice}", self.line, columns.missing("column", absent, &self.names)))
    }
}

fn wanted(columns: &Columns) -> impl Iterator<Item = &str> {
    std::iter::once(columns.key()).chain(columns.value())
}
