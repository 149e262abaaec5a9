//! Rows from JSON: an object on each line, indented objects, an array of them, or one object as a map.
//!
//! Only strings are decoded; any other JSON is stored as it was written.

mod documents;
mod lines;
mod object;
mod opening;
mod stream;

use self::documents::Documents;
use self::object::Rows;
use self::opening::Opening;
use super::columns::Columns;
use super::intake::Intake;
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

/// What `--format` or the file's name says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Promise {
    None,
    /// An object is a row, and never a map.
    Rows,
    /// Line ends mean nothing.
    FreeLayout,
}

pub fn read(
    text: &mut Text,
    columns: &Columns,
    options: &JsonOptions,
    promise: Promise,
    intake: &mut Intake,
) -> Result<()> {
    let rows = Rows::new(columns);
    if options.are_given() || text.look_ahead()?.trim_ascii_start().starts_with(b"[") {
        return Documents::new(text, rows, intake, options.map).read_all(options.rows.as_deref());
    }
    let may_be_map = promise != Promise::Rows && !columns.has_key();
    let opening = Opening::study(text, may_be_map)?;
    let line = opening.line;
    if may_be_map && opening.is_alone && !opening.is_like_a_row {
        if opening.list.is_some() {
            return fatal(format!("line {line}: this object can be read in two ways; {}", opening.advice()));
        }
        intake.remark("reading the object as a map from keys to values; with --key FIELD it is one row");
        return Documents::new(text, rows, intake, true).read_sole_map();
    }
    if !columns.are_chosen() && opening.is_alone && opening.is_indented && opening.has_other_fields {
        return fatal(format!(
            "line {line}: this object is either one row or a map from keys to values; \
             pass --map for the map, or --key and --value for the row"
        ));
    }
    let outcome = match promise == Promise::FreeLayout || opening.is_indented || opening.shares_its_line {
        true => Documents::new(text, rows, intake, false).read_all(None),
        false => lines::read(text, rows, intake),
    };
    outcome.map_err(|failure| {
        failure.map(|problem| match opening.is_alone && problem.starts_with(&format!("line {line}:")) {
            true => format!("{problem}; if the object is not one row, {}", opening.advice()),
            false => problem,
        })
    })
}
