//! Rows from CSV and TSV.

use std::borrow::Cow;
use std::collections::HashSet;

use super::columns::{self, Columns};
use super::header::Header;
use super::intake::{self, Intake, MAX_ROW_BYTES, OVERFLOW_BYTES, Overflow, Row, Value};
use super::record::Record;
use super::text::Text;
use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::interchange::{ESCAPES, EXPIRES_AT_MS, Escape, KEY, NAMESPACE, VALUE};
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "CSV and TSV")]
pub struct TableOptions {
    /// The separator, if not a comma, semicolon, tab or |
    #[arg(long, value_name = "CHARACTER", value_parser = parse_separator)]
    pub separator: Option<u8>,
    /// Drop the spaces around cells that are not quoted
    #[arg(long)]
    pub trim: bool,
    /// Take quotation marks as ordinary text
    #[arg(long)]
    pub no_quotes: bool,
    /// In whole rows, keep the letter case of the column names and do not lower it
    #[arg(long)]
    pub keep_case: bool,
}

fn parse_separator(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("it must be one ASCII character other than a quote, or the word tab"),
    }
}

const QUOTE_ADVICE: &str = "double each quote inside a quoted cell, or pass --no-quotes if quotes are ordinary text";

pub fn read(text: &mut Text, columns: &Columns, options: TableOptions, intake: &mut Intake) -> Result<()> {
    let start = text.look_ahead()?;
    let Some(header) = Header::find(start, columns, options)? else { return Ok(()) };
    if !start[..header.offset].trim_ascii().is_empty() {
        intake.remark(format_args!("the header is on line {}; ignoring what is above it", header.line));
    }
    let layout =
        Layout::new(&header.names, columns, options).map_err(|failure| intake::at_line(header.line, failure))?;
    if !columns.are_chosen()
        && let unused @ [_, ..] = &layout.unused()[..]
    {
        intake.remark(format_args!("ignoring the columns {}; --key {KEY} stores whole rows", columns::list(unused)));
    }
    text.consume(header.offset);
    text.line = header.line;
    let mut record = Record::new(header.dialect);
    read_record(text, &mut record, None, intake)?;

    // Trimming needs the whole cell at hand, and so does a cell that is the key too.
    let long_column = layout.value.filter(|&column| !header.dialect.trims && column != layout.key);
    let mut may_remark = true;
    while !text.peek()?.is_empty() {
        let line = text.line;
        let overflow = read_record(text, &mut record, long_column, intake)?;
        if record.filled_width() == 0 && overflow.is_none() {
            continue;
        }
        if layout.is_header(&record) {
            // A dump may hold the key "key" with the value "value".
            let action = if columns.are_chosen() { "leaving it out" } else { "loading it as a row" };
            intake.remark(format_args!("line {line} repeats the header; {action}"));
            if columns.are_chosen() {
                continue;
            }
        }
        let is_short = overflow.is_none();
        let row = layout.row(&record, overflow);
        if may_remark && is_short && row.is_ok() && layout.stored().any(|column| record.is_padded(column)) {
            intake.remark(format_args!("line {line}: keeping the spaces around a cell; --trim drops them"));
            may_remark = false;
        }
        intake.take(line, row)?;
    }
    Ok(())
}

