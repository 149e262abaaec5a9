//! Encodes and decodes bytes as text, hex, base64 or `mdb_dump -p` text, either whole or as a stream.

use std::io::Read;

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::failure::{Context, Result, bad_data};

/// A multiple of three, so that the base64 of each chunk needs no padding.
const CHUNK_BYTES: usize = 3 << 16;

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Notation {
    Text,
    Hex,
    Base64,
    /// What `mdb_dump -p` writes: text, with `\xx` for each byte that is not printable. Releases differ in how they
    /// write a literal backslash, so one is rejected.
    #[value(skip)]
    MdbPrint,
    /// The same, where a backslash is known to be written `\\`.
    #[value(skip)]
    MdbPrintEscaped,
}

impl Notation {
    /// Encodes `bytes` and appends the result to `text`.
    pub fn encode(self, bytes: &[u8], text: &mut Vec<u8>) {
        match self {
            Self::Text => text.extend_from_slice(bytes),
            Self::Hex => text.extend(const_hex::encode(bytes).into_bytes()),
            Self::Base64 => text.extend(BASE64.encode(bytes).into_bytes()),
            Self::MdbPrint | Self::MdbPrintEscaped => unreachable!("these notations are only ever read"),
        }
    }

    /// Decodes `text` and appends the result to `bytes`. `what` names the text in an error message.
    #[inline]
    pub fn decode(self, text: &[u8], what: &str, bytes: &mut Vec<u8>) -> Result<()> {
        let is_valid = match self {
            Self::Text => {
                bytes.extend_from_slice(text);
                true
            }
            Self::Hex => {
                let start = bytes.len();
                bytes.resize(start + text.len() / 2, 0);
                const_hex::decode_to_slice(text, &mut bytes[start..]).is_ok()
            }
            Self::Base64 => BASE64.decode_vec(text, bytes).is_ok(),
            Self::MdbPrint | Self::MdbPrintEscaped => self.unescape(text, bytes) == Some(text.len()),
        };
        if is_valid { Ok(()) } else { self.refuse(what) }
    }

    pub fn decoded(self, text: &[u8], what: &str) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.decode(text, what, &mut bytes).map(|()| bytes)
    }

    /// The prefixes that database exports put before hex digits.
    pub fn prefixes(self) -> &'static [&'static [u8]] {
        if self == Self::Hex { &[b"0x", b"0X", b"\\x"] } else { &[] }
    }

    #[cold]
    fn refuse<T>(self, what: &str) -> Result<T> {
        bad_data(match self {
            Self::Hex => format!("{what} is not hex, which is pairs of the digits 0-9 and a-f"),
            Self::MdbPrint => format!(
                "{what} has a backslash, which only some releases of mdb_dump -p escape; \
                 dump again without -p, or pass --escaped-backslashes if yours writes each as two"
            ),
            Self::MdbPrintEscaped => format!(
                "{what} has a lone backslash, as older releases of mdb_dump -p write it; \
                 dump again without -p"
            ),
            _ => format!("{what} is not base64, which is groups of A-Z, a-z, 0-9, + and /"),
        })
    }

    /// Encodes all of `source`, and passes the result to `sink` in chunks.
    pub fn encode_stream(self, mut source: impl Read, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let (mut bytes, mut text) = (Vec::new(), Vec::new());
        while read_chunk(&mut source, "the value", &mut bytes)? {
            self.encode(&bytes, &mut text);
            sink(&text)?;
            bytes.clear();
            text.clear();
        }
        Ok(())
    }

    /// The reverse of `encode_stream`. Hex and base64 may be broken by spaces and line ends.
    pub fn decode_stream(
        self,
        mut source: impl Read,
        what: &str,
        mut sink: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut text, mut bytes) = (Vec::new(), Vec::new());
        while read_chunk(&mut source, what, &mut text)? {
            if matches!(self, Self::Hex | Self::Base64) {
                text.retain(|byte| !byte.is_ascii_whitespace());
            }
            let used = self.decode_whole_groups(&text, what, &mut bytes)?;
            sink(&bytes)?;
            text.drain(..used);
            bytes.clear();
        }
        self.decode(&text, what, &mut bytes)?;
        sink(&bytes)
    }

    /// Decodes `text` except for an incomplete group of characters at its end. Returns the number of bytes consumed.
    fn decode_whole_groups(self, text: &[u8], what: &str, bytes: &mut Vec<u8>) -> Result<usize> {
        let group = match self {
            Self::Text => 1,
            Self::Hex => 2,
            Self::Base64 => 4,
            Self::MdbPrint | Self::MdbPrintEscaped => {
                return self.unescape(text, bytes).map_or_else(|| self.refuse(what), Ok);
            }
        };
        let used = text.len() - text.len() % group;
        self.decode(&text[..used], what, bytes).map(|()| used)
    }

    /// Returns the number of bytes consumed, which excludes an incomplete escape at the end. Returns `None` for an
    /// invalid escape.
    fn unescape(self, text: &[u8], bytes: &mut Vec<u8>) -> Option<usize> {
        let is_escaped = self == Self::MdbPrintEscaped;
        let mut rest = text;
        loop {
            let (byte, width) = match *rest {
                [b'\\', b'\\', ..] if is_escaped => (b'\\', 2),
                [b'\\', high, low, ..] => {
                    let [byte] = const_hex::decode_to_array([high, low]).ok()?;
                    let is_text = matches!(byte, b' '..=b'~') || high.is_ascii_uppercase() || low.is_ascii_uppercase();
                    (is_escaped || !is_text).then_some((byte, 3))?
                }
                [] | [b'\\', ..] => return Some(text.len() - rest.len()),
                [byte, ..] => (byte, 1),
            };
            bytes.push(byte);
            rest = &rest[width..];
        }
    }
}

/// Appends a full chunk to `buffer`, or the rest of `source` if that is shorter. Returns false at end of file.
fn read_chunk(source: &mut impl Read, what: &str, buffer: &mut Vec<u8>) -> Result<bool> {
    let read = source.take(CHUNK_BYTES as u64).read_to_end(buffer);
    Ok(read.context(format_args!("cannot read {what}"))? > 0)
}
