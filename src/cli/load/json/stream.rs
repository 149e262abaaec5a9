//! Reads JSON one token or one value at a time, regardless of line ends.
//!
//! Syntax errors are fatal even with `--skip-bad-rows`, because the start of the next row is unknown.

use crate::cli::failure::{Result, fatal};
use crate::cli::json::{Parser, SyntaxError};
use crate::cli::load::row::{self, MAX_ROW_BYTES};
use crate::cli::load::text::{self, BYTE_ORDER_MARK, Text};
use crate::cli::readable::quoted;

pub struct Stream<'a> {
    text: &'a mut Text,
}

impl<'a> Stream<'a> {
    pub fn new(text: &'a mut Text) -> Self {
        Self { text }
    }

    pub fn line(&self) -> u64 {
        self.text.line
    }

    /// Moves to the next token, and returns its first byte.
    pub fn peek(&mut self) -> Result<Option<u8>> {
        loop {
            match self.text.peek()? {
                [b' ' | b'\t', ..] => self.text.consume(1),
                [b'\r' | b'\n', ..] => self.text.skip_line_end()?,
                // Concatenated files can have a byte-order mark in the middle.
                ahead if ahead.starts_with(BYTE_ORDER_MARK) => self.text.consume(BYTE_ORDER_MARK.len()),
                ahead => return Ok(ahead.first().copied()),
            }
        }
    }

    pub fn skip(&mut self, token: u8) -> Result<bool> {
        self.peek()?;
        self.text.skip(token)
    }

    pub fn expect(&mut self, token: u8, what: &str) -> Result<()> {
        if self.skip(token)? { Ok(()) } else { self.refuse(what) }
    }

    pub fn refuse<T>(&mut self, expected: &str) -> Result<T> {
        let line = self.line();
        match self.text.peek()?.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default() {
            [] => cut_short(line),
            found => fatal(format!("line {line}: not valid JSON: expected {expected}, not {}", quoted(found))),
        }
    }

    /// Validates the next value and returns its source text. If the value spans several lines, whitespace outside
    /// strings is removed, so that the result does not depend on indentation.
    pub fn value(&mut self) -> Result<String> {
        if matches!(self.peek()?, None | Some(b',' | b':' | b']' | b'}')) {
            return self.refuse("a value");
        }
        let first_line = self.line();
        let mut source = self.unchecked_value()?;
        let mut parser = Parser::new(&source);
        let checked = parser.value().and_then(|_| parser.end());
        self.text.line += text::line_ends(&source.as_bytes()[..parser.offset]).count() as u64;
        match checked {
            Ok(()) => {}
            Err(SyntaxError::Unfinished) if source.len() > MAX_ROW_BYTES => return row::row_too_long(first_line),
            Err(SyntaxError::Unfinished) if self.text.peek()?.is_empty() => return cut_short(self.line()),
            Err(SyntaxError::Unfinished) => {
                return fatal(format!("line {first_line}: not valid JSON: {}", quoted(&source)));
            }
            Err(flaw) => return fatal(format!("line {}: {flaw}", self.line())),
        }
        if source.len() > MAX_ROW_BYTES {
            return row::row_too_long(first_line);
        } else if self.line() > first_line {
            let mut strings = StringTracker::default();
            source
                .retain(|letter| strings.holds(u8::try_from(letter).unwrap_or(b'?')) || !letter.is_ascii_whitespace());
        }
        Ok(source)
    }

    /// Reads the next value by matching brackets and quotes, without validation. Stops after `MAX_ROW_BYTES`.
    fn unchecked_value(&mut self) -> Result<String> {
        let mut source = String::new();
        let mut strings = StringTracker::default();
        let mut depth = 0;
        let is_word = !matches!(self.peek()?, Some(b'"' | b'[' | b'{'));
        while source.len() <= MAX_ROW_BYTES {
            let ahead = self.text.peek()?;
            let end = match is_word {
                true => ahead.iter().position(|byte| b",]} \t\r\n".contains(byte)),
                false => ahead
                    .iter()
                    .position(|&byte| {
                        match byte {
                            _ if strings.holds(byte) => {}
                            b'[' | b'{' => depth += 1,
                            b']' | b'}' => depth -= 1,
                            _ => {}
                        }
                        depth == 0 && !strings.is_inside
                    })
                    .map(|last| last + 1),
            };
            let length = end.unwrap_or(ahead.len());
            source.push_str(&text::as_str(&ahead[..length]));
            self.text.consume(length);
            if end.is_some() || length == 0 {
                break;
            }
        }
        Ok(source)
    }
}

fn cut_short<T>(line: u64) -> Result<T> {
    fatal(format!("line {line}: the JSON is cut short"))
}

/// Tracks whether the current byte is inside a JSON string.
#[derive(Default)]
struct StringTracker {
    is_inside: bool,
    is_escaped: bool,
}

impl StringTracker {
    /// Takes the next byte, and returns whether a string is open after it.
    fn holds(&mut self, byte: u8) -> bool {
        if !std::mem::take(&mut self.is_escaped) {
            self.is_inside ^= byte == b'"';
            self.is_escaped = self.is_inside && byte == b'\\';
        }
        self.is_inside
    }
}
