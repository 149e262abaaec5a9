//! Rows from the text that RocksDB's `ldb dump --hex` and `ldb scan --hex` write.
//!
//! A line is `0xKEY ==> 0xVALUE`, or has a colon for the arrow. A dump ends with the number of its keys.

use super::intake::Intake;
use super::row::{OVERFLOW_BYTES, Row, Value};
use super::text::{BYTE_ORDER_MARK, Text};
use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};

const ARROW: &[u8] = b" ==> ";
const COLON: &[u8] = b" : ";
const TOTAL: &[u8] = b"Keys in range: ";
pub const ADVICE: &str = "dump with ldb dump --hex, and without --stats or --timestamp";

pub fn is_dump(start: &[u8]) -> bool {
    start.starts_with(TOTAL) || split(start).is_some()
}

/// Whether the first line could be from a dump without `--hex`, which cannot be read exactly.
pub fn is_plain_dump(start: &[u8]) -> bool {
    let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
    let has = |part: &[u8]| memchr::memmem::find(line, part).is_some();
    has(ARROW) || (has(COLON) && !has(b","))
}

/// The digits of the key, and all that follows the value's `0x`.
fn split(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let line = line.strip_prefix(b"0x")?;
    let (key, rest) = line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    Some((key, rest.strip_prefix(ARROW).or_else(|| rest.strip_prefix(COLON))?.strip_prefix(b"0x")?))
}

pub fn read(text: &mut Text, intake: &mut Intake) -> Result<()> {
    let (mut buffer, mut key, mut value) = (Vec::new(), Vec::new(), Vec::new());
    let (mut rows, mut is_unended) = (0, None);
    while !text.peek()?.is_empty() {
        let number = text.line;
        buffer.clear();
        let is_whole = text.read_line(&mut buffer, OVERFLOW_BYTES)?;
        let line = buffer.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&buffer).trim_ascii();
        if let Some(total) = line.strip_prefix(TOTAL) {
            check_total(number, total, std::mem::take(&mut rows))?;
            continue;
        } else if line.is_empty() {
            continue;
        }
        let digits = split(line);
        let overflow = match is_whole {
            true => None,
            false => Some(intake.overflow()?.with_line(digits.unwrap_or_default().1, text)?),
        };
        rows += 1;
        is_unended = (text.line == number).then_some(number);
        let row = match digits {
            Some(digits) => decode(digits, overflow.is_some(), &mut key, &mut value),
            None => bad_data(format!("expected 0xKEY ==> 0xVALUE, not {}; {ADVICE}", quoted(line))),
        };
        let value = overflow.map_or(Value::Short(value.as_slice().into()), |file| Value::Long(file, Notation::Hex));
        intake.take(number, row.map(|()| Row { key: Some(key.as_slice().into()), value, ..Row::default() }))?;
    }
    if let Some(line) = is_unended {
        return fatal(format!("line {line}: the dump is cut short; if this line is whole, add a line end"));
    } else if rows > 0 {
        intake.remark("no count of the keys ends the input, so it may be incomplete; ldb dump --hex writes one");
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
            "line {line}: ldb counted {} keys, and the dump has {}; dump again, or remove the line if you meant that",
            total.escape_ascii(),
            count(rows, "row")
        )),
    }
}
