//! Converts a record to a row, using the role that the header gives each column.

use std::borrow::Cow;
use std::collections::HashSet;

use super::options::TableOptions;
use super::record::{QUOTE_ADVICE, Record};
use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::interchange::{ESCAPES, EXPIRES_AT_MS, Escape, KEY, NAMESPACE, VALUE};
use crate::cli::json;
use crate::cli::load::columns::{self, Columns};
use crate::cli::load::row::{self, Overflow, Row, Value};
use crate::cli::notation::Notation;
use crate::cli::readable::{count, quoted};

pub struct Layout {
    names: Vec<String>,
    has_header: bool,
    pub key: usize,
    /// `None` if the value is the whole row, as a JSON object made from `fields`.
    pub value: Option<usize>,
    /// The name and the column index of each JSON field.
    fields: Vec<(String, usize)>,
    namespace: Option<usize>,
    expires_at_ms: Option<usize>,
    escapes: Option<usize>,
}

impl Layout {
    pub fn new(names: &[String], columns: &Columns, options: TableOptions) -> Result<Self> {
        let required =
            |name| columns::find(names, name)?.map_or_else(|| fatal(columns.missing("column", name, names)), Ok);
        let of_dump = |name| if columns.are_chosen() { Ok(None) } else { columns::find(names, name) };
        let value = columns.value().map(required).transpose()?;
        Ok(Self {
            names: names.to_vec(),
            has_header: !options.no_header,
            key: required(columns.key())?,
            value,
            fields: if value.is_none() {
                field_names(names, options)?.into_iter().zip(0..).collect()
            } else {
                Vec::new()
            },
            namespace: of_dump(NAMESPACE)?,
            expires_at_ms: of_dump(EXPIRES_AT_MS)?,
            escapes: of_dump(ESCAPES)?,
        })
    }

    /// Adopts the spelling and order of the fields of an `earlier` table in the same input, so that all rows match.
    pub fn follow(&mut self, earlier: &Self) {
        let names: Vec<_> = earlier.fields.iter().map(|(name, _)| name).collect();
        let find = |field: &(String, usize)| columns::find(&names, &field.0).ok().flatten();
        let indexes: Option<Vec<_>> = self.fields.iter().map(find).collect();
        if let Some(indexes) = indexes.filter(|indexes| indexes.iter().collect::<HashSet<_>>().len() == indexes.len()) {
            let mut fields: Vec<_> = indexes.into_iter().zip(self.fields.iter().map(|&(_, column)| column)).collect();
            fields.sort_unstable();
            self.fields = fields.into_iter().map(|(index, column)| (names[index].clone(), column)).collect();
        }
    }

    /// The columns whose text ends up in the store.
    pub fn stored(&self) -> impl Iterator<Item = usize> {
        (0..self.names.len()).filter(|&column| column == self.key || self.value.is_none_or(|value| value == column))
    }

    pub fn unused(&self) -> Vec<String> {
        let used = [Some(self.key), self.value, self.namespace, self.expires_at_ms, self.escapes];
        let columns = (0..self.names.len()).filter(|&column| !used.contains(&Some(column)));
        columns.map(|column| self.names[column].clone()).collect()
    }

