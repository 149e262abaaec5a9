//! Distinguishes data rows from the header of another table, for input that is several files concatenated.

use std::collections::HashSet;

use super::header::{self, Header, SEPARATORS};
use super::options::TableOptions;
use crate::cli::interchange::{self, KEY, VALUE, names_match};
use crate::cli::load::columns::Columns;
use crate::cli::load::text;

pub enum LineKind {
    Row,
    /// The line resembles a header, but is more likely a row. It is loaded with a warning.
    DoubtfulRow,
    /// The line could be a row or a header, and as a header it would reorder the columns of the rows below.
    Undecided,
    /// The line looks more like a header than the current header does, as can happen in a sorted file.
    BetterHeader,
    Header(Header),
}

pub struct HeaderDetector<'a> {
    current: &'a Header,
    columns: &'a Columns,
    options: TableOptions,
    names: HashSet<String>,
    /// Whether `dump` could have written the table, whose keys and values may then be any words.
    may_be_dump: bool,
    /// A column name, or part of one, that every header must contain in some letter case.
    keyword: &'a str,
    /// The first byte of `keyword` in lower case and in upper case.
    keyword_starts: [u8; 2],
}

impl<'a> HeaderDetector<'a> {
    pub fn new(current: &'a Header, columns: &'a Columns, options: TableOptions) -> Self {
        let names = columns.wanted().chain(current.filled());
        let pieces = names.flat_map(|name| name.split(|letter| u8::try_from(letter).is_ok_and(ends_keyword)));
        let keyword = pieces.map(str::trim).find(|piece| !piece.is_empty()).unwrap_or_default();
        let first_byte = |text: String| text.bytes().next().unwrap_or_default();
        Self {
            current,
            columns,
            options,
            names: current.filled().map(folded).collect(),
            may_be_dump: !columns.are_chosen() && current.is_like_a_dump(),
            keyword,
            keyword_starts: [keyword.to_lowercase(), keyword.to_uppercase()].map(first_byte),
        }
    }

    /// The longest line that is considered as a header. Headers have similar lengths, while rows can be much longer.
    pub fn max_header_bytes(&self) -> usize {
        4 * self.current.length + 4096
    }

    /// Classifies the first line of `ahead`, which must be longer than `max_header_bytes` unless the input ends first.
    pub fn classify(&self, ahead: &[u8]) -> LineKind {
        if self.options.header_line.is_some() || self.options.no_header {
            return LineKind::Row;
        }
        let text = &ahead[..ahead.len().min(self.max_header_bytes())];
        let end = text::line_ends(text).nth(self.current.lines - 1).unwrap_or(text.len());
        if !self.has_keyword(&text[..end]) {
            return LineKind::Row;
        }
        let is_cut = |line: &Header| line.length == text.len() && text.len() < ahead.len();
        let mut line = Header::read(text, self.current.dialect.separator, self.options);
        // Try other separators only if the line does not fit the current table, or that has one column. In a valid row
        // they are data.
        if !is_cut(&line) && (self.current.names.len() == 1 || !self.fits(&line)) {
            line = Header::detect(text, self.columns, self.options);
        }
        if is_cut(&line) || line.has_stray_quote || !line.has_all(self.columns) {
            LineKind::Row
        } else if self.may_be_dump && self.fits(&line) && !text.starts_with(text::BYTE_ORDER_MARK) {
            classify_in_dump(line)
        } else {
            self.classify_by_names(line)
        }
    }

    /// A fast filter, which avoids parsing nearly every row as a possible header.
    fn has_keyword(&self, line: &[u8]) -> bool {
        memchr::memchr2_iter(self.keyword_starts[0], self.keyword_starts[1], line).any(|start| {
            line[start..].split_at_checked(self.keyword.len()).is_some_and(|(word, rest)| {
                let next = rest.iter().find(|&&byte| byte != b' ');
                next.is_none_or(|&byte| {
                    ends_keyword(byte) || byte == self.current.dialect.separator || !byte.is_ascii()
                }) && str::from_utf8(word).is_ok_and(|word| names_match(word, self.keyword))
            })
        })
    }

    /// Whether the line has the separator and the number of cells of a row in the current table.
    fn fits(&self, line: &Header) -> bool {
        line.dialect.separator == self.current.dialect.separator
            && !line.has_stray_quote
            && (line.names.len()..=line.cells).contains(&self.current.names.len())
    }

    fn classify_by_names(&self, line: Header) -> LineKind {
        let names: HashSet<_> = line.filled().map(folded).collect();
        let known = names.intersection(&self.names).count();
        let is_header = if !self.fits(&line) {
            known >= self.names.len().min(2)
        } else if names == self.names {
            true
        } else if names.len() < line.width() || names.difference(&self.names).any(|name| header::is_numeric(name)) {
            return LineKind::Row;
        } else {
            known >= 2 && (self.columns.value().is_some() || 2 * known > line.width())
        };
        let key_column = |line: &Header| line.names.iter().position(|name| names_match(name, self.columns.key()));
        if is_header {
            LineKind::Header(line)
        } else if self.current.has_digits() && !line.has_digits() && key_column(&line) != key_column(self.current) {
            LineKind::BetterHeader
        } else {
            LineKind::DoubtfulRow
        }
    }
}

fn classify_in_dump(line: Header) -> LineKind {
    let is_in_order = names_match(&line.names[0], KEY) && names_match(&line.names[1], VALUE);
    let has_only_names = line.filled().all(interchange::is_column);
    match (has_only_names, is_in_order) {
        (true, _) if line.width() > 2 => LineKind::Header(line),
        (true, false) => LineKind::Undecided,
        (false, true) => LineKind::Row,
        (true, true) | (false, false) => LineKind::DoubtfulRow,
    }
}

fn ends_keyword(byte: u8) -> bool {
    SEPARATORS.contains(&byte) || b"\"\r\n".contains(&byte)
}

fn folded(name: &str) -> String {
    interchange::fold(name).collect()
}
