//! Reads the rows under one header.

use super::header::{self, Header};
use super::later_header::{Lookout, Verdict};
use super::layout::Layout;
use super::options::TableOptions;
use super::quoting::Quoting;
use super::record::{QUOTE_ADVICE, Record};
use crate::cli::failure::{Result, fatal};
use crate::cli::load::columns::Columns;
use crate::cli::load::intake::Intake;
use crate::cli::load::row::{self, MAX_ROW_BYTES, OVERFLOW_BYTES, Overflow};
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
    /// It starts with several words, and no row above is like it.
    pub stands_out: bool,
}

/// The first line with each thing that is worth a remark.
#[derive(Default)]
struct Oddities {
    like_header: Option<u64>,
    padded: Option<u64>,
    /// Blank cells past the header's, which are layout if all rows have them.
    overlong: Option<u64>,
    /// Only the last row counts.
    total: Option<u64>,
    has_exact_row: bool,
    has_wordy_first_cell: bool,
}

impl Table<'_> {
    pub fn read_rows(&self, text: &mut Text, intake: &mut Intake) -> Result<Option<NextTable>> {
        let lookout = Lookout::new(self.header, self.columns, self.options);
        let mut quoting = Quoting::new(self.header, self.options.quotes);
        let mut oddities = Oddities::default();
        let mut record = Record::new(self.header.dialect);
        let (mut possible_title, mut undecided) = (None, None);
        let next = loop {
            let line = text.line;
            let verdict = match text.fill(lookout.reach() + 1)? {
                [] => break None,
                ahead => lookout.judge(ahead),
            };
            match verdict {
                Verdict::Header(header) => break Some(NextTable { header, possible_title }),
                Verdict::BetterHeader => return refuse_better_header(line),
                _ => {}
            }
            // Each of the files that were joined can start with one. So can a key in a dump.
            if text.peek()?.starts_with(BYTE_ORDER_MARK) && !self.header.is_like_a_dump() {
                text.consume(BYTE_ORDER_MARK.len());
            }
            let (overflow, like_rows) = self.read_record(text, &mut record, intake)?;
            let is_short = overflow.is_none();
            if record.filled_width() == 0 && is_short {
                continue;
            }
            if let Some(line) = undecided {
                return refuse_undecided(line);
            }
            let row = self.layout.row(&record, overflow);
            (possible_title, oddities.total) = (None, None);
            if row.is_ok() {
                if !matches!(verdict, Verdict::Row) {
                    oddities.like_header.get_or_insert(line);
                }
                undecided = matches!(verdict, Verdict::Undecided).then_some(line);
                if is_short {
                    if is_like_a_title(&record) && self.header.names.len() > 1 {
                        possible_title = Some(PossibleTitle { line, stands_out: oddities.stands_out(&record) });
                    }
                    oddities.observe(line, &record, self);
                }
                if let Some(quoting) = &mut quoting {
                    quoting.observe(line, &record, like_rows);
                }
            }
            intake.take(line, row)?;
        };
        quoting.map(|quoting| quoting.settle(intake)).transpose()?;
        oddities.remark(intake);
        Ok(next)
    }

    /// Returns the value as an overflow if it is long, and whether the record's lines each look like a row.
    fn read_record(
        &self,
        text: &mut Text,
        record: &mut Record,
        intake: &Intake,
    ) -> Result<(Option<Overflow>, LikeRows)> {
        // Trimming needs the whole cell at hand, and so does a cell that is the key too.
        let long_column = self.layout.value.filter(|&column| !self.header.dialect.trims && column != self.layout.key);
        let first_line = text.line;
        let mut overflow: Option<Overflow> = None;
        let mut shape = RowShape::new(self.header.dialect.separator, self.header.names.len(), self.layout.key);
        record.clear();
        loop {
            let mut line = text.line;
            let ahead = text.peek()?;
            let (used, is_over) = record.feed(ahead, &mut line);
            if !is_over || record.quoted_line_ends > 0 {
                shape.feed(&ahead[..used]);
            }
            text.consume(used);
            text.line = line;
            check_progress(record, first_line, is_over)?;
            if is_over {
                break;
            }
            if long_column == Some(record.width())
                && let Some(part) = record.take_unfinished(OVERFLOW_BYTES)
            {
                let file = overflow.take().map_or_else(|| intake.overflow(), Ok)?;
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

/// What is wrong here is no row to skip, since where the next one starts is not known.
fn check_progress(record: &Record, first_line: u64, is_over: bool) -> Result<()> {
    let is_too_long = record.memory_bytes() > MAX_ROW_BYTES;
    if record.is_in_quotes() && (is_over || is_too_long) {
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

impl Oddities {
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

    fn remark(self, intake: &Intake) {
        if let Some(line) = self.like_header {
            intake.remark(format_args!("line {line} repeats the header, or a part of it; loading it as a row"));
        }
        if let Some(line) = self.total {
            intake.remark(format_args!("line {line} looks like a spreadsheet's total; loading it as a row"));
        }
        if let Some(line) = self.padded {
            intake.remark(format_args!("line {line}: keeping the spaces around a cell; --trim drops them"));
        }
        if let Some(line) = self.overlong.filter(|_| self.has_exact_row) {
            intake.remark(format_args!(
                "line {line} has more separators than other rows; a cell that holds one needs quotes"
            ));
        }
    }
}