    pub fn row<'r>(&self, record: &'r Record, overflow: Option<Overflow>) -> Result<Row<'r>> {
        self.check_shape(record)?;
        let [key_escape, value_escape, namespace_escape] =
            self.escapes.map_or(Ok([None; 3]), |column| parse_escapes(&record.text(column)))?;
        let namespace = match self.namespace {
            Some(column) => {
                String::from_utf8(unescape(record.bytes(column), namespace_escape, "the namespace")?.into())
                    .or_else(|_| bad_data("the namespace is not UTF-8"))?
                    .into()
            }
            None => Cow::default(),
        };
        match key_escape {
            Some(Escape::Absent) => return Ok(Row { namespace, ..Row::default() }),
            None if record.is_blank(self.key) => return row::empty_key(&self.names[self.key]),
            _ => {}
        }
        let value = match (self.value, overflow) {
            (None, _) => Value::Short(self.to_json(record).into()),
            (Some(column), None) => Value::Short(unescape(record.bytes(column), value_escape, "the value")?),
            (Some(_), Some(overflow)) => match value_escape {
                Some(Escape::Hex) => Value::Long(overflow, Notation::Hex),
                Some(_) => Value::Long(overflow.without_leading(b"'")?, Notation::Text),
                None => Value::Long(overflow, Notation::Text),
            },
        };
        let key = Some(unescape(record.bytes(self.key), key_escape, "the key")?);
        let deadline = self.expires_at_ms.map(|column| columns::parse_deadline(&record.text(column)));
        Ok(Row { namespace, key, value, expires_at_ms: deadline.transpose()?.flatten() })
    }

    fn check_shape(&self, record: &Record) -> Result<()> {
        if record.has_stray_quote {
            return bad_data(format!("there is text after a closing quote; {QUOTE_ADVICE}"));
        }
        let expected = self.names.len();
        let (cells, advice) = match (record.width(), record.filled_width()) {
            (cells, _) if cells < expected => (cells, ""),
            (_, cells) if cells > expected => (cells, "; a cell that holds the separator needs quotes"),
            _ => return Ok(()),
        };
        let model = if self.has_header { "header" } else { "table" };
        let row = match record.quoted_line_ends {
            0 => "the row".to_owned(),
            line_ends => format!("the row of {}", count(line_ends + 1, "line")),
        };
        bad_data(format!("{row} has {} and the {model} has {expected}{advice}", count(cells as u64, "cell")))
    }

    /// Every cell becomes a JSON string, because guessing types would turn 007 into 7.
    fn to_json(&self, record: &Record) -> Vec<u8> {
        let mut row = String::with_capacity(2 * record.memory_bytes());
        for (field, column) in &self.fields {
            row.push(if row.is_empty() { '{' } else { ',' });
            json::push_string(field, &mut row);
            row.push(':');
            json::push_string(&record.text(*column), &mut row);
        }
        row.push('}');
        row.into_bytes()
    }
}

/// The JSON field names. They are in lower case by default, so that the header's letter case does not change the rows.
fn field_names(names: &[String], options: TableOptions) -> Result<Vec<String>> {
    let field = |(name, number): (&String, usize)| match name.as_str() {
        _ if name.is_empty() || options.no_header => format!("column_{number}"),
        _ if options.keep_case => name.clone(),
        _ => name.to_lowercase(),
    };
    let fields: Vec<_> = names.iter().zip(1..).map(field).collect();
    let mut seen = HashSet::new();
    match fields.iter().find(|field| !seen.insert(*field)) {
        Some(field) => fatal(format!(
            "two columns are named {}; rename one, or pass --keep-case if they differ in letter case",
            quoted(field)
        )),
        None => Ok(fields),
    }
}

/// The escapes of the key, the value and the namespace.
fn parse_escapes(cell: &str) -> Result<[Option<Escape>; 3]> {
    let mut escapes = [None; 3];
    for word in cell.split_whitespace() {
        let (column, name) = word.split_once(':').unwrap_or_default();
        match ([KEY, VALUE, NAMESPACE].iter().position(|known| *known == column), Escape::from_name(name)) {
            (Some(index), Some(escape)) if escape != Escape::Absent || column == KEY => escapes[index] = Some(escape),
            _ => {
                return bad_data(format!(
                    "{} is not one of a dump's {ESCAPES}; for a table of your own, pass --key and --value",
                    quoted(word)
                ));
            }
        }
    }
    Ok(escapes)
}

fn unescape<'a>(cell: &'a [u8], escape: Option<Escape>, what: &str) -> Result<Cow<'a, [u8]>> {
    match escape {
        Some(Escape::Hex) => {
            let mut bytes = Vec::new();
            Notation::Hex.decode(cell, what, &mut bytes).map(|()| bytes.into())
        }
        // A spreadsheet that saved the dump again may have dropped the apostrophe.
        Some(Escape::Apostrophe) => Ok(cell.strip_prefix(b"'").unwrap_or(cell).into()),
        Some(Escape::Absent) | None => Ok(cell.into()),
    }
}
