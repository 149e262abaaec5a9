//! Inspects the first JSON object of a file to detect the file's layout.

use super::object;
use crate::cli::failure::Result;
use crate::cli::interchange::{NAMESPACE, names_match};
use crate::cli::json::{self, Parser, SyntaxError};
use crate::cli::load::row::MAX_ROW_BYTES;
use crate::cli::load::text::{self, LOOK_AHEAD_BYTES, Text};
use crate::cli::readable::quoted;

/// After this many fields with no key or value field, the object is assumed to be a map and inspection stops.
const MAP_FIELDS: usize = 1_000;
/// An object with more fields than this is not considered an API response that wraps the rows.
const WRAPPER_FIELDS: usize = 16;

#[derive(Default)]
pub struct FirstObject {
    pub line: u64,
    /// The object is valid and nothing follows it, as far as the input was read.
    pub is_alone: bool,
    pub is_indented: bool,
    /// Another object follows without a line end.
    pub shares_its_line: bool,
    /// The object has the key or value field of a dump's row, or has only a `namespace` field.
    pub is_like_a_row: bool,
    pub has_other_fields: bool,
    /// The name of the first field that holds an array of objects, if this object could be an API response.
    pub list: Option<String>,
    fields: usize,
    is_unfinished: bool,
}

impl FirstObject {
    /// Looks ahead without consuming input. With `may_be_map`, it reads past long values in search of a key or value
    /// field.
    pub fn inspect(text: &mut Text, may_be_map: bool) -> Result<Self> {
        let mut wanted = LOOK_AHEAD_BYTES;
        loop {
            let ahead = text.fill(wanted)?;
            let first_object = Self::of(&String::from_utf8_lossy(ahead));
            let needs_more = may_be_map
                && first_object.is_unfinished
                && !first_object.is_like_a_row
                && first_object.fields < MAP_FIELDS;
            if !needs_more || ahead.len() < wanted || wanted >= MAX_ROW_BYTES {
                return Ok(first_object);
            }
            wanted *= 4;
        }
    }

    fn of(ahead: &str) -> Self {
        let source = ahead.trim_start();
        let blank_lines = text::line_ends(&ahead.as_bytes()[..ahead.len() - source.len()]).count();
        let mut first_object = Self { line: 1 + blank_lines as u64, ..Self::default() };
        let mut parser = Parser::new(source);
        let error = first_object.note_fields(&mut parser).err();
        let (read, rest) = source.split_at_checked(parser.offset).unwrap_or((source, ""));
        let first_line = source.split(['\r', '\n']).next().unwrap_or_default().trim_end();
        first_object.is_unfinished = error == Some(SyntaxError::Unfinished);
        first_object.is_alone =
            !source.is_empty() && (first_object.is_unfinished || (error.is_none() && rest.trim().is_empty()));
        // A syntax error more likely means a bad line in JSON Lines than an indented object.
        let is_valid = error.is_none() || first_object.is_unfinished;
        first_object.is_indented = first_line == "{" || (is_valid && read.trim_end().len() > first_line.len());
        first_object.shares_its_line = error.is_none() && rest.trim_start_matches([' ', '\t']).starts_with('{');
        if first_object.fields > WRAPPER_FIELDS {
            first_object.list = None;
        }
        first_object
    }

    fn note_fields(&mut self, parser: &mut Parser<'_>) -> std::result::Result<(), SyntaxError> {
        let mut has_namespace = false;
        while let Some(name) = parser.next_field(self.fields == 0)? {
            let name = json::unquote(name).unwrap_or_default();
            self.fields += 1;
            self.is_like_a_row |= object::is_key_or_value(&name);
            self.has_other_fields |= !object::is_dump_field(&name);
            has_namespace |= names_match(&name, NAMESPACE);
            if parser.rest().strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{')) {
                self.list.get_or_insert(name.into_owned());
            }
            parser.value()?;
        }
        self.is_like_a_row |= has_namespace && self.fields == 1;
        Ok(())
    }

    pub fn advice(&self) -> String {
        let rows = self.list.iter().map(|name| format!("--rows {} if that field holds the rows, or ", quoted(name)));
        format!("pass {}--map if it maps keys to values", rows.collect::<String>())
    }
}
