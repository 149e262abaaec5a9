//! Rows from CSV and TSV. A file is a title, if any, and one table or several joined end to end.

mod first_header;
mod header;
mod later_header;
mod layout;
mod numbered;
mod options;
mod quoting;
mod record;
mod rows;

use self::first_header::Line;
use self::layout::Layout;
pub use self::options::TableOptions;
use self::rows::{PossibleTitle, Table};
use super::columns::{self, Columns};
use super::row::at_line;
use super::row_sink::RowSink;
use super::text::{self, Text};
use crate::cli::failure::{Result, fatal};
use crate::cli::interchange::KEY;
use crate::cli::readable::quoted;

pub fn read(text: &mut Text, columns: &Columns, options: TableOptions, sink: &mut RowSink) -> Result<()> {
    let start = text.look_ahead()?;
    let first =
        if options.no_header { numbered::find(start, options) } else { first_header::find(start, columns, options) };
    let Some(Line { number, offset, reading: mut header }) = first? else {
        return Ok(());
    };
    let title = start[..offset].trim_ascii();
    let has_title = !title.is_empty();
    if has_title && !options.no_header {
        sink.warn(format_args!("the header is on line {number}; ignoring what is above it, {}", quoted(title)));
    }
    text.consume(offset);
    text.line = number;

    let mut earlier: Option<Layout> = None;
    loop {
        let line = text.line;
        let mut layout = Layout::new(&header.names, columns, options).map_err(|error| at_line(line, error))?;
        let unused = layout.unused();
        if !columns.are_chosen() && !unused.is_empty() && earlier.as_ref().is_none_or(|other| other.unused() != unused)
        {
            sink.warn(format_args!("ignoring the columns {}; --key {KEY} stores whole rows", columns::list(&unused)));
        }
        if let Some(earlier) = &earlier {
            layout.follow(earlier);
        }
        skip_header(text, header.length)?;

        let table = Table { header: &header, layout: &layout, columns, options };
        let Some(next) = table.read_rows(text, sink)? else { return Ok(()) };
        match next.possible_title {
            Some(PossibleTitle { line, stands_out }) if has_title || stands_out => {
                return fatal(format!("line {line}: this looks like the title of the table below it; remove the line"));
            }
            Some(PossibleTitle { line, .. }) => {
                sink.warn(format_args!("line {line} could be a title; loading it as a row"))
            }
            None => {}
        }
        let action = match next.header.names == header.names {
            true => "repeats the header; leaving it out",
            false => "is another header; reading the rows below by it",
        };
        sink.warn(format_args!("line {} {action}", text.line));
        (header, earlier) = (next.header, Some(layout));
    }
}

fn skip_header(text: &mut Text, length: usize) -> Result<()> {
    let ahead = text.look_ahead()?;
    if length == ahead.len() && length >= text::LOOK_AHEAD_BYTES {
        return fatal(format!("line {}: the header is too long; it must end in the first 256 KiB", text.line));
    }
    let lines = text::line_ends(&ahead[..length]).count();
    let ends_with_cr = ahead[..length].ends_with(b"\r");
    text.consume(length);
    text.line += lines as u64;
    if ends_with_cr {
        text.skip(b'\n')?;
    }
    Ok(())
}
