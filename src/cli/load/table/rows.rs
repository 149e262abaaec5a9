//! Reads the rows under one header.

use super::header::{self, Header};
use super::later_header::{HeaderDetector, LineKind};
use super::layout::Layout;
use super::options::TableOptions;
use super::quoting::Quoting;
use super::record::{QUOTE_ADVICE, Record};
use crate::cli::failure::{Result, fatal};
use crate::cli::load::columns::Columns;
use crate::cli::load::row::{self, MAX_ROW_BYTES, OVERFLOW_BYTES, Overflow};
use crate::cli::load::row_sink::RowSink;
use crate::cli::load::text::{BYTE_ORDER_MARK, Text};
use crate::cli::row_shape::{LikeRows, RowShape};

const TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

pub struct Table<'a> {
    pub header: &'a Header,
    pub layout: &'a Layout,
    pub columns: &'a Columns,
    pub options: TableOptions,
}

/// The table that follows, whose header is next in the text.
pub struct NextTable {
    pub header: Header,
    pub possible_title: Option<PossibleTitle>,
}

/// A row that reads like prose, or has only its first cell filled, as a spreadsheet saves a title.
pub struct PossibleTitle {
    pub line: u64,
    /// The first cell has several words, and no earlier row looks like this one.
    pub stands_out: bool,
}

/// The first line number at which each condition that needs a warning was seen.
#[derive(Default)]
struct Warnings {
    like_header: Option<u64>,
    padded: Option<u64>,
    /// A row with more cells than the header, all of the extra ones blank. There is no warning if every row has them.
    overlong: Option<u64>,
    /// A row that looks like a spreadsheet's total. Only the table's last row counts.
    total: Option<u64>,
    has_exact_row: bool,
    has_wordy_first_cell: bool,
}

impl Table<'_> {
    pub fn read_rows(&self, text: &mut Text, sink: &mut RowSink) -> Result<Option<NextTable>> {
        let detector = HeaderDetector::new(self.header, self.columns, self.options);
        let mut quoting = Quoting::new(self.header, self.options.quotes);
        let mut warnings = Warnings::default();
        let mut record = Record::new(self.header.dialect);
        let (mut possible_title, mut undecided) = (None, None);
        let next = loop {
            let line = text.line;
            let kind = match text.fill(detector.max_header_bytes() + 1)? {
                [] => break None,
                ahead => detector.classify(ahead),
            };
            match kind {
                LineKind::Header(header) => break Some(NextTable { header, possible_title }),
                LineKind::BetterHeader => return refuse_better_header(line),
                _ => {}
            }
            // Each concatenated file can start with a byte-order mark. In a dump, keep it: it may be part of a key.
            if text.peek()?.starts_with(BYTE_ORDER_MARK) && !self.header.is_like_a_dump() {
                text.consume(BYTE_ORDER_MARK.len());
            }
            let (overflow, like_rows) = self.read_record(text, &mut record, sink)?;
            let is_short = overflow.is_none();
            if record.filled_width() == 0 && is_short {
                continue;
            }
            if let Some(line) = undecided {
                return refuse_undecided(line);
            }
            let row = self.layout.row(&record, overflow);
            (possible_title, warnings.total) = (None, None);
            if row.is_ok() {
                if !matches!(kind, LineKind::Row) {
                    warnings.like_header.get_or_insert(line);
                }
                undecided = matches!(kind, LineKind::Undecided).then_some(line);
                if is_short {
                    if is_like_a_title(&record) && self.header.names.len() > 1 {
                        possible_title = Some(PossibleTitle { line, stands_out: warnings.stands_out(&record) });
                    }
                    warnings.observe(line, &record, self);
                }
                if let Some(quoting) = &mut quoting {
                    quoting.observe(line, &record, like_rows);
                }
            }
            sink.take(line, row)?;
        };
        if let Some(quoting) = quoting {
            quoting.finish(sink)?;
        }
        warnings.warn(sink);
        Ok(next)
    }

    /// Reads one record. Returns its value as an `Overflow` if that is long, and whether its lines look like rows.
    fn read_record(
        &self,
        text: &mut Text,
        record: &mut Record,
        sink: &RowSink,
    ) -> Result<(Option<Overflow>, LikeRows)> {
        // The value can be spilled to disk unless it must be trimmed or is also the key. Both need it in memory.
        let long_column = self.layout.value.filter(|&column| !self.header.dialect.trims && column != self.layout.key);
        let first_line = text.line;
        let mut overflow: Option<Overflow> = None;
        let mut shape = RowShape::new(self.header.dialect.separator, self.header.names.len(), self.layout.key);
        record.clear();
        loop {
            let mut line = text.line;
            let ahead = text.peek()?;
            let (used, has_record_ended) = record.feed(ahead, &mut line);
            if !has_record_ended || record.quoted_line_ends > 0 {
                shape.feed(&ahead[..used]);
            }
            text.consume(used);
            text.line = line;
            check_progress(record, first_line, has_record_ended)?;
            if has_record_ended {
                break;
            }
            if long_column == Some(record.width())
                && let Some(part) = record.take_unfinished(OVERFLOW_BYTES)
            {
                let file = overflow.take().map_or_else(|| sink.overflow(), Ok)?;
                overflow.insert(file).append(&part)?;
            }
        }
        if record.follows_cr {
            text.skip(b'\n')?;
        }
        if let (Some(overflow), Some(column)) = (&mut overflow, long_column) {
            overflow.append(record.bytes(column))?;
        }
        Ok((overflow, if record.quoted_line_ends > 0 { shape.finish() } else { LikeRows::No }))
    }
}

