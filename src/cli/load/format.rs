//! Detects the format of the input.

use std::ffi::OsString;
use std::path::Path;

use super::ldb;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Jsonl,
    Json,
    Csv,
    Tsv,
    Mdb,
    Ldb,
}

impl Format {
    /// Detects the format from the file's extension, ignoring a final `.gz` or `.zst`.
    pub fn of_name(path: &Path) -> Option<Self> {
        let extension = |path: &Path| path.extension().map_or(OsString::new(), |name| name.to_ascii_lowercase());
        match extension(path).to_str()? {
            "gz" | "zst" | "zstd" => Self::of_name(&path.with_extension("")),
            "jsonl" | "ndjson" => Some(Self::Jsonl),
            "json" => Some(Self::Json),
            "tsv" => Some(Self::Tsv),
            _ => None,
        }
    }

    /// Detects the format from the first bytes. This takes priority over the file's name, because `dump > shop.csv`
    /// writes JSON Lines.
    pub fn of_content(start: &[u8]) -> Option<Self> {
        fn inside(text: &[u8], opener: u8) -> Option<&[u8]> {
            text.strip_prefix(&[opener]).map(<[u8]>::trim_ascii_start)
        }
        let is_empty =
            |text, opener, closer| inside(text, opener).is_some_and(|rest| rest.trim_ascii_end() == [closer]);
        let is_object = |text| inside(text, b'{').is_some_and(|rest| rest.starts_with(b"\""));
        if start.starts_with(b"VERSION=") {
            Some(Self::Mdb)
        } else if ldb::is_dump(start) {
            Some(Self::Ldb)
        } else {
            let has_object = is_object(start) || inside(start, b'[').is_some_and(is_object);
            (has_object || is_empty(start, b'[', b']') || is_empty(start, b'{', b'}')).then_some(Self::Json)
        }
    }
}
