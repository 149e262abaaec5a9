//! A dump as CSV or TSV: `key` and `value`, and further columns only if some row needs them.

use super::contents::{Contents, Item, Value};
use crate::cli::failure::Result;
use crate::cli::interchange::{self, COLUMNS, Escape, KEY, NAMESPACE, VALUE};
use crate::cli::notation::Notation;
use crate::cli::output::Output;
use crate::cli::readable;
use crate::cli::row_shape::{LikeRows, RowShape};

pub fn write(contents: &Contents, separator: u8, raw: bool, output: &mut Output) -> Result<()> {
    let rules = Rules { raw, for_terminal: output.is_terminal };
    let mut is_used = [true, true, contents.names().count() > 1, false, false];
    contents.survey(|item| {
        for (is_used, cell) in is_used.iter_mut().zip(rules.cells(item)?.into_iter().flatten()) {
            *is_used |= cell.content.as_text() != Some("");
        }
        Ok(())
    })?;

    let mut line = Vec::new();
    let mut write_row = |cells: [Cell; 5]| {
        // If the lines of a multi-line row look like rows themselves, `load` cannot tell whether the quotes are literal
        // text. Quoting every cell removes the ambiguity.
        let quotes_all = separator == b'\t' && is_like_rows(&cells, is_used, separator);
        for (cell, _) in cells.into_iter().zip(is_used).filter(|(_, is_used)| *is_used) {
            cell.encode(quotes_all, &mut line, output)?;
            line.push(separator);
        }
        line.pop();
        line.push(b'\n');
        output.write(line.drain(..))
    };
    write_row(COLUMNS.map(Cell::literal))?;
    contents.for_each(|item| rules.cells(item)?.map_or(Ok(()), &mut write_row))
}

fn is_like_rows(cells: &[Cell; 5], is_used: [bool; 5], separator: u8) -> bool {
    let used = || cells.iter().zip(is_used).filter(|(_, is_used)| *is_used);
    let mut shape = RowShape::new(separator, used().count(), 0);
    for (index, (cell, _)) in used().enumerate() {
        if index > 0 {
            shape.feed(&[separator]);
        }
        for part in ["\"", cell.literal_text().unwrap_or_default(), "\""] {
            shape.feed(part.as_bytes());
        }
    }
    shape.finish() != LikeRows::No
}

/// Whether `load` would mistake the row for the header of another table. The exact row `key,value` is safe, because
/// `load` reads it as data.
fn is_like_a_header(key: &Cell, value: &Cell, namespace: &str) -> bool {
    let (Some(key), Some(value)) = (key.literal_text(), value.literal_text()) else { return false };
    let cells = [key.trim_start_matches('\u{feff}'), value, namespace];
    let has = |name| cells.iter().any(|cell| interchange::names_match(cell, name));
    has(KEY) && has(VALUE) && (key, value, namespace) != (KEY, VALUE, "")
}

struct Rules {
    raw: bool,
    for_terminal: bool,
}

impl Rules {
    /// The cells of a row, in the order of `COLUMNS`.
    fn cells(&self, item: Item<'_>) -> Result<Option<[Cell; 5]>> {
        let (key, value, namespace, deadline) = match item {
            Item::EmptyNamespace(name) => {
                (Cell { escape: Some(Escape::Absent), ..Cell::literal("") }, Cell::literal(""), name, None)
            }
            Item::Entry(entry) => {
                let Some(value) = entry.value()? else { return Ok(None) };
                let mut key = self.cell(Value::Short(entry.key.into()));
                let mut value = self.cell(value);
                if is_like_a_header(&key, &value, entry.namespace) {
                    (key.escape, value.escape) = (Some(Escape::Hex), Some(Escape::Hex));
                } else if entry.key.is_empty() {
                    // Without an escape, `load` would reject the empty cell as a missing key.
                    key.escape = Some(Escape::Hex);
                }
                (key, value, entry.namespace, entry.metadata.expires_at)
            }
        };
        let namespace = self.cell(Value::Short(namespace.into()));
        let deadline = deadline.map_or(String::new(), |time| interchange::to_unix_ms(time).to_string());
        let escapes: Vec<_> = [(KEY, &key), (VALUE, &value), (NAMESPACE, &namespace)]
            .into_iter()
            .filter_map(|(column, cell)| Some(format!("{column}:{}", cell.escape?.name())))
            .collect();
        Ok(Some([key, value, namespace, Cell::literal(&deadline), Cell::literal(&escapes.join(" "))]))
    }

    fn cell(&self, content: Value) -> Cell {
        let escape = match content.as_text() {
            None => Some(Escape::Hex),
            Some(text) if self.for_terminal && text.contains(readable::is_control) => Some(Escape::Hex),
            Some(_) if self.raw => None,
            // Spreadsheets drop a NUL or end the cell at it.
            Some(text) if text.contains('\0') => Some(Escape::Hex),
            Some(text) => is_formula(text).then_some(Escape::Apostrophe),
        };
        Cell { content, escape }
    }
}

fn is_formula(text: &str) -> bool {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_negative_number = text.strip_prefix('-').is_some_and(|rest| rest.splitn(2, '.').all(is_digits));
    let starts_one =
        text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
    starts_one && !is_negative_number
}

struct Cell {
    content: Value,
    escape: Option<Escape>,
}

impl Cell {
    fn literal(text: &str) -> Self {
        Self { content: Value::Short(text.into()), escape: None }
    }

    /// `None` if it is written in hex.
    fn literal_text(&self) -> Option<&str> {
        if self.escape == Some(Escape::Hex) { None } else { self.content.as_text() }
    }

    fn encode(self, is_quoted: bool, line: &mut Vec<u8>, output: &mut Output) -> Result<()> {
        let quote = if is_quoted { &b"\""[..] } else { b"" };
        let Some(text) = self.literal_text() else {
            line.extend_from_slice(quote);
            self.content.encode(Notation::Hex, line, output)?;
            line.extend_from_slice(quote);
            return Ok(());
        };
        let apostrophe = if self.escape == Some(Escape::Apostrophe) { "'" } else { "" };
        // A spreadsheet may split at any of these, whichever separator the file uses.
        let needs_quotes = text.bytes().any(|byte| b"\",;\t\r\n".contains(&byte)) || text.trim() != text;
        if is_quoted || needs_quotes {
            line.extend(format!("\"{apostrophe}{}\"", text.replace('"', "\"\"")).into_bytes());
        } else {
            line.extend_from_slice(apostrophe.as_bytes());
            line.extend_from_slice(text.as_bytes());
        }
        Ok(())
    }
}