/// Returns the cell of `long_column` as an overflow if it is long.
fn read_record(
    text: &mut Text,
    record: &mut Record,
    long_column: Option<usize>,
    intake: &Intake,
) -> Result<Option<Overflow>> {
    let first_line = text.line;
    let mut overflow: Option<Overflow> = None;
    record.clear();
    loop {
        let mut line = text.line;
        let (used, is_over) = record.feed(text.peek()?, &mut line);
        text.consume(used);
        text.line = line;
        let is_too_long = record.memory_bytes() > MAX_ROW_BYTES;
        if record.is_in_quotes() && (is_over || is_too_long) {
            return fatal(format!("line {first_line}: a quote is opened and not closed; {QUOTE_ADVICE}"));
        } else if record.has_stray_quote && record.quoted_line_ends > 0 {
            // This is no row to skip: the lines between the quotes may be good rows.
            let last_line = first_line + record.quoted_line_ends;
            return fatal(format!(
                "line {first_line}: a quote is not closed until line {last_line}, and text follows it; {QUOTE_ADVICE}"
            ));
        } else if is_too_long {
            return intake::row_too_long(first_line);
        } else if is_over {
            break;
        }
        if long_column == Some(record.width())
            && let Some(part) = record.take_unfinished(OVERFLOW_BYTES)
        {
            let file = overflow.take().map_or_else(|| intake.overflow(), Ok)?;
            overflow.insert(file).append(&part)?;
        }
    }
    if let (Some(overflow), Some(column)) = (&mut overflow, long_column) {
        overflow.append(record.bytes(column))?;
    }
    Ok(overflow)
}

/// What each column is for.
struct Layout<'a> {
    names: &'a [String],
    key: usize,
    /// `None` where the value is the whole row, under the names in `fields`.
    value: Option<usize>,
    fields: Vec<String>,
    namespace: Option<usize>,
    expires_at_ms: Option<usize>,
    escapes: Option<usize>,
}

impl<'a> Layout<'a> {
    fn new(names: &'a [String], columns: &Columns, options: TableOptions) -> Result<Self> {
        let required =
            |name| columns::find(names, name)?.map_or_else(|| fatal(columns.missing("column", name, names)), Ok);
        let of_dump = |name| if columns.are_chosen() { Ok(None) } else { columns::find(names, name) };
        let value = columns.value().map(required).transpose()?;
        Ok(Self {
            names,
            key: required(columns.key())?,
            value,
            fields: if value.is_none() { field_names(names, options.keep_case)? } else { Vec::new() },
            namespace: of_dump(NAMESPACE)?,
            expires_at_ms: of_dump(EXPIRES_AT_MS)?,
            escapes: of_dump(ESCAPES)?,
        })
    }

    /// The columns whose text ends up in the store.
    fn stored(&self) -> impl Iterator<Item = usize> {
        (0..self.names.len()).filter(|&column| column == self.key || self.value.is_none_or(|value| value == column))
    }

    fn unused(&self) -> Vec<String> {
        let used = [Some(self.key), self.value, self.namespace, self.expires_at_ms, self.escapes];
        let columns = (0..self.names.len()).filter(|&column| !used.contains(&Some(column)));
        columns.map(|column| self.names[column].clone()).collect()
    }

    /// Joined files have their headers in the middle, perhaps after a byte-order mark.
    fn is_header(&self, record: &Record) -> bool {
        let is_name = |column: usize| {
            let cell = record.bytes(column);
            let cell = cell.strip_prefix("\u{feff}".as_bytes()).unwrap_or(cell);
            cell.trim_ascii() == self.names[column].as_bytes()
        };
        record.width() >= self.names.len() && (0..self.names.len()).all(is_name) && self.check_shape(record).is_ok()
    }

