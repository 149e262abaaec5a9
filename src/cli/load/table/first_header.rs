//! Finds a table's header and separator. The header is the first line that names the requested columns. Lines above it
//! are ignored as a title, unless they look like rows, which is an error.

use super::header::{self, Header};
use super::options::TableOptions;
use crate::cli::failure::{Result, fatal};
use crate::cli::load::columns::Columns;
use crate::cli::load::text;

const LINES_SEARCHED: usize = 100;

/// A line that is not blank.
pub struct Line {
    pub number: u64,
    /// Where it starts in the text.
    pub offset: usize,
    pub reading: Header,
}

/// Returns `None` if `start`, the beginning of the file, is blank.
pub fn find(start: &[u8], columns: &Columns, options: TableOptions) -> Result<Option<Line>> {
    let mut offsets = std::iter::once(0).chain(text::line_ends(start)).zip(1..);
    let read = |(offset, number)| Line { number, offset, reading: Header::detect(&start[offset..], columns, options) };
    if let Some(number) = options.header_line {
        return match offsets.find(|&(_, other)| other == number).map(read) {
            Some(line) if line.reading.has_all(columns) => Ok(Some(line)),
            Some(line) => fatal(format!("line {number}: {}", missing_column_message(&line.reading, columns))),
            None => fatal(format!("there is no line {number} near the start of the file, for --header-line")),
        };
    }
    let mut lines: Vec<_> = offsets.map(read).filter(|line| !line.reading.is_blank).take(LINES_SEARCHED).collect();

    let is_header = |index: usize| lines.get(index).is_some_and(|line| line.reading.has_all(columns));
    // A one-cell title can be identical to the key column's name. Prefer a wider header on the next line.
    let is_title = |index: usize| {
        lines[index].reading.width() == 1 && is_header(index + 1) && lines[index + 1].reading.width() > 1
    };
    if let Some(index) = (0..lines.len()).find(|&index| is_header(index) && !is_title(index)) {
        let (above, header, below) = (&lines[..index], &lines[index], &lines[index + 1..]);
        let context = HeaderContext { start, options, columns, above, header, below };
        return match context.first_row_above() {
            Some(row) => context.refuse(row),
            None => Ok(Some(lines.swap_remove(index))),
        };
    }
    match lines.iter().rev().max_by_key(|line| (line.reading.matches(columns), line.reading.width().min(2))) {
        Some(Line { number, reading, .. }) => {
            let advice = match lines.len() {
                _ if reading.width() == 1 => "; for another separator, pass --separator",
                LINES_SEARCHED => {
                    "; if there is no header, pass --no-header; if it is further down, move it to the top"
                }
                _ => "; if there is no header, pass --no-header",
            };
            fatal(format!("line {number}: {}{advice}", missing_column_message(reading, columns)))
        }
        None if start.len() >= text::LOOK_AHEAD_BYTES => fatal("the file starts with too many blank lines"),
        None => Ok(None),
    }
}

fn missing_column_message(header: &Header, columns: &Columns) -> String {
    let absent = columns.wanted().find(|name| !header.has(name)).unwrap_or_default();
    columns.missing("column", absent, &header.names)
}

/// The lines around a candidate header, used to check that no data rows are dropped as a title. That could happen if a
/// sort moved the header down, or if a data cell happens to equal the name of a column that the table lacks.
struct HeaderContext<'a> {
    start: &'a [u8],
    options: TableOptions,
    columns: &'a Columns,
    above: &'a [Line],
    header: &'a Line,
    below: &'a [Line],
}

impl HeaderContext<'_> {
    fn first_row_above(&self) -> Option<&Line> {
        // A single matching name is weak evidence of a header, especially on a line with a numeric cell. In that case
        // check all the lines above, not only the adjoining ones.
        let is_doubtful = self.columns.wanted().count() == 1 && self.header.reading.filled().any(header::is_numeric);
        let lines = if is_doubtful { self.above } else { self.adjoining() };
        let row = lines.iter().find(|line| !line.reading.has_all(self.columns) && self.could_be_a_row(line));
        row.or_else(|| self.other_table())
    }

    /// Looks above for the header of a different table, which has the key column but not the value column.
    fn other_table(&self) -> Option<&Line> {
        let is_table = |first: &Header, next: &Header| first.has(self.columns.key()) && first.cells == next.cells;
        // Require three columns. Lines with two are more often metadata about the file, such as "Name,Ada".
        let pair = self
            .above
            .windows(2)
            .find(|pair| pair[0].reading.width() > 2 && is_table(&pair[0].reading, &pair[1].reading));
        pair.map(|pair| &pair[0])
    }

    /// The lines directly above the header, up to the nearest gap. Some files have a blank line after every row, so a
    /// gap counts only if it is larger than the one below the header.
    fn adjoining(&self) -> &[Line] {
        let end = self.header.number + self.header.reading.lines as u64 - 1;
        let spacing = self.below.iter().find(|line| line.number > end).map_or(1, |line| line.number - end);
        let mut next = self.header.number;
        let is_apart = |line: &Line| std::mem::replace(&mut next, line.number) - line.number > spacing;
        &self.above[self.above.iter().rposition(is_apart).map_or(0, |index| index + 1)..]
    }

    /// Whether `line` looks like a data row. Outside CSV, quotes may be literal text, so both readings are tried.
    fn could_be_a_row(&self, line: &Line) -> bool {
        let unquoted = Self { options: TableOptions { no_quotes: true, ..self.options }, ..*self };
        let is_csv = self.header.reading.dialect.is_csv();
        self.is_like_a_row(&self.split(line)) || (!is_csv && self.is_like_a_row(&unquoted.split(line)))
    }

    fn is_like_a_row(&self, line: &Header) -> bool {
        let header = &self.header.reading;
        let is_comment = line.names.first().is_some_and(|first| first.starts_with("# ") || first == "sep=");
        if is_comment || line.cells < header.names.len() || line.names.len() > header.cells {
            return false;
        }
        // A space after each separator suggests a title, such as "Prices, spring", if the header has no such spaces.
        if !self.options.trim && line.dialect.trims && !header.dialect.trims {
            return false;
        }
        // A spreadsheet pads a title, or headings over groups of columns, with blank cells.
        // Such a line is a row only if there are others like it.
        let mut rows = self.below.iter().map(|row| self.split(row)).filter(|row| row.cells >= header.names.len());
        let words = |line: &Header| line.filled().flat_map(str::split_whitespace).count();
        match line.width() {
            1 => rows.any(|row| row.width() == 1 && words(&row) >= words(line)),
            width if width < line.names.len() && !line.has_digits() => rows.any(|row| row.width() <= width),
            _ => true,
        }
    }

    /// Splits `line` with the header's separator.
    fn split(&self, line: &Line) -> Header {
        Header::read(&self.start[line.offset..], self.header.reading.dialect.separator, self.options)
    }

    fn refuse<T>(&self, row: &Line) -> Result<T> {
        let number = self.header.number;
        fatal(format!(
            "line {number}: this names the columns, but the lines above it look like rows, and on line {} {}; \
             move the header to the top, or pass --header-line {number} if they are a title",
            row.number,
            missing_column_message(&self.split(row), self.columns)
        ))
    }
}
