//! What the first object of a file says about the file's layout.

use super::object;
use crate::cli::failure::Result;
use crate::cli::interchange::{NAMESPACE, are_alike};
use crate::cli::json::{self, Flaw, Parser};
use crate::cli::load::row::MAX_ROW_BYTES;
use crate::cli::load::text::{self, LOOK_AHEAD_BYTES, Text};
use crate::cli::readable::quoted;

/// An object that has shown this many fields, and no key or value, need not be read to its end.
const MAP_FIELDS: usize = 1_000;
/// The most fields that are taken for the wrapping of an API's answer.
const WRAPPER_FIELDS: usize = 16;

#[derive(Default)]
pub struct Opening {
    pub line: u64,
    /// It is sound, and nothing follows, as far as it was read.
    pub is_alone: bool,
    pub is_indented: bool,
    /// Another object follows without a line end.
    pub shares_its_line: bool,
    /// It has the key or the value of a dump's row, or only its namespace.
    pub is_like_a_row: bool,
    pub has_other_fields: bool,
    /// The first field of a possible wrapper that holds an array of objects.
    pub list: Option<String>,
    fields: usize,
    is_unfinished: bool,
}

impl Opening {
    /// Consumes nothing. With `may_be_map`, it looks past long values for a key.
    pub fn study(text: &mut Text, may_be_map: bool) -> Result<Self> {
        let mut wanted = LOOK_AHEAD_BYTES;
        loop {
            let ahead = text.fill(wanted)?;
            let opening = Self::of(&String::from_utf8_lossy(ahead));
            let is_open = may_be_map && opening.is_unfinished && !opening.is_like_a_row && opening.fields < MAP_FIELDS;
            if !is_open || ahead.len() < wanted || wanted >= MAX_ROW_BYTES {
                return Ok(opening);
            }
            wanted *= 4;
        }
    }

    fn of(ahead: &str) -> Self {
        let source = ahead.trim_start();
        let blank_lines = text::line_ends(&ahead.as_bytes()[..ahead.len() - source.len()]).count();
        let mut opening = Self { line: 1 + blank_lines as u64, ..Self::default() };
        let mut parser = Parser::new(source);
        let flaw = opening.note_fields(&mut parser).err();
        let (read, rest) = source.split_at_checked(parser.offset).unwrap_or((source, ""));
        let first_line = source.split(['\r', '\n']).next().unwrap_or_default().trim_end();
        opening.is_unfinished = flaw == Some(Flaw::Unfinished);
        opening.is_alone = !source.is_empty() && (opening.is_unfinished || (flaw.is_none() && rest.trim().is_empty()));
        // Otherwise a flaw is more likely a bad line among JSON Lines.
        let is_sound = flaw.is_none() || opening.is_unfinished;
        opening.is_indented = first_line == "{" || (is_sound && read.trim_end().len() > first_line.len());
        opening.shares_its_line = flaw.is_none() && rest.trim_start_matches([' ', '\t']).starts_with('{');
        opening.list.take_if(|_| opening.fields > WRAPPER_FIELDS);
        opening
    }

    fn note_fields(&mut self, parser: &mut Parser<'_>) -> std::result::Result<(), Flaw> {
        let mut has_namespace = false;
        while let Some(name) = parser.next_field(self.fields == 0)? {
            let name = json::unquote(name).unwrap_or_default();
            self.fields += 1;
            self.is_like_a_row |= object::is_key_or_value(&name);
            self.has_other_fields |= !object::is_dump_field(&name);
            has_namespace |= are_alike(&name, NAMESPACE);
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
