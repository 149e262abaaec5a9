//! The flags for tables.

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "CSV and TSV")]
pub struct TableOptions {
    /// There is no header: columns go by number, and the key is 1 and the value 2 unless chosen; --value all is the whole row
    #[arg(long)]
    pub no_header: bool,
    /// The separator, if not a comma, semicolon, tab or |
    #[arg(long, value_name = "CHARACTER", value_parser = parse_separator)]
    pub separator: Option<u8>,
    /// Drop the spaces around cells that are not quoted
    #[arg(long)]
    pub trim: bool,
    /// Take quotation marks as ordinary text
    #[arg(long)]
    pub no_quotes: bool,
    /// Take quotation marks as enclosing cells, even where the lines between them look like rows
    #[arg(long, conflicts_with = "no_quotes")]
    pub quotes: bool,
    /// The line number of the only header, or with --no-header of the first row; lines above it are ignored, and all
    /// lines below are rows
    #[arg(long, visible_alias = "first-line", value_name = "NUMBER", value_parser = clap::value_parser!(u64).range(1..))]
    pub header_line: Option<u64>,
    /// In whole rows, keep the letter case of the column names and do not lower it
    #[arg(long)]
    pub keep_case: bool,
}

fn parse_separator(text: &str) -> std::result::Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("it must be one ASCII character other than a quote, or the word tab"),
    }
}
