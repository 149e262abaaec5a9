//! A dump as JSON Lines: one object for each key.

use std::time::SystemTime;

use super::contents::{Contents, Item, Value};
use crate::cli::failure::Result;
use crate::cli::interchange::{self, EXPIRES_AT_MS, KEY, KEY_BASE64, NAMESPACE, VALUE, VALUE_BASE64};
use crate::cli::notation::Notation;
use crate::cli::output::Output;
use crate::cli::{json, readable};

pub fn write(contents: &Contents, output: &mut Output) -> Result<()> {
    let mut line = Vec::new();
    contents.for_each(|item| {
        line.clear();
        line.push(b'{');
        match item {
            Item::EmptyNamespace(name) => text_field(NAMESPACE, name, &mut line),
            Item::Entry(entry) => {
                let Some(value) = entry.value()? else { return Ok(()) };
                if !entry.namespace.is_empty() {
                    text_field(NAMESPACE, entry.namespace, &mut line);
                }
                key_field(entry.key, &mut line, output)?;
                value_fields(value, entry.metadata.expires_at, &mut line, output)?;
            }
        }
        line.extend_from_slice(b"}\n");
        output.write(&line)
    })
}

pub fn key_field(key: &[u8], line: &mut Vec<u8>, output: &mut Output) -> Result<()> {
    match str::from_utf8(key) {
        Ok(key) => text_field(KEY, key, line),
        Err(_) => bytes_field(KEY_BASE64, Value::Short(key.into()), line, output)?,
    }
    Ok(())
}

pub fn value_fields(value: Value, deadline: Option<SystemTime>, line: &mut Vec<u8>, output: &mut Output) -> Result<()> {
    match value.as_text() {
        Some(text) => text_field(VALUE, text, line),
        None => bytes_field(VALUE_BASE64, value, line, output)?,
    }
    if let Some(deadline) = deadline {
        start_field(EXPIRES_AT_MS, line);
        line.extend(interchange::to_unix_ms(deadline).to_string().into_bytes());
    }
    Ok(())
}

fn start_field(name: &str, line: &mut Vec<u8>) {
    let comma = if line.ends_with(b"{") { "" } else { "," };
    for part in [comma, "\"", name, "\":"] {
        line.extend_from_slice(part.as_bytes());
    }
}

pub fn text_field(name: &str, text: &str, line: &mut Vec<u8>) {
    start_field(name, line);
    let string = json::string(text);
    line.extend_from_slice(readable::json(&string).as_bytes());
}

fn bytes_field(name: &str, value: Value, line: &mut Vec<u8>, output: &mut Output) -> Result<()> {
    start_field(name, line);
    line.push(b'"');
    value.encode(Notation::Base64, line, output)?;
    line.push(b'"');
    Ok(())
}
