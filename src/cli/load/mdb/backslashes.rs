//! The doubt in the output of `mdb_dump -p`.
//!
//! It writes a byte that is not printable as `\da`. LMDB 0.9.24 writes a backslash as it is, so the text
//! `C:\data` looks the same, and the header does not tell which release wrote it. `Notation::MdbPrint`
//! refuses the escapes that no release writes. What is left to judge by is the data around them.

use crate::cli::failure::{Result, fatal};
use crate::cli::load::intake::Intake;

/// What the keys, or the values, of one database have been like.
#[derive(Default)]
pub struct Backslashes {
    has_binary: bool,
    /// The first line that is text but for lone escapes.
    suspect: Option<u64>,
}

impl Backslashes {
    pub fn observe(&mut self, line: u64, decoded: &[u8]) {
        // A NUL ends a C string, and an escape character starts a colour.
        let is_odd = |letter: char| letter.is_control() && !"\0\t\n\r\x1b".contains(letter);
        let (mut has_odd, mut has_text, mut follows_binary) = (false, false, false);
        for chunk in decoded.utf8_chunks() {
            for letter in chunk.valid().chars().map(Some).chain(chunk.invalid().iter().map(|_| None)) {
                has_odd |= letter.is_none_or(is_odd);
                let is_binary = letter.is_none_or(|letter| letter == '\0' || is_odd(letter));
                self.has_binary |= std::mem::replace(&mut follows_binary, is_binary) && is_binary;
                has_text |= !is_binary;
            }
        }
        if has_odd && has_text {
            self.suspect.get_or_insert(line);
        } else {
            self.has_binary |= has_odd;
        }
    }

    /// Gives the verdict on the keys or values, once all have been seen.
    pub fn settle(self, what: &str, intake: &Intake) -> Result<()> {
        match self.suspect {
            Some(line) if !self.has_binary => fatal(format!(
                "line {line}: the {what} is text but for a backslash and two hex digits, which mdb_dump -p writes both \
                 for themselves and for one byte; dump again without -p, or pass --escaped-backslashes for the byte"
            )),
            Some(line) => {
                intake.remark(format_args!(
                    "line {line}: taking a backslash and two hex digits for one byte; only a dump without -p is exact"
                ));
                Ok(())
            }
            None => Ok(()),
        }
    }
}
