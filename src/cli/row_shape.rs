//! Whether the lines of one row of a table would be rows themselves, if quotation marks were text.
//!
//! `load` doubts such a row, and so `dump` must not write one.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LikeRows {
    No,
    /// The first and the last line are.
    AtTheEnds,
    /// So are most of those between. The others could be titles or bad rows.
    Mostly,
}

#[derive(Default)]
pub struct RowShape {
    separator: u8,
    columns: usize,
    key_column: usize,
    /// In the line so far: the separators, and the cells up to the last that is not blank.
    separators: usize,
    filled: usize,
    has_key: bool,
    rows: u64,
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
