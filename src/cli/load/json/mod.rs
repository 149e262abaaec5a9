//! Rows from JSON: an object on each line, indented objects, an array of them, or one object as a map.
//!
//! Only strings are decoded; any other JSON is stored as it was written.

mod documents;
mod first_object;
mod lines;
mod object;
mod stream;

use self::documents::Documents;
use self::first_object::FirstObject;
use self::object::Rows;
use super::columns::Columns;
use super::row_sink::RowSink;
use super::text::Text;
use crate::cli::failure::{Result, fatal};

#[derive(clap::Args)]
#[command(next_help_heading = "JSON")]
pub struct JsonOptions {
    /// The object maps keys to values, even if it could be a row
    #[arg(long)]
    map: bool,
    /// The field that holds the rows, such as data in {"data": [...]}
    #[arg(long, value_name = "FIELD")]
    rows: Option<String>,
}

impl JsonOptions {
    pub fn are_given(&self) -> bool {
        self.map || self.rows.is_some()
    }
}

/// What `--format` or the file's extension implies about the layout.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FormatHint {
    None,
    /// JSON Lines: each object is a row, and never a map.
    Rows,
    /// `--format json`: line ends are ordinary whitespace.
    FreeLayout,
}

pub fn read(
    text: &mut Text,
    columns: &Columns,
    options: &JsonOptions,
    hint: FormatHint,
    sink: &mut RowSink,
) -> Result<()> {
    let rows = Rows::new(columns);
    if options.are_given() || text.look_ahead()?.trim_ascii_start().starts_with(b"[") {
        return Documents::new(text, rows, sink, options.map).read_all(options.rows.as_deref());
    }
    let may_be_map = hint != FormatHint::Rows && !columns.has_key();
    let first_object = FirstObject::inspect(text, may_be_map)?;
    let line = first_object.line;
    if may_be_map && first_object.is_alone && !first_object.is_like_a_row {
        if first_object.list.is_some() {
            return fatal(format!("line {line}: this object can be read in two ways; {}", first_object.advice()));
        }
        sink.warn("reading the object as a map from keys to values; with --key FIELD it is one row");
        return Documents::new(text, rows, sink, true).read_sole_map();
    }
    if !columns.are_chosen() && first_object.is_alone && first_object.is_indented && first_object.has_other_fields {
        return fatal(format!(
            "line {line}: this object is either one row or a map from keys to values; \
             pass --map for the map, or --key and --value for the row"
        ));
    }
    let outcome = match hint == FormatHint::FreeLayout || first_object.is_indented || first_object.shares_its_line {
        true => Documents::new(text, rows, sink, false).read_all(None),
        false => lines::read(text, rows, sink),
    };
    outcome.map_err(|failure| {
        failure.map(|problem| match first_object.is_alone && problem.starts_with(&format!("line {line}:")) {
            true => format!("{problem}; if the object is not one row, {}", first_object.advice()),
            false => problem,
        })
    })
}
