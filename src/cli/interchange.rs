//! What `dump` writes and `load` must recognise.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

// The fields of a JSON line, and the columns of a table.
pub const KEY: &str = "key";
pub const VALUE: &str = "value";
pub const NAMESPACE: &str = "namespace";
pub const EXPIRES_AT_MS: &str = "expires_at_ms";

// In a JSON line, these stand in for a key or value that is not text.
pub const KEY_BASE64: &str = "key_base64";
pub const VALUE_BASE64: &str = "value_base64";

/// The table column that lists the escaped cells of its row, as in `key:hex value:apostrophe`. With it, `load` never
/// has to guess whether an apostrophe is data or was added by `dump`.
pub const ESCAPES: &str = "escapes";

/// The columns that a dumped table can have, in their order.
pub const COLUMNS: [&str; 5] = [KEY, VALUE, NAMESPACE, EXPIRES_AT_MS, ESCAPES];

pub fn is_column(name: &str) -> bool {
    COLUMNS.iter().any(|column| names_match(name, column))
}

/// Whether two names differ only in letter case and spacing.
#[inline]
pub fn names_match(name: &str, other: &str) -> bool {
    // Fast path: each field name of a JSON row is compared many times, and most names differ in the first letter.
    let initial =
        |text: &str| text.bytes().next().filter(u8::is_ascii_alphanumeric).map(|byte| byte.to_ascii_lowercase());
    match initial(name).zip(initial(other)) {
        Some((first, second)) if first != second => false,
        _ if name.is_ascii() && other.is_ascii() && name.trim().len() != other.trim().len() => false,
        _ => name == other || fold(name).eq(fold(other)),
    }
}

/// Normalizes a name for comparison: trimmed, in lower case, and with `_` for whitespace and `-`.
pub fn fold(name: &str) -> impl Iterator<Item = char> {
    let letters = name.trim().chars().flat_map(char::to_lowercase);
    letters.map(|letter| if letter.is_whitespace() || letter == '-' { '_' } else { letter })
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Escape {
    Hex,
    /// An apostrophe was put in front, so that a spreadsheet does not run the cell.
    Apostrophe,
    /// There is no key: the row stands for an empty namespace.
    Absent,
}

impl Escape {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hex => "hex",
            Self::Apostrophe => "apostrophe",
            Self::Absent => "absent",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Hex, Self::Apostrophe, Self::Absent].into_iter().find(|escape| escape.name() == name)
    }
}

pub fn to_unix_ms(time: SystemTime) -> u128 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis()
}

pub fn from_unix_ms(milliseconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(milliseconds)
}
