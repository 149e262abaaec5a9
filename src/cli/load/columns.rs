//! Which columns of a table, or fields of a JSON object, hold the key and the value.

use std::num::NonZeroUsize;

use crate::cli::failure::{Result, bad_data, fatal};
use crate::cli::interchange::{EXPIRES_AT_MS, KEY, VALUE, names_match};
use crate::cli::readable::quoted;

#[derive(clap::Args)]
pub struct Columns {
    /// The column or JSON field that holds the key; user.id is a nested field [default: key]
    #[arg(short, long, value_name = "COLUMN")]
    key: Option<String>,
    /// The column or JSON field that holds the value [default: value; with --key, the whole row as JSON]
    #[arg(short, long, value_name = "COLUMN")]
    value: Option<String>,
}

impl Columns {
    /// Whether `--key` or `--value` was given. In that case the special names of a dump, such as `namespace`, are
    /// treated as ordinary user data.
    pub fn are_chosen(&self) -> bool {
        self.key.is_some() || self.value.is_some()
    }

    pub fn has_key(&self) -> bool {
        self.key.is_some()
    }

    /// Converts the selection for a table without a header, whose columns are named by their numbers.
    pub fn numbered(&self) -> Result<Self> {
        let number = |text: &str| match text.trim().parse::<NonZeroUsize>() {
            Ok(number) => Ok(number.to_string()),
            Err(_) => fatal(format!("with --no-header a column is a number from 1 on, not {}", quoted(text))),
        };
        let key = number(self.key.as_deref().unwrap_or("1"))?;
        let value = match self.value.as_deref() {
            None if key == "2" => return fatal("column 2 is the key, so pass --value with another, or --value all"),
            Some("all") => None,
            value => Some(number(value.unwrap_or("2"))?),
        };
        Ok(Self { key: Some(key), value })
    }

    pub fn key(&self) -> &str {
        self.key.as_deref().unwrap_or(KEY)
    }

    /// `None` where the value is the whole row.
    pub fn value(&self) -> Option<&str> {
        self.value.as_deref().or(self.key.is_none().then_some(VALUE))
    }

    pub fn wanted(&self) -> impl Iterator<Item = &str> {
        std::iter::once(self.key()).chain(self.value())
    }

    /// Builds the error message for a `wanted` name that is not among `names`.
    pub fn missing(&self, noun: &str, wanted: &str, names: &[impl AsRef<str>]) -> String {
        let advice = match self.are_chosen() {
            true => "",
            false => "; choose with --key, and with --value unless the whole row is the value",
        };
        format!("there is no {noun} {} among {}{advice}", quoted(wanted), list(names))
    }
}

/// Returns the index of `wanted`. An exact match wins over one that differs in letter case or spacing.
pub fn find(names: &[impl AsRef<str>], wanted: &str) -> Result<Option<usize>> {
    for is_match in [str::eq, names_match] {
        let mut matches = (0..names.len()).filter(|&index| is_match(names[index].as_ref(), wanted));
        match (matches.next(), matches.next()) {
            (None, _) => {}
            (index, None) => return Ok(index),
            _ => {
                return bad_data(format!("the name {} is there twice; rename one", quoted(wanted)));
            }
        }
    }
    Ok(None)
}

pub fn list(names: &[impl AsRef<str>]) -> String {
    let mut shown: Vec<_> = names.iter().take(12).map(|name| quoted(name.as_ref())).collect();
    if names.len() > shown.len() {
        shown.push("...".to_owned());
    }
    format!("[{}]", shown.join(", "))
}

pub fn parse_deadline(text: &str) -> Result<Option<u64>> {
    match text.trim() {
        "" | "null" => Ok(None),
        digits => digits.parse().map(Some).or_else(|_| {
            bad_data(format!("{EXPIRES_AT_MS} is {}, not a whole number of milliseconds since 1970", quoted(text)))
        }),
    }
}
