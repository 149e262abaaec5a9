//! The input as UTF-8, whatever it was saved in, with a count of its lines.

use std::borrow::Cow;
use std::io::Read;

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{signature, unpack};
use crate::cli::failure::{Context, Result, fatal};
use crate::cli::input::Input;

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const CHUNK_BYTES: usize = 1 << 16;
pub const LOOK_AHEAD_BYTES: usize = 4 * CHUNK_BYTES;

pub fn parse_encoding(name: &str) -> std::result::Result<&'static Encoding, &'static str> {
    // The names that Windows and Python use, where the web's standard has others.
    let name = name.to_ascii_lowercase();
    let label = match name.as_str() {
        "cp874" => "windows-874",
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "latin-1" => "latin1",
        "macroman" | "mac-roman" => "macintosh",
        other => other,
    };
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or(
        "known encodings include utf-8, utf-16le, windows-1250 to windows-1258, iso-8859-2, koi8-r, \
         macintosh, shift_jis, gbk, big5 and euc-kr",
    )
}

pub struct Text {
    input: Box<dyn Read>,
    decoder: Decoder,
    /// Read, but not decoded yet.
    raw: Vec<u8>,
    decoded: Vec<u8>,
    consumed: usize,
    is_at_end: bool,
    /// The line of the next byte, from 1.
    pub line: u64,
}

impl Text {
    /// A byte-order mark overrules `encoding`.
    pub fn new(input: Input, encoding: Option<&'static Encoding>) -> Result<Self> {
        let mut input = unpack::unpacked(input).context("cannot read")?;
        let mut raw = Vec::new();
        (&mut input).take(signature::BYTES).read_to_end(&mut raw).context("cannot read")?;
        if let Some(advice) = signature::identify(&raw) {
            return fatal(advice);
        }
        let decoder = encoding
            .unwrap_or(match raw[..] {
                [1..=127, 0, 1..=127, 0, ..] => UTF_16LE,
                [0, 1..=127, 0, 1..=127, ..] => UTF_16BE,
                _ => UTF_8,
            })
            .new_decoder();
        Ok(Self { input, decoder, raw, decoded: Vec::new(), consumed: 0, is_at_end: false, line: 1 })
    }

    /// Some of what comes next. Empty only at the end.
    pub fn peek(&mut self) -> Result<&[u8]> {
        self.fill(1)
    }

    /// Enough of what comes next to tell the format and find the header.
    pub fn look_ahead(&mut self) -> Result<&[u8]> {
        self.fill(LOOK_AHEAD_BYTES)
    }

    pub fn consume(&mut self, length: usize) {
        self.consumed += length;
    }

    /// Adds to `line` up to the line's end, which is dropped, or until it is longer than `limit`.
    /// Returns whether the end was reached.
    pub fn read_line(&mut self, line: &mut Vec<u8>, limit: usize) -> Result<bool> {
        while line.len() <= limit {
            let ahead = self.peek()?;
            let length = memchr::memchr2(b'\r', b'\n', ahead).unwrap_or(ahead.len());
            let is_over = ahead.is_empty() || length < ahead.len();
            line.extend_from_slice(&ahead[..length]);
            self.consume(length);
            if is_over {
                return self.skip_line_end().map(|()| true);
            }
        }
        Ok(false)
    }

    pub fn skip_line_end(&mut self) -> Result<()> {
        let (has_cr, has_lf) = (self.skip(b'\r')?, self.skip(b'\n')?);
        self.line += u64::from(has_cr || has_lf);
        Ok(())
    }

    /// Consumes `byte` if it is next.
    pub fn skip(&mut self, byte: u8) -> Result<bool> {
        let is_next = self.peek()?.first() == Some(&byte);
        self.consume(usize::from(is_next));
        Ok(is_next)
    }

    /// At least `wanted` bytes of what comes next, or all of it.
    #[inline]
    pub fn fill(&mut self, wanted: usize) -> Result<&[u8]> {
        while self.decoded.len() - self.consumed < wanted && !self.is_at_end {
            self.decode_chunk()?;
        }
        Ok(&self.decoded[self.consumed..])
    }

    #[inline(never)]
    fn decode_chunk(&mut self) -> Result<()> {
        let read = (&mut self.input).take(CHUNK_BYTES as u64).read_to_end(&mut self.raw);
        self.is_at_end = read.context("cannot read")? < CHUNK_BYTES;
        // Not each time, since all that was looked ahead at has to move.
        if self.consumed >= LOOK_AHEAD_BYTES {
            self.decoded.drain(..std::mem::take(&mut self.consumed));
        }
        let start = self.decoded.len();
        let room = self.decoder.max_utf8_buffer_length_without_replacement(self.raw.len());
        self.decoded.resize(start + room.expect("a chunk is small"), 0);
        let (result, _, written) =
            self.decoder.decode_to_utf8_without_replacement(&self.raw, &mut self.decoded[start..], self.is_at_end);
        self.decoded.truncate(start + written);
        if let DecoderResult::Malformed(..) = result {
            return self.refuse_encoding();
        }
        self.raw.clear();
        Ok(())
    }

    /// Many code pages would decode the bytes, each to other letters, so none is tried.
    fn refuse_encoding(&self) -> Result<()> {
        let line = self.line + line_ends(&self.decoded[self.consumed..]).count() as u64;
        if self.decoder.encoding() == UTF_8 && self.raw.windows(2).any(|pair| pair == [0, 0]) {
            return fatal(format!("line {line}: this is binary data, not text; export it as CSV or JSON Lines"));
        }
        fatal(format!(
            "line {line}: this is not {} text; if the file was saved in a legacy code page, name that \
             with --encoding, such as --encoding windows-1252",
            self.decoder.encoding().name()
        ))
    }
}

/// A piece of a `Text`. `from_utf8_lossy` alone is several times slower on what is valid.
pub fn as_str(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// The offset after each LF, CRLF or lone CR.
pub fn line_ends(text: &[u8]) -> impl Iterator<Item = usize> {
    memchr::memchr2_iter(b'\r', b'\n', text).filter(|&at| !text[at..].starts_with(b"\r\n")).map(|at| at + 1)
}