    fn row<'r>(&self, record: &'r Record, overflow: Option<Overflow>) -> Result<Row<'r>> {
        self.check_shape(record)?;
        let optional = |column: Option<usize>| column.map(|column| record.text(column)).unwrap_or_default();
        let [key_escape, value_escape, namespace_escape] = parse_escapes(&optional(self.escapes))?;
        let namespace = match self.namespace {
            Some(column) => {
                String::from_utf8(unescape(record.bytes(column), namespace_escape, "the namespace")?.into())
                    .or_else(|_| bad_data("the namespace is not UTF-8"))?
                    .into()
            }
            None => Cow::default(),
        };
        match key_escape {
            Some(Escape::Absent) => return Ok(Row { namespace, ..Row::default() }),
            None if record.is_blank(self.key) => return intake::empty_key(&self.names[self.key]),
            _ => {}
        }
        let value = match (self.value, overflow) {
            (None, _) => Value::Short(self.to_json(record).into()),
            (Some(column), None) => Value::Short(unescape(record.bytes(column), value_escape, "the value")?),
            (Some(_), Some(overflow)) => match value_escape {
                Some(Escape::Hex) => Value::Long(overflow, Notation::Hex),
                Some(_) => Value::Long(overflow.without_leading(b'\'')?, Notation::Text),
                None => Value::Long(overflow, Notation::Text),
            },
        };
        let key = Some(unescape(record.bytes(self.key), key_escape, "the key")?);
        Ok(Row { namespace, key, value, expires_at_ms: columns::parse_deadline(&optional(self.expires_at_ms))? })
    }

    fn check_shape(&self, record: &Record) -> Result<()> {
        if record.has_stray_quote {
            return bad_data(format!("there is text after a closing quote; {QUOTE_ADVICE}"));
        }
        let expected = self.names.len();
        let (cells, advice) = match (record.width(), record.filled_width()) {
            (cells, _) if cells < expected => (cells, ""),
            (_, cells) if cells > expected => (cells, "; a cell that holds the separator needs quotes"),
            _ => return Ok(()),
        };
        let row = match record.quoted_line_ends {
            0 => "the row".to_owned(),
            line_ends => format!("the row of {}", count(line_ends + 1, "line")),
        };
        bad_data(format!("{row} has {} and the header has {expected}{advice}", count(cells as u64, "cell")))
    }

    /// Every cell is a string: whether 007 is a number is not ours to guess.
    fn to_json(&self, record: &Record) -> Vec<u8> {
        let mut json = Vec::new();
        for (column, field) in self.fields.iter().enumerate() {
            for (mark, text) in [(if column == 0 { b'{' } else { b',' }, field.as_str()), (b':', &record.text(column))]
            {
                json.push(mark);
                serde_json::to_writer(&mut json, text).expect("a vector takes any text");
            }
        }
        json.push(b'}');
        json
    }
}

/// In lower case, so that a header in capitals gives the same rows.
fn field_names(names: &[String], keep_case: bool) -> Result<Vec<String>> {
    let field = |(name, number): (&String, usize)| match name.as_str() {
        "" => format!("column_{number}"),
        _ if keep_case => name.clone(),
        _ => name.to_lowercase(),
    };
    let fields: Vec<_> = names.iter().zip(1..).map(field).collect();
    let mut seen = HashSet::new();
    match fields.iter().find(|field| !seen.insert(*field)) {
        Some(field) => fatal(format!(
            "two columns are named {}; rename one, or pass --keep-case if they differ in letter case",
            quoted(field)
        )),
        None => Ok(fields),
    }
}

/// The escapes of the key, the value and the namespace.
fn parse_escapes(cell: &str) -> Result<[Option<Escape>; 3]> {
    let mut escapes = [None; 3];
    for word in cell.split_whitespace() {
        let (column, name) = word.split_once(':').unwrap_or_default();
        match ([KEY, VALUE, NAMESPACE].iter().position(|known| *known == column), Escape::from_name(name)) {
            (Some(index), Some(escape)) if escape != Escape::Absent || column == KEY => escapes[index] = Some(escape),
            _ => {
                return bad_data(format!(
                    "{} is not one of a dump's {ESCAPES}; for a table of your own, pass --key and --value",
                    quoted(word)
                ));
            }
        }
    }
    Ok(escapes)
}

fn unescape<'a>(cell: &'a [u8], escape: Option<Escape>, what: &str) -> Result<Cow<'a, [u8]>> {
    match escape {
        Some(Escape::Hex) => {
            let mut bytes = Vec::new();
            Notation::Hex.decode(cell, what, &mut bytes).map(|()| bytes.into())
        }
        // A spreadsheet that saved the dump again may have dropped the apostrophe.
        Some(Escape::Apostrophe) => Ok(cell.strip_prefix(b"'").unwrap_or(cell).into()),
        Some(Escape::Absent) | None => Ok(cell.into()),
    }
}
