//! Rows from JSON Lines. Only strings are decoded; any other JSON is stored as it was written.

use std::borrow::Cow;

use super::columns::{self, Columns};
use super::intake::Intake;
use super::row::{self, MAX_ROW_BYTES, OVERFLOW_BYTES, Overflow, Row, Value};
use super::text::Text;
use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::interchange::{EXPIRES_AT_MS, KEY, KEY_BASE64, NAMESPACE, VALUE, VALUE_BASE64, are_alike};
use crate::cli::json::{self, Flaw, Parser};
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};

/// Of the line's own object. Those that are nested take no memory, and do not count.
const MAX_FIELDS: usize = 1_000_000;

const DUMP_FIELDS: [&str; 6] = [KEY, VALUE, NAMESPACE, EXPIRES_AT_MS, KEY_BASE64, VALUE_BASE64];

pub fn read(text: &mut Text, columns: &Columns, intake: &mut Intake) -> Result<()> {
    if text.look_ahead()?.trim_ascii_start().starts_with(b"[") {
        return fatal("this is a JSON array, not one object on each line; jq -c '.[]' converts it");
    }
    let mut line = Vec::new();
    let mut may_remark = !columns.are_chosen();
    while !text.peek()?.is_empty() {
        let number = text.line;
        let mut overflow = None;
        line.clear();
        if !text.read_line(&mut line, OVERFLOW_BYTES)? {
            if !columns.are_chosen() {
                overflow = divert_value(text, &mut line, intake)?;
            }
            if !text.read_line(&mut line, MAX_ROW_BYTES)? {
                return row::row_too_long(number);
            }
        }
        let json = String::from_utf8_lossy(&line);
        // Joined files have a byte-order mark in the middle.
        let json = json.trim_start_matches('\u{feff}').trim();
        if json.is_empty() {
            continue;
        }
        let row = Object::parse(json).and_then(|object| {
            let row = match columns.are_chosen() {
                true => object.chosen_row(columns, json)?,
                false => object.dumped_row(columns, overflow)?,
            };
            if may_remark && let Some(name) = object.unknown_field() {
                intake.remark(format_args!(
                    "ignoring other fields, such as {}; --key {KEY} stores whole rows",
                    quoted(name)
                ));
                may_remark = false;
            }
            Ok(row)
        });
        intake.take(number, row)?;
    }
    Ok(())
}

/// If the unfinished `line` ends inside the base64 of its value, moves all of that to an overflow
/// and leaves an empty string in its place.
fn divert_value(text: &mut Text, line: &mut Vec<u8>, intake: &Intake) -> Result<Option<Overflow>> {
    let Some(start) = memchr::memrchr(b'"', line).map(|quote| quote + 1) else { return Ok(None) };
    let closed = format!("{}\"}}", String::from_utf8_lossy(&line[..start]));
    if !Object::parse(&closed).is_ok_and(|object| object.names.last().is_some_and(|name| name == VALUE_BASE64)) {
        return Ok(None);
    }
    let mut overflow = intake.overflow()?;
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

/// The fields of one line, in order and with any repeats.
#[derive(Default)]
struct Object<'a> {
    names: Vec<Cow<'a, str>>,
    values: Vec<&'a str>,
}

impl<'a> Object<'a> {
    fn parse(json: &'a str) -> Result<Self> {
        if !json.starts_with('{') {
            return bad_data(format!("expected a JSON object, not {}", quoted(json)));
        }
        let (mut object, mut parser) = (Self::default(), Parser::new(json));
        match object.fill(&mut parser) {
            _ if object.names.len() > MAX_FIELDS => {
                bad_data(format!("the object is over the limit of {}", count(MAX_FIELDS as u64, "field")))
            }
            Ok(()) => Ok(object),
            Err(Flaw::Unfinished) => bad_data("the JSON object does not end on this line, as each one must"),
            Err(Flaw::Expected(what)) => {
                bad_data(format!("not valid JSON: expected {what} at byte {}", parser.offset + 1))
            }
        }
    }

