//! Splits one record of a table into cells.
//!
//! The `csv` crate is not used because it silently accepts an unclosed quote and text after a closing quote, and does
//! not report which cells were quoted.

use crate::cli::load::text;

pub const QUOTE_ADVICE: &str =
    "double each quote inside a quoted cell, or pass --no-quotes if quotes are ordinary text";

#[derive(Clone, Copy)]
pub struct Dialect {
    pub separator: u8,
    pub has_quotes: bool,
    /// Whether to drop the spaces around a cell, outside its quotes.
    pub trims: bool,
}

impl Dialect {
    /// Whether a standard says that quotes enclose cells.
    pub fn is_csv(self) -> bool {
        b",;".contains(&self.separator)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    CellStart,
    Unquoted,
    Quoted,
    /// After a quote that either ends the cell or is the first of a doubled one.
    QuoteSeen,
    Closed,
}

pub struct Record {
    dialect: Dialect,
    state: State,
    text: Vec<u8>,
    /// For each finished cell, its end in `text` and whether it was quoted.
    cells: Vec<(usize, bool)>,
    /// Whether the last byte was a CR. If the record ends there, the LF of a CRLF may still be in the input.
    pub follows_cr: bool,
    pub has_stray_quote: bool,
    /// Whether a cell has an escaped quote (`""`). A pair right after a separator does not count, because it could be
    /// an empty cell.
    pub has_doubled_quote: bool,
    pub quoted_line_ends: u64,
}

impl Record {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            state: State::CellStart,
            text: Vec::new(),
            cells: Vec::new(),
            follows_cr: false,
            has_stray_quote: false,
            has_doubled_quote: false,
            quoted_line_ends: 0,
        }
    }

    pub fn clear(&mut self) {
        self.text.clear();
        self.cells.clear();
        self.follows_cr = false;
        self.has_stray_quote = false;
        self.has_doubled_quote = false;
        self.quoted_line_ends = 0;
    }

    /// Parses more of the record from `input`, and adds the number of line ends to `line`. Empty input means end of
    /// file. Returns the number of bytes consumed, and whether the record is complete.
    pub fn feed(&mut self, input: &[u8], line: &mut u64) -> (usize, bool) {
        let mut used = 0;
        while let Some(&byte) = input.get(used) {
            used += 1;
            let ends_crlf = std::mem::replace(&mut self.follows_cr, byte == b'\r') && byte == b'\n';
            let is_line_end = matches!(byte, b'\r' | b'\n');
            if is_line_end && !ends_crlf {
                *line += 1;
                self.quoted_line_ends += u64::from(self.is_in_quotes());
            }
            match (self.state, byte) {
                (State::Quoted, b'"') => self.state = State::QuoteSeen,
                (State::Quoted, _) => self.push(byte, State::Quoted),
                (State::QuoteSeen, b'"') => {
                    self.has_doubled_quote |= self.text.last() != Some(&self.dialect.separator);
                    self.push(byte, State::Quoted);
                }
                _ if is_line_end => {
                    self.end_cell();
                    return (used, true);
                }
                _ if byte == self.dialect.separator => self.end_cell(),
                (State::CellStart, b'"') if self.dialect.has_quotes => self.state = State::Quoted,
                (State::CellStart, b' ') if self.dialect.trims => {}
                (State::CellStart | State::Unquoted, _) => self.push(byte, State::Unquoted),
                (State::QuoteSeen | State::Closed, b' ') => self.state = State::Closed,
                (State::QuoteSeen | State::Closed, _) => {
                    self.has_stray_quote = true;
                    self.push(byte, State::Unquoted);
                }
            }
            used += self.take_plain(&input[used..]);
        }
        if input.is_empty() && !self.is_in_quotes() {
            self.end_cell();
        }
        (input.len(), input.is_empty())
    }

    /// Fast path: copies the run of bytes that cannot change the parser's state, and returns its length.
    fn take_plain(&mut self, input: &[u8]) -> usize {
        let end = match self.state {
            State::Quoted if !self.follows_cr => b'"',
            State::Unquoted => self.dialect.separator,
            _ => return 0,
        };
        let length = memchr::memchr3(end, b'\r', b'\n', input).unwrap_or(input.len());
        self.text.extend_from_slice(&input[..length]);
        length
    }

    fn push(&mut self, byte: u8, state: State) {
        self.text.push(byte);
        self.state = state;
    }

    fn end_cell(&mut self) {
        self.cells.push((self.text.len(), matches!(self.state, State::QuoteSeen | State::Closed)));
        self.state = State::CellStart;
    }

    pub fn is_in_quotes(&self) -> bool {
        self.state == State::Quoted
    }

    pub fn memory_bytes(&self) -> usize {
        self.text.len() + self.cells.len() * size_of::<(usize, bool)>()
    }

    /// The number of finished cells.
    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Removes what has been read of the unfinished cell, if that is more than `limit`.
    pub fn take_unfinished(&mut self, limit: usize) -> Option<Vec<u8>> {
        let start = self.start(self.width());
        (self.text.len() - start > limit).then(|| self.text.split_off(start))
    }

    #[inline]
    pub fn bytes(&self, column: usize) -> &[u8] {
        let (end, is_quoted) = self.cells[column];
        let cell = &self.text[self.start(column)..end];
        if self.dialect.trims && !is_quoted { cell.trim_ascii() } else { cell }
    }

    pub fn text(&self, column: usize) -> std::borrow::Cow<'_, str> {
        text::as_str(self.bytes(column))
    }

    pub fn quoted_cells(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.width()).filter(|&column| self.cells[column].1).map(|column| self.bytes(column))
    }

    /// Whether the cell is unquoted and has leading or trailing whitespace.
    pub fn is_padded(&self, column: usize) -> bool {
        !self.cells[column].1 && self.bytes(column).trim_ascii().len() < self.bytes(column).len()
    }

    /// Whether a space follows every separator, as in prose.
    pub fn is_spaced(&self) -> bool {
        let mut later_cells = 1..self.filled_width();
        !later_cells.is_empty() && later_cells.all(|column| self.bytes(column).starts_with(b" "))
    }

    pub fn is_blank(&self, column: usize) -> bool {
        let cell = self.bytes(column);
        if self.cells[column].1 { cell.is_empty() } else { cell.trim_ascii().is_empty() }
    }

    /// The number of cells up to the last that is not blank.
    pub fn filled_width(&self) -> usize {
        (0..self.width()).rfind(|&column| !self.is_blank(column)).map_or(0, |last| last + 1)
    }

    fn start(&self, column: usize) -> usize {
        column.checked_sub(1).map_or(0, |previous| self.cells[previous].0)
    }
}
