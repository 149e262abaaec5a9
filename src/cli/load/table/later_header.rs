//! Tells the header of a further table from a row, where files were joined end to end.

use std::collections::HashSet;

use super::header::{self, Header, SEPARATORS};
use super::options::TableOptions;
use crate::cli::interchange::{self, KEY, VALUE, are_alike};
use crate::cli::load::columns::Columns;
use crate::cli::load::text;

pub enum Verdict {
    Row,
    /// It is more likely a row than a header.
    DoubtfulRow,
    /// It could well be either, and as a header it would move the columns of the rows below.
    Undecided,
    /// It is more like a header than the line that was taken for one, as after a sort.
    BetterHeader,
    Header(Header),
}

pub struct Lookout<'a> {
    current: &'a Header,
    columns: &'a Columns,
    options: TableOptions,
    names: HashSet<String>,
    /// Whether `dump` could have written the table, whose keys and values may then be any words.
    may_be_dump: bool,
    /// Text that any header holds, in some letter case, and the bytes that it can start with.
    clue: &'a str,
    clue_starts: [u8; 2],
}

impl<'a> Lookout<'a> {
    pub fn new(current: &'a Header, columns: &'a Columns, options: TableOptions) -> Self {
        let names = columns.wanted().chain(current.filled());
        let pieces = names.flat_map(|name| name.split(|letter| u8::try_from(letter).is_ok_and(ends_clue)));
        let clue = pieces.map(str::trim).find(|piece| !piece.is_empty()).unwrap_or_default();
        let first_byte = |text: String| text.bytes().next().unwrap_or_default();
        Self {
            current,
            columns,
            options,
            names: current.filled().map(folded).collect(),
            may_be_dump: !columns.are_chosen() && current.is_like_a_dump(),
            clue,
            clue_starts: [clue.to_lowercase(), clue.to_uppercase()].map(first_byte),
        }
    }

    /// A header is not many times as long as the last one, and a row can be.
    pub fn reach(&self) -> usize {
        4 * self.current.length + 4096
    }

    /// Judges the line that `ahead` starts with. That must go past `reach`, unless the input ends.
    pub fn judge(&self, ahead: &[u8]) -> Verdict {
        if self.options.header_line.is_some() || self.options.no_header {
            return Verdict::Row;
        }
        let text = &ahead[..ahead.len().min(self.reach())];
        let end = text::line_ends(text).nth(self.current.lines - 1).unwrap_or(text.len());
        if !self.has_clue(&text[..end]) {
            return Verdict::Row;
        }
        let is_cut = |line: &Header| line.length == text.len() && text.len() < ahead.len();
        let mut line = Header::read(text, self.current.dialect.separator, self.options);
        // In a proper row, other separators are text.
        if !is_cut(&line) && (self.current.names.len() == 1 || !self.fits(&line)) {
            line = Header::detect(text, self.columns, self.options);
        }
        if is_cut(&line) || line.has_stray_quote || !line.has_all(self.columns) {
            Verdict::Row
        } else if self.may_be_dump && self.fits(&line) && !text.starts_with(text::BYTE_ORDER_MARK) {
            judge_in_dump(line)
        } else {
            self.judge_by_names(line)
        }
    }

    /// Spares nearly every row the closer look.
    fn has_clue(&self, line: &[u8]) -> bool {
        memchr::memchr2_iter(self.clue_starts[0], self.clue_starts[1], line).any(|start| {
            line[start..].split_at_checked(self.clue.len()).is_some_and(|(word, rest)| {
                let next = rest.iter().find(|&&byte| byte != b' ');
                next.is_none_or(|&byte| ends_clue(byte) || byte == self.current.dialect.separator || !byte.is_ascii())
                    && str::from_utf8(word).is_ok_and(|word| are_alike(word, self.clue))
            })
        })
    }

    /// Whether the line would pass as a row.
    fn fits(&self, line: &Header) -> bool {
        line.dialect.separator == self.current.dialect.separator
            && !line.has_stray_quote
            && (line.names.len()..=line.cells).contains(&self.current.names.len())
    }

    fn judge_by_names(&self, line: Header) -> Verdict {
        let names: HashSet<_> = line.filled().map(folded).collect();
        let known = names.intersection(&self.names).count();
        let is_header = if !self.fits(&line) {
            known >= self.names.len().min(2)
        } else if names == self.names {
            true
        } else if names.len() < line.width() || names.difference(&self.names).any(|name| header::is_numeric(name)) {
            return Verdict::Row;
        } else {
            known >= 2 && (self.columns.value().is_some() || 2 * known > line.width())
        };
        let key_column = |line: &Header| line.names.iter().position(|name| are_alike(name, self.columns.key()));
        if is_header {
            Verdict::Header(line)
        } else if self.current.has_digits() && !line.has_digits() && key_column(&line) != key_column(self.current) {
            Verdict::BetterHeader
        } else {
            Verdict::DoubtfulRow
        }
    }
}

fn judge_in_dump(line: Header) -> Verdict {
    let is_in_order = are_alike(&line.names[0], KEY) && are_alike(&line.names[1], VALUE);
    let has_only_names = line.filled().all(interchange::is_column);
    match (has_only_names, is_in_order) {
        (true, _) if line.width() > 2 => Verdict::Header(line),
        (true, false) => Verdict::Undecided,
        (false, true) => Verdict::Row,
        (true, true) | (false, false) => Verdict::DoubtfulRow,
    }
}

fn ends_clue(byte: u8) -> bool {
    SEPARATORS.contains(&byte) || b"\"\r\n".contains(&byte)
}

fn folded(name: &str) -> String {
    interchange::fold(name).collect()
}
