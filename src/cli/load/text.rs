//! A buffered reader that converts the input to UTF-8 and counts lines.

use std::borrow::Cow;
use std::io::{self, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{signature, unpack};
use crate::cli::failure::{Context, Result, fatal};
use crate::cli::input::Input;

pub const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();
const CHUNK_BYTES: usize = 1 << 16;
pub const LOOK_AHEAD_BYTES: usize = 4 * CHUNK_BYTES;

pub fn parse_encoding(name: &str) -> std::result::Result<&'static Encoding, &'static str> {
    // Map the names that Windows and Python use to the WHATWG labels that `encoding_rs` knows.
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
    /// `None` for UTF-8, which is validated in place.
    decoder: Option<Decoder>,
    /// Read, but not decoded yet.
    raw: Vec<u8>,
    /// The unread text is `buffer[consumed..end]`. The buffer never shrinks, to avoid zeroing it repeatedly.
    buffer: Vec<u8>,
    consumed: usize,
    end: usize,
    is_at_end: bool,
    /// The line number of the next byte, starting at 1.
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
        let guess = match raw[..] {
            [1..=127, 0, 1..=127, 0, ..] => UTF_16LE,
            [0, 1..=127, 0, 1..=127, ..] => UTF_16BE,
            _ => UTF_8,
        };
        let (encoding, mark_bytes) = Encoding::for_bom(&raw).unwrap_or((encoding.unwrap_or(guess), 0));
        raw.drain(..mark_bytes);
        let decoder = (encoding != UTF_8).then(|| encoding.new_decoder_without_bom_handling());
        Ok(Self { input, decoder, raw, buffer: Vec::new(), consumed: 0, end: 0, is_at_end: false, line: 1 })
    }

    /// Returns some unread text without consuming it. The result is empty only at the end of the input.
    #[inline]
    pub fn peek(&mut self) -> Result<&[u8]> {
        self.fill(1)
    }

    /// Returns enough unread text to detect the format and find the header.
    pub fn look_ahead(&mut self) -> Result<&[u8]> {
        self.fill(LOOK_AHEAD_BYTES)
    }

    pub fn consume(&mut self, length: usize) {
        self.consumed += length;
    }

    /// Appends to `line` until the line ends or `line` is longer than `limit`. The line end is consumed but not
    /// appended. Returns whether the line is complete.
    pub fn read_line(&mut self, line: &mut Vec<u8>, limit: usize) -> Result<bool> {
        while line.len() <= limit {
            let ahead = self.peek()?;
            let length = memchr::memchr2(b'\r', b'\n', ahead).unwrap_or(ahead.len());
            let is_line_complete = ahead.is_empty() || length < ahead.len();
            line.extend_from_slice(&ahead[..length]);
            self.consume(length);
            if is_line_complete {
                return self.skip_line_end().map(|()| true);
            }
        }
        Ok(false)
    }

    #[inline]
    pub fn skip_line_end(&mut self) -> Result<()> {
        let (has_cr, has_lf) = (self.skip(b'\r')?, self.skip(b'\n')?);
        self.line += u64::from(has_cr || has_lf);
        Ok(())
    }

    /// Consumes `byte` if it is next.
    #[inline]
    pub fn skip(&mut self, byte: u8) -> Result<bool> {
        let is_next = self.peek()?.first() == Some(&byte);
        self.consume(usize::from(is_next));
        Ok(is_next)
    }

    /// Returns at least `wanted` bytes of unread text, or all that remains if the input is shorter.
    #[inline]
    pub fn fill(&mut self, wanted: usize) -> Result<&[u8]> {
        while self.end - self.consumed < wanted && !self.is_at_end {
            self.decode_chunk()?;
        }
        Ok(&self.buffer[self.consumed..self.end])
    }

    #[inline(never)]
    fn decode_chunk(&mut self) -> Result<()> {
        // Moving the unread text to the front is costly, so wait until at least as much has been consumed.
        if self.consumed >= self.end - self.consumed {
            self.buffer.copy_within(self.consumed..self.end, 0);
            self.end -= std::mem::take(&mut self.consumed);
        }
        let Some(decoder) = &mut self.decoder else { return self.read_utf8() };
        let read = (&mut self.input).take(CHUNK_BYTES as u64).read_to_end(&mut self.raw);
        self.is_at_end = read.context("cannot read")? < CHUNK_BYTES;
        let max_len = decoder.max_utf8_buffer_length_without_replacement(self.raw.len()).expect("a chunk is small");
        let room = room_at(&mut self.buffer, self.end, max_len);
        let (result, _, written) = decoder.decode_to_utf8_without_replacement(&self.raw, room, self.is_at_end);
        self.end += written;
        self.raw.clear();
        let encoding = decoder.encoding();
        if let DecoderResult::Malformed(..) = result { self.refuse_encoding(encoding) } else { Ok(()) }
    }

    fn read_utf8(&mut self) -> Result<()> {
        let room = room_at(&mut self.buffer, self.end, self.raw.len() + CHUNK_BYTES);
        room[..self.raw.len()].copy_from_slice(&self.raw);
        let length =
            self.raw.len() + read_fully(&mut self.input, &mut room[self.raw.len()..]).context("cannot read")?;
        self.is_at_end = length < room.len();
        let chunk = &room[..length];
        let (valid, rest) = chunk.split_at(Encoding::utf8_valid_up_to(chunk));
        self.end += valid.len();
        rest.clone_into(&mut self.raw);
        // The chunk may end in the middle of a multi-byte character.
        if rest.is_empty() || (rest.len() < 4 && !self.is_at_end) {
            Ok(())
        } else if chunk.windows(2).any(|pair| pair == [0, 0]) {
            fatal(format!("line {}: this is binary data, not text; export it as CSV or JSON Lines", self.last_line()))
        } else {
            self.refuse_encoding(UTF_8)
        }
    }

    /// The line number at the end of the decoded text.
    fn last_line(&self) -> u64 {
        self.line + line_ends(&self.buffer[self.consumed..self.end]).count() as u64
    }

    /// Fails rather than guess the encoding: many code pages would accept the bytes, each with a different result.
    fn refuse_encoding(&self, encoding: &'static Encoding) -> Result<()> {
        fatal(format!(
            "line {}: this is not {} text; if the file was saved in a legacy code page, name that \
             with --encoding, such as --encoding windows-1252",
            self.last_line(),
            encoding.name()
        ))
    }
}

fn room_at(buffer: &mut Vec<u8>, start: usize, length: usize) -> &mut [u8] {
    buffer.resize(buffer.len().max(start + length), 0);
    &mut buffer[start..][..length]
}

/// Fills `buffer` unless the input ends first, and returns the number of bytes read.
fn read_fully(input: &mut impl Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut length = 0;
    while length < buffer.len() {
        match input.read(&mut buffer[length..]) {
            Ok(0) => break,
            Ok(more) => length += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(length)
}

/// Converts bytes from a `Text` to a string. Tries `from_utf8` first, because `from_utf8_lossy` is several times slower
/// on valid input.
pub fn as_str(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}

/// The offset after each LF, CRLF or lone CR.
pub fn line_ends(text: &[u8]) -> impl Iterator<Item = usize> {
    memchr::memchr2_iter(b'\r', b'\n', text).filter(|&at| !text[at..].starts_with(b"\r\n")).map(|at| at + 1)
}
