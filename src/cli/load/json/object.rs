//! Converts a JSON object to a row.

use std::borrow::Cow;

use crate::cli::failure::{Result, bad_data};
use crate::cli::interchange::{EXPIRES_AT_MS, KEY, KEY_BASE64, NAMESPACE, VALUE, VALUE_BASE64, names_match};
use crate::cli::json::{self, Parser, SyntaxError};
use crate::cli::load::columns::{self, Columns};
use crate::cli::load::row::{self, Overflow, Row, Value};
use crate::cli::load::row_sink::RowSink;
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};

/// The limit on a row's top-level fields. Nested fields are not indexed in memory, so they do not count.
const MAX_FIELDS: usize = 1_000_000;

const DUMP_FIELDS: [&str; 6] = [KEY, VALUE, NAMESPACE, EXPIRES_AT_MS, KEY_BASE64, VALUE_BASE64];

pub struct Rows<'a> {
    pub columns: &'a Columns,
    may_warn: bool,
}

impl<'a> Rows<'a> {
    pub fn new(columns: &'a Columns) -> Self {
        Self { columns, may_warn: !columns.are_chosen() }
    }

    /// Parses `json` as one row and passes it to `sink`.
    pub fn take(&mut self, line: u64, json: &str, overflow: Option<Overflow>, sink: &mut RowSink) -> Result<()> {
        if let Some(row) = parse_simple_pair(json)
            && !self.columns.are_chosen()
        {
            return sink.take(line, Ok(row));
        }
        let row = Object::parse(json).and_then(|object| {
            let row = match self.columns.are_chosen() {
                true => object.chosen_row(self.columns, json)?,
                false => object.dumped_row(self.columns, overflow)?,
            };
            if self.may_warn
                && let Some(name) = object.names.iter().find(|name| !is_dump_field(name))
            {
                sink.warn(format_args!(
                    "ignoring other fields, such as {}; --key {KEY} stores whole rows, and --map each field",
                    quoted(&**name)
                ));
                self.may_warn = false;
            }
            Ok(row)
        });
        sink.take(line, row)
    }

    /// Passes one entry of a map to `sink`. `name` and `json` are the JSON text of its name and value. `--key` and
    /// `--value` select fields inside that value.
    pub fn take_pair(&mut self, line: u64, name: &str, json: &str, sink: &mut RowSink) -> Result<()> {
        if self.columns.has_key() {
            return self.take(line, json, None, sink);
        }
        let value = match self.columns.value() {
            Some(field) if self.columns.are_chosen() => {
                Object::parse(json).and_then(|object| object.require(self.columns, field))
            }
            _ => Ok(json),
        };
        let row = value
            .and_then(to_bytes)
            .and_then(|value| Ok(Row { key: Some(to_bytes(name)?), value: Value::Short(value), ..Row::default() }));
        sink.take(line, row)
    }
}

/// Fast path for the most common row of a dump: exactly `key` and `value`, in that order, both strings.
fn parse_simple_pair(json: &str) -> Option<Row<'_>> {
    let mut parser = Parser::new(json);
    let mut string = |name: &str| {
        parser.next_field(name == KEY).ok()?.filter(|source| source[1..source.len() - 1] == *name)?;
        to_bytes(parser.value().ok().filter(|source| source.starts_with('"'))?).ok()
    };
    let (key, value) = (string(KEY)?, string(VALUE)?);
    (parser.rest() == "}").then(|| Row { key: Some(key), value: Value::Short(value), ..Row::default() })
}

pub fn is_dump_field(name: &str) -> bool {
    DUMP_FIELDS.iter().any(|known| names_match(name, known))
}

pub fn is_key_or_value(name: &str) -> bool {
    [KEY, VALUE, KEY_BASE64, VALUE_BASE64].iter().any(|known| names_match(name, known))
}

pub fn ends_with_field(json: &str, name: &str) -> bool {
    Object::parse(json).is_ok_and(|object| object.names.last().is_some_and(|last| last == name))
}

/// The fields of one object, in order and with any repeats.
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
        let mut object = Self::default();
        let mut parser = Parser::new(json);
        match object.fill(&mut parser) {
            _ if object.names.len() > MAX_FIELDS => {
                bad_data(format!("the object is over the limit of {}", count(MAX_FIELDS as u64, "field")))
            }
            Ok(()) => Ok(object),
            Err(SyntaxError::Unfinished) => {
                bad_data("the JSON object does not end on this line, as in JSON Lines; --format json takes any layout")
            }
            Err(flaw) => bad_data(format!("{flaw} at byte {}", parser.offset + 1)),
        }
    }

    fn fill(&mut self, parser: &mut Parser<'a>) -> std::result::Result<(), SyntaxError> {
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
        self.find(name)?.map_or_else(|| bad_data(columns.missing("field", name, &self.names)), Ok)
    }

    /// Looks for a field named exactly `path`, and then for a nested field, as in `user.id`.
    fn find(&self, path: &str) -> Result<Option<&'a str>> {
        let mut found = self.get(path)?;
        for (dot, _) in path.match_indices('.') {
            if found.is_none()
                && let Some(inner) = self.get(&path[..dot])?.filter(|json| json.starts_with('{'))
            {
                found = Self::parse(inner)?.find(&path[dot + 1..])?;
            }
        }
        Ok(found)
    }
}

/// Rejects null, objects and arrays, which cannot be a key or a namespace. `what` names the field in the error.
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

/// Decodes a JSON string. Any other JSON value is returned unchanged.
fn to_text(json: &str) -> Result<Cow<'_, str>> {
    json::unquote(json).map_or_else(
        || bad_data(format!("the string {} has half of a surrogate pair", quoted(&json[1..json.len() - 1]))),
        Ok,
    )
}
