//! Builds a synthetic header for a table that has none, from its first rows. The columns are named 1, 2, 3 and so on.

use super::first_header::Line;
use super::header::{Header, SEPARATORS};
use super::options::TableOptions;
use super::record::Dialect;
use crate::cli::failure::{Result, fatal};
use crate::cli::load::text;
use crate::cli::readable::quoted;

const ROWS_SAMPLED: usize = 100;

/// Returns a header of length zero at the start of the first row, or `None` if `start` is blank.
pub fn find(start: &[u8], options: TableOptions) -> Result<Option<Line>> {
    let number = options.header_line.unwrap_or(1);
    let Some(offset) = std::iter::once(0).chain(text::line_ends(start)).nth(number as usize - 1) else {
        return fatal(format!("there is no line {number} near the start of the file, for --first-line"));
    };
    let is_cut = start.len() >= text::LOOK_AHEAD_BYTES;
    let separators = options.separator.as_ref().map_or(&SEPARATORS[..], std::slice::from_ref);
    let mut samples: Vec<_> =
        separators.iter().map(|&separator| Sample::take(&start[offset..], is_cut, separator, options)).collect();
    samples.sort_by(|one, other| other.split_fraction().total_cmp(&one.split_fraction()));
    let best = &samples[0];
    let Some(first) = best.rows.first() else {
        return if is_cut { fatal("the file starts with too many blank lines") } else { Ok(None) };
    };
    let line = number + text::line_ends(&start[offset..offset + best.first_offset]).count() as u64;
    if let Some(rival) =
        samples.get(1).filter(|rival| rival.split_fraction() == best.split_fraction() && best.width() > 1)
    {
        let [one, other] = [best, rival].map(|sample| quoted([sample.separator]));
        return fatal(format!("line {line}: both {one} and {other} could be the separator; pass --separator with one"));
    }
    if options.header_line.is_none() && best.starts_with_title() {
        return fatal(format!(
            "line {line}: this looks like a title; pass --first-line with the number of the first row's line"
        ));
    }
    let cells = best.width();
    let reading = Header {
        names: (1..=cells).map(|column| column.to_string()).collect(),
        cells,
        dialect: Dialect { trims: options.trim, ..first.dialect },
        length: 0,
        lines: 1,
        is_blank: false,
        is_quoted: false,
        has_stray_quote: false,
    };
    Ok(Some(Line { number, offset, reading }))
}

/// The first rows that are not blank, split with one candidate separator.
struct Sample {
    separator: u8,
    rows: Vec<Header>,
    first_offset: usize,
}

impl Sample {
    fn take(text: &[u8], is_cut: bool, separator: u8, options: TableOptions) -> Self {
        let mut sample = Self { separator, rows: Vec::new(), first_offset: 0 };
        let mut offset = 0;
        while offset < text.len() && sample.rows.len() < ROWS_SAMPLED {
            let row = Header::read(&text[offset..], separator, options);
            offset += row.length;
            let is_whole = !is_cut || offset < text.len();
            if row.is_blank && sample.rows.is_empty() {
                sample.first_offset = offset;
            } else if !row.is_blank && (is_whole || sample.rows.is_empty()) {
                sample.rows.push(row);
            }
        }
        sample
    }

    /// The fraction of the rows that this separator splits into several cells with no stray quote.
    fn split_fraction(&self) -> f64 {
        let divided = self.rows.iter().filter(|row| row.cells > 1 && !row.has_stray_quote);
        divided.count() as f64 / self.rows.len().max(1) as f64
    }

    /// The most common number of cells. On a tie, the smallest number above 1.
    fn width(&self) -> usize {
        let frequency = |cells| self.rows.iter().filter(|row| row.cells == cells).count();
        let widths = self.rows.iter().map(|row| row.cells);
        widths.max_by_key(|&cells| (frequency(cells), cells > 1, std::cmp::Reverse(cells))).unwrap_or(1)
    }

    /// Whether the first row is prose, or one cell alone, and no other row is like it.
    fn starts_with_title(&self) -> bool {
        let is_like_a_title = |row: &Header| {
            let first_cell = row.names.first().map_or("", String::as_str);
            (row.width() == 1 || row.dialect.trims) && (first_cell.contains(' ') || first_cell.starts_with("sep="))
        };
        match &self.rows[..] {
            [first, others @ ..] if !others.is_empty() && self.width() > 1 => {
                is_like_a_title(first) && !others.iter().any(is_like_a_title)
            }
            _ => false,
        }
    }
}
