//! Detects a multi-line row whose lines would each be a valid row if the quotation marks were literal text.
//!
//! `load` treats such a row as ambiguous, so `dump` must not write one.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LikeRows {
    No,
    /// The first and the last line look like rows.
    AtTheEnds,
    /// The first line, the last line and most other lines look like rows. The rest could be titles or bad rows.
    Mostly,
}

#[derive(Default)]
pub struct RowShape {
    separator: u8,
    columns: usize,
    key_column: usize,
    /// The number of separators so far in the current line.
    separators: usize,
    /// The number of cells so far in the current line, up to the last that is not blank.
    filled: usize,
    has_key: bool,
    rows: u64,
    /// The number of lines that are not blank and do not look like rows.
    misfits: u64,
    starts_with_misfit: bool,
    ends_with_misfit: bool,
}

impl RowShape {
    pub fn new(separator: u8, columns: usize, key_column: usize) -> Self {
        Self { separator, columns, key_column, ..Self::default() }
    }

    pub fn feed(&mut self, text: &[u8]) {
        for &byte in text {
            match byte {
                _ if byte == self.separator => self.separators += 1,
                b'\r' | b'\n' => self.end_line(),
                b' ' => {}
                _ => {
                    self.filled = self.separators + 1;
                    self.has_key |= self.separators == self.key_column;
                }
            }
        }
    }

    pub fn finish(mut self) -> LikeRows {
        self.end_line();
        if self.rows < 2 || self.starts_with_misfit || self.ends_with_misfit {
            LikeRows::No
        } else if self.rows > 2 * self.misfits {
            LikeRows::Mostly
        } else {
            LikeRows::AtTheEnds
        }
    }

    fn end_line(&mut self) {
        if self.has_key && (self.filled..=self.separators + 1).contains(&self.columns) {
            self.rows += 1;
            self.ends_with_misfit = false;
        } else if self.filled > 0 {
            self.misfits += 1;
            self.starts_with_misfit |= self.rows == 0;
            self.ends_with_misfit = true;
        }
        (self.separators, self.filled, self.has_key) = (0, 0, false);
    }
}