fn is_like_a_title(record: &Record) -> bool {
    record.filled_width() == 1 || record.is_spaced()
}

/// Whether the record is a word such as "Total", and then only numbers.
fn is_like_a_total(record: &Record) -> bool {
    let is_filled = |&column: &usize| !record.is_blank(column);
    let mut filled = (0..record.width()).filter(is_filled);
    let label = filled.next().map_or(&[][..], |column| record.bytes(column).trim_ascii());
    let label = label.strip_suffix(b":").unwrap_or(label);
    TOTALS.iter().any(|word| label.eq_ignore_ascii_case(word.as_bytes()))
        && filled.clone().next().is_some()
        && filled.all(|column| header::is_numeric(&record.text(column)))
}

fn is_wordy(record: &Record) -> bool {
    record.bytes(0).trim_ascii().contains(&b' ')
}

/// These errors are fatal even with `--skip-bad-rows`, because the start of the next row is unknown.
fn check_progress(record: &Record, first_line: u64, has_record_ended: bool) -> Result<()> {
    let is_too_long = record.memory_bytes() > MAX_ROW_BYTES;
    if record.is_in_quotes() && (has_record_ended || is_too_long) {
        fatal(format!("line {first_line}: a quote is opened and not closed; {QUOTE_ADVICE}"))
    } else if record.has_stray_quote && record.quoted_line_ends > 0 {
        let last_line = first_line + record.quoted_line_ends;
        fatal(format!(
            "line {first_line}: a quote is not closed until line {last_line}, and text follows it; {QUOTE_ADVICE}"
        ))
    } else if is_too_long {
        row::row_too_long(first_line)
    } else {
        Ok(())
    }
}

fn refuse_better_header<T>(line: u64) -> Result<T> {
    fatal(format!(
        "line {line}: this is more like a header than the line above that names the key column too; \
         move the header to the top, or pass --header-line with the number of its line"
    ))
}

fn refuse_undecided<T>(line: u64) -> Result<T> {
    fatal(format!(
        "line {line}: this is either a row or a header with the columns in another order; \
         pass --header-line 1 if it is a row, or --key key --value value if it is a header"
    ))
}

impl Warnings {
    fn observe(&mut self, line: u64, record: &Record, table: &Table<'_>) {
        if self.padded.is_none() && table.layout.stored().any(|column| record.is_padded(column)) {
            self.padded = Some(line);
        }
        self.total = is_like_a_total(record).then_some(line);
        self.has_wordy_first_cell = self.has_wordy_first_cell || (is_wordy(record) && !is_like_a_title(record));
        if record.width() > table.header.cells {
            self.overlong.get_or_insert(line);
        } else {
            self.has_exact_row = true;
        }
    }

    fn stands_out(&self, record: &Record) -> bool {
        is_wordy(record) && (!self.has_wordy_first_cell || (record.is_spaced() && self.padded.is_none()))
    }

    fn warn(self, sink: &RowSink) {
        if let Some(line) = self.like_header {
            sink.warn(format_args!("line {line} repeats the header, or a part of it; loading it as a row"));
        }
        if let Some(line) = self.total {
            sink.warn(format_args!("line {line} looks like a spreadsheet's total; loading it as a row"));
        }
        if let Some(line) = self.padded {
            sink.warn(format_args!("line {line}: keeping the spaces around a cell; --trim drops them"));
        }
        if let Some(line) = self.overlong
            && self.has_exact_row
        {
            sink.warn(format_args!(
                "line {line} has more separators than other rows; a cell that holds one needs quotes"
            ));
        }
    }
}