    fn fill(&mut self, parser: &mut Parser<'a>) -> std::result::Result<(), Flaw> {
        while self.names.len() <= MAX_FIELDS
            && let Some(name) = parser.next_field(self.names.is_empty())?
        {
            self.names.push(json::unquote(name).unwrap_or(name.into()));
            self.values.push(parser.value()?);
        }
        parser.end()
    }

    /// The row as `--key` and `--value` describe it.
    fn chosen_row(&self, columns: &Columns, json: &'a str) -> Result<Row<'a>> {
        let key = to_bytes(scalar(self.require(columns, columns.key())?, KEY)?)?;
        if key.is_empty() {
            return row::empty_key(columns.key());
        }
        let value = match columns.value() {
            Some(name) => to_bytes(self.require(columns, name)?)?,
            None => json.as_bytes().into(),
        };
        Ok(Row { key: Some(key), value: Value::Short(value), ..Row::default() })
    }

    /// The row as `dump` writes it, of which a plain `key` and `value` are the simplest case.
    fn dumped_row(&self, columns: &Columns, overflow: Option<Overflow>) -> Result<Row<'a>> {
        let namespace = match self.get(NAMESPACE)? {
            None | Some("null") => Cow::default(),
            Some(json) => to_text(scalar(json, NAMESPACE)?)?,
        };
        if self.names.len() == 1 && !namespace.is_empty() {
            return Ok(Row { namespace, ..Row::default() });
        }
        let key = match self.base64(KEY_BASE64, KEY)? {
            Some(bytes) => bytes,
            None => to_bytes(scalar(self.require(columns, KEY)?, KEY)?)?,
        };
        let value = match (self.base64(VALUE_BASE64, VALUE)?, overflow) {
            (_, Some(overflow)) => Value::Long(overflow, Notation::Base64),
            (Some(bytes), None) => Value::Short(bytes),
            (None, None) => Value::Short(to_bytes(self.require(columns, VALUE)?)?),
        };
        let expires_at_ms = columns::parse_deadline(&to_text(self.get(EXPIRES_AT_MS)?.unwrap_or(""))?)?;
        Ok(Row { namespace, key: Some(key), value, expires_at_ms })
    }

    fn base64(&self, name: &str, plain_name: &str) -> Result<Option<Cow<'a, [u8]>>> {
        let Some(json) = self.get(name)? else { return Ok(None) };
        if self.get(plain_name)?.is_some() {
            return bad_data(format!("there is both a {plain_name} and a {name}; keep one"));
        }
        if !json.starts_with('"') {
            return bad_data(format!("{name} is not a string"));
        }
        let mut bytes = Vec::new();
        Notation::Base64.decode(&to_bytes(json)?, name, &mut bytes)?;
        Ok(Some(bytes.into()))
    }

    fn get(&self, name: &str) -> Result<Option<&'a str>> {
        Ok(columns::find(&self.names, name)?.map(|index| self.values[index]))
    }

    fn require(&self, columns: &Columns, name: &str) -> Result<&'a str> {
        self.get(name)?.map_or_else(|| bad_data(columns.missing("field", name, &self.names)), Ok)
    }

    fn unknown_field(&self) -> Option<&str> {
        let is_known =
            |name: &str| DUMP_FIELDS.contains(&name) || DUMP_FIELDS.iter().any(|known| are_alike(name, known));
        self.names.iter().map(AsRef::as_ref).find(|name| !is_known(name))
    }
}

/// Refuses JSON that cannot be a name. An error calls it `what`.
fn scalar<'a>(json: &'a str, what: &str) -> Result<&'a str> {
    if json == "null" || json.starts_with(['{', '[']) {
        return bad_data(format!("the {what} is {}, not a string or a number", quoted(json)));
    }
    Ok(json)
}

fn to_bytes(json: &str) -> Result<Cow<'_, [u8]>> {
    Ok(match to_text(json)? {
        Cow::Borrowed(text) => text.as_bytes().into(),
        Cow::Owned(text) => text.into_bytes().into(),
    })
}

/// The content of a string, or the source of anything else.
fn to_text(json: &str) -> Result<Cow<'_, str>> {
    json::unquote(json).map_or_else(
        || bad_data(format!("the string {} has half of a surrogate pair", quoted(&json[1..json.len() - 1]))),
        Ok,
    )
}
