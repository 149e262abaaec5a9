//! Rows from the text that LMDB's `mdb_dump` writes. A named database becomes a namespace.
//!
//! A section is a header of `name=value` lines up to `HEADER=END`, then a line for each key and
//! each value, led by a space, up to `DATA=END`.

mod backslashes;
mod named_database;

use self::backslashes::BackslashCheck;
use super::row::{self, OVERFLOW_BYTES, Overflow, Row, Value};
use super::row_sink::RowSink;
use super::text::Text;
use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::notation::Notation;
use crate::cli::readable::quoted;

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "mdb_dump")]
pub struct MdbOptions {
    /// Treat every backslash in mdb_dump -p output as an escape; wrong for LMDB 0.9.24
    #[arg(long)]
    escaped_backslashes: bool,
}

struct Section {
    database: String,
    notation: Notation,
    has_duplicates: bool,
}

impl Section {
    /// Drops spaces at the end of a line, unless they can be data.
    fn trim<'a>(&self, line: &'a [u8]) -> &'a [u8] {
        if self.notation == Notation::Hex { line.trim_ascii_end() } else { line }
    }
}

pub fn read(text: &mut Text, options: MdbOptions, sink: &mut RowSink) -> Result<()> {
    while let Some(section) = read_header(text, options)? {
        read_data(text, &section, sink)?;
    }
    Ok(())
}

fn read_header(text: &mut Text, options: MdbOptions) -> Result<Option<Section>> {
    let mut section = Section { database: String::new(), notation: Notation::Hex, has_duplicates: false };
    let (mut has_begun, mut is_from_lmdb) = (false, false);
    let mut line = Vec::new();
    while has_begun || !text.peek()?.is_empty() {
        let number = read_short_line(text, &mut line)?;
        let setting = String::from_utf8_lossy(&line);
        match setting.trim_end().split_once('=') {
            Some(("HEADER", "END")) => {
                if section.notation == Notation::MdbPrint && (options.escaped_backslashes || !is_from_lmdb) {
                    section.notation = Notation::MdbPrintEscaped;
                }
                return Ok(Some(section));
            }
            // Berkeley DB's db_dump, whose format this is, has neither setting and escapes every backslash.
            Some(("mapsize" | "maxreaders", _)) => is_from_lmdb = true,
            Some(("VERSION", "1" | "2" | "3") | ("type", "btree" | "hash")) => {}
            Some(("format", "bytevalue")) => section.notation = Notation::Hex,
            Some(("format", "print")) => section.notation = Notation::MdbPrint,
            Some(("VERSION" | "format" | "type", _)) => {
                return fatal(format!("line {number}: {} is not supported", quoted(&line)));
            }
            Some(("database", _)) => section.database = setting["database=".len()..].to_owned(),
            Some(("duplicates" | "dupsort", flag)) => section.has_duplicates |= flag != "0",
            // The remaining settings only affect the size and sort order of LMDB's own file.
            Some(_) => {}
            None if setting.trim().is_empty() => continue,
            None => {
                return fatal(format!("line {number}: expected a header line of mdb_dump, not {}", quoted(&line)));
            }
        }
        has_begun = true;
    }
    Ok(None)
}

fn read_data(text: &mut Text, section: &Section, sink: &mut RowSink) -> Result<()> {
    let namespace = section.database.as_str();
    let (mut key_line, mut value_line, mut previous_key_line) = (Vec::new(), Vec::new(), Vec::new());
    let (mut key, mut value) = (Vec::new(), Vec::new());
    let (mut in_keys, mut in_values) = (BackslashCheck::default(), BackslashCheck::default());
    loop {
        let number = read_short_line(text, &mut key_line)?;
        match section.trim(&key_line) {
            b"DATA=END" if previous_key_line.is_empty() && !namespace.is_empty() => {
                return sink.take(number, Ok(Row { namespace: namespace.into(), ..Row::default() }));
            }
            b"DATA=END" => return in_keys.finish("key", sink).and_then(|()| in_values.finish("value", sink)),
            end if end.trim_ascii_end() == b"DATA=END" => {
                return fatal(format!(
                    "line {number}: spaces were added at the ends of lines, where with -p they are data; dump again"
                ));
            }
            [] if !key_line.starts_with(b" ") => continue,
            [] | [b' ', ..] => {}
            other => {
                return fatal(format!("line {number}: expected a key or DATA=END, not {}", quoted(other)));
            }
        }
        let overflow = read_value_line(text, &mut value_line, sink)?;

        key.clear();
        value.clear();
        let key_checked = if section.has_duplicates && key_line == previous_key_line {
            bad_data("this key has several values, and a store holds one; --skip-bad-rows keeps the first")
        } else {
            section.notation.decode(section.trim(&key_line[1..]), "the key", &mut key)
        };
        let line = number + u64::from(key_checked.is_ok());
        let value = key_checked.and_then(|()| match overflow {
            Some(overflow) => Ok(Value::Long(overflow, section.notation)),
            None => {
                section.notation.decode(section.trim(&value_line), "the value", &mut value)?;
                if namespace.is_empty() && named_database::is_entry(&value) {
                    return bad_data(format!(
                        "this is LMDB's own entry for the named database {}; dump the named ones with mdb_dump -a, \
                         and pass --skip-bad-rows for any other keys of the main one",
                        quoted(&key)
                    ));
                }
                if section.notation == Notation::MdbPrint {
                    in_keys.observe(number, &key);
                    in_values.observe(line, &value);
                }
                Ok(Value::Short(value.as_slice().into()))
            }
        });
        let key = Some(key.as_slice().into());
        sink.take(line, value.map(|value| Row { namespace: namespace.into(), key, value, expires_at_ms: None }))?;
        std::mem::swap(&mut key_line, &mut previous_key_line);
    }
}

/// Reads one line into `line`, and returns its line number.
fn read_short_line(text: &mut Text, line: &mut Vec<u8>) -> Result<u64> {
    let number = text.line;
    next_byte(text)?;
    line.clear();
    match text.read_line(line, row::MAX_ROW_BYTES)? {
        true => Ok(number),
        false => row::row_too_long(number),
    }
}

/// Reads the value's text into `line`. A long value goes to a temporary file instead, which is returned.
fn read_value_line(text: &mut Text, line: &mut Vec<u8>, sink: &RowSink) -> Result<Option<Overflow>> {
    match next_byte(text)? {
        b' ' => text.consume(1),
        // An empty value, after an editor has removed the spaces at the ends of lines.
        b'\r' | b'\n' => {}
        _ => return fatal(format!("line {}: expected the value of the key above", text.line)),
    }
    line.clear();
    if text.read_line(line, OVERFLOW_BYTES)? {
        return Ok(None);
    }
    sink.overflow()?.with_line(line, text).map(Some)
}

fn next_byte(text: &mut Text) -> Result<u8> {
    match text.peek()?.first() {
        Some(&byte) => Ok(byte),
        None => fatal(format!("line {}: the dump is cut short, before its DATA=END", text.line)),
    }
}
