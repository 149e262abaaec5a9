//! Detects ambiguous backslashes in the output of `mdb_dump -p`.
//!
//! `mdb_dump -p` writes an unprintable byte as an escape such as `\da`. LMDB 0.9.24 does not escape the backslash
//! itself, so the text `C:\data` looks as if it had an escape, and the header does not say which release wrote the
//! dump. `Notation::MdbPrint` rejects the escapes that no release writes. For the others, this module guesses from the
//! surrounding data: an escape in otherwise pure text is probably a literal backslash.

use crate::cli::failure::{Result, fatal};
use crate::cli::load::row_sink::RowSink;

/// What has been seen so far in the keys, or in the values, of one database.
#[derive(Default)]
pub struct BackslashCheck {
    has_binary: bool,
    /// The first line that mixes text with escaped bytes that are unusual in text.
    suspect: Option<u64>,
}

impl BackslashCheck {
    pub fn observe(&mut self, line: u64, decoded: &[u8]) {
        // NUL and ESC are normal in text: NUL ends a C string, and ESC starts a terminal colour code.
        let is_unusual = |character: char| character.is_control() && !"\0\t\n\r\x1b".contains(character);
        let (mut has_unusual, mut has_text, mut follows_binary) = (false, false, false);
        for chunk in decoded.utf8_chunks() {
            for character in chunk.valid().chars().map(Some).chain(chunk.invalid().iter().map(|_| None)) {
                has_unusual |= character.is_none_or(is_unusual);
                let is_binary = character.is_none_or(|character| character == '\0' || is_unusual(character));
                self.has_binary |= std::mem::replace(&mut follows_binary, is_binary) && is_binary;
                has_text |= !is_binary;
            }
        }
        if has_unusual && has_text {
            self.suspect.get_or_insert(line);
        } else {
            self.has_binary |= has_unusual;
        }
    }

    /// Call after the last row. A suspect line is an error if the data is otherwise text, and a warning if some of the
    /// data is binary.
    pub fn finish(self, what: &str, sink: &RowSink) -> Result<()> {
        match self.suspect {
            Some(line) if !self.has_binary => fatal(format!(
                "line {line}: the {what} is text but for a backslash and two hex digits, which mdb_dump -p writes both \
                 for themselves and for one byte; dump again without -p, or pass --escaped-backslashes for the byte"
            )),
            Some(line) => {
                sink.warn(format_args!(
                    "line {line}: taking a backslash and two hex digits for one byte; only a dump without -p is exact"
                ));
                Ok(())
            }
            None => Ok(()),
        }
    }
}
