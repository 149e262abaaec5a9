//! JSON Lines, where a bad line can be skipped and a dump's long values are streamed.

use super::object::{self, Rows};
use crate::cli::failure::Result;
use crate::cli::interchange::VALUE_BASE64;
use crate::cli::load::row::{self, MAX_ROW_BYTES, OVERFLOW_BYTES, Overflow};
use crate::cli::load::row_sink::RowSink;
use crate::cli::load::text::{self, Text};

pub fn read(text: &mut Text, mut rows: Rows<'_>, sink: &mut RowSink) -> Result<()> {
    let mut line = Vec::new();
    while !text.peek()?.is_empty() {
        let number = text.line;
        let mut overflow = None;
        line.clear();
        if !text.read_line(&mut line, OVERFLOW_BYTES)? {
            if !rows.columns.are_chosen() {
                overflow = spill_value(text, &mut line, sink)?;
            }
            if !text.read_line(&mut line, MAX_ROW_BYTES)? {
                return row::row_too_long(number);
            }
        }
        let json = text::as_str(&line);
        // Concatenated files can have a byte-order mark in the middle.
        let json = json.trim_start_matches('\u{feff}').trim();
        if !json.is_empty() {
            rows.take(number, json, overflow, sink)?;
        }
    }
    Ok(())
}

/// If the partly read `line` ends inside the `value_base64` string, moves that whole string to a temporary file and
/// leaves an empty string in its place.
fn spill_value(text: &mut Text, line: &mut Vec<u8>, sink: &RowSink) -> Result<Option<Overflow>> {
    let Some(start) = memchr::memrchr(b'"', line).map(|quote| quote + 1) else { return Ok(None) };
    let closed_object = format!("{}\"}}", String::from_utf8_lossy(&line[..start]));
    if !object::ends_with_field(&closed_object, VALUE_BASE64) {
        return Ok(None);
    }
    let mut overflow = sink.overflow()?;
    overflow.append(line.drain(start..).as_slice())?;
    loop {
        let ahead = text.peek()?;
        let length = memchr::memchr3(b'"', b'\r', b'\n', ahead).unwrap_or(ahead.len());
        if length == 0 {
            return Ok(Some(overflow));
        }
        overflow.append(&ahead[..length])?;
        text.consume(length);
    }
}
