//! Rows from the text that RocksDB's `ldb dump --hex` and `ldb scan --hex` write.
//!
//! A line is `0xKEY ==> 0xVALUE`, or has a colon for the arrow. A dump ends with the number of its keys.
//!
//! At a damaged block, `ldb dump` stops, prints the number of keys so far and exits with 0. `ldb scan` exits with 1.
//! Neither text shows the damage, so all advice is to scan into a file, and to load that only if `ldb` succeeded.

use std::io::{self, IsTerminal};

use super::row::{OVERFLOW_BYTES, Row, Value};
use super::row_sink::RowSink;
use super::text::{BYTE_ORDER_MARK, Text};
use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};

const ARROW: &[u8] = b" ==> ";
const COLON: &[u8] = b" : ";
const TOTAL: &[u8] = b"Keys in range: ";
pub const ADVICE: &str = "export with ldb scan --hex > FILE, without --timestamp, and load FILE if ldb succeeds";
const WIDE_COLUMNS: &str = "this key has wide columns (from RocksDB's PutEntity), and hashkv keeps one value for \
                            each key; merge its columns into one value, or pass --skip-bad-rows to leave it out";

pub fn is_dump(start: &[u8]) -> bool {
    start.starts_with(TOTAL) || split(start).is_some() || has_wide_columns(start)
}

/// Whether the first line could be from a dump without `--hex`, which cannot be read exactly.
pub fn is_plain_dump(start: &[u8]) -> bool {
    let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let has = |part: &[u8]| memchr::memmem::find(line, part).is_some();
    has(ARROW) || (has(COLON) && !has(b","))
}

/// The digits of the key, and all that follows the arrow or the colon.
fn split_key(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let line = line.strip_prefix(b"0x")?;
    let (key, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    Some((key, rest.strip_prefix(ARROW).or_else(|| rest.strip_prefix(COLON))?))
}

/// The digits of the key, and all that follows the value's `0x`.
fn split(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, rest) = split_key(line)?;
    Some((key, rest.strip_prefix(b"0x")?))
}

/// `ldb` writes each column as `0xNAME:0xVALUE`, and leaves out a name or a value that is empty.
fn has_wide_columns(line: &[u8]) -> bool {
    let Some((_, columns)) = split_key(line) else { return false };
    // Most lines have a plain value, and this search passes over it much faster than a check of each digit.
    let Some(colon) = memchr::memchr(b':', columns) else { return false };
    let name = &columns[..colon];
    name.is_empty() || name.strip_prefix(b"0x").is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
}

pub fn read(text: &mut Text, sink: &mut RowSink) -> Result<()> {
    let (mut buffer, mut key, mut value) = (Vec::new(), Vec::new(), Vec::new());
    let mut rows = 0;
    let mut unterminated_line = None;
    let mut has_total = false;
    while !text.peek()?.is_empty() {
        let number = text.line;
        buffer.clear();
        let is_whole = text.read_line(&mut buffer, OVERFLOW_BYTES)?;
        let line = buffer.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&buffer).trim_ascii();
        if let Some(total) = line.strip_prefix(TOTAL) {
            check_total(number, total, std::mem::take(&mut rows))?;
            has_total = true;
            continue;
        } else if line.is_empty() {
            continue;
        }
        let digits = split(line);
        let overflow = match is_whole {
            true => None,
            false => Some(sink.overflow()?.with_line(digits.unwrap_or_default().1, text)?),
        };
        rows += 1;
        unterminated_line = (text.line == number).then_some(number);
        let row = match digits {
            _ if has_wide_columns(line) => bad_data(WIDE_COLUMNS),
            Some(digits) => decode(digits, overflow.is_some(), &mut key, &mut value),
            None => bad_data(format!("expected 0xKEY ==> 0xVALUE, not {}; {ADVICE}", quoted(line))),
        };
        let value = overflow.map_or(Value::Short(value.as_slice().into()), |file| Value::Long(file, Notation::Hex));
        sink.take(number, row.map(|()| Row { key: Some(key.as_slice().into()), value, ..Row::default() }))?;
    }
    if let Some(line) = unterminated_line {
        return fatal(format!("line {line}: the dump is cut short; if this line is whole, add a line end"));
    } else if rows > 0 {
        sink.warn("the input may be incomplete unless ldb scan exited with status 0");
    } else if has_total && io::stderr().is_terminal() {
        // Warn only on a terminal, because some scripts treat any output on standard error as a failure.
        sink.warn(format_args!("ldb dump stops without an error where a database is damaged; {ADVICE}"));
    }
    Ok(())
}

fn decode(digits: (&[u8], &[u8]), is_long: bool, key: &mut Vec<u8>, value: &mut Vec<u8>) -> Result<()> {
    key.clear();
    value.clear();
    Notation::Hex.decode(digits.0, "the key", key)?;
    if is_long { Ok(()) } else { Notation::Hex.decode(digits.1, "the value", value) }
}

fn check_total(line: u64, total: &[u8], rows: u64) -> Result<()> {
    match total == rows.to_string().as_bytes() {
        true => Ok(()),
        false => fatal(format!(
            "line {line}: ldb counted {} keys, and the dump has {}; export again, or remove the line if you meant that",
            total.escape_ascii(),
            count(rows, "row")
        )),
    }
}
