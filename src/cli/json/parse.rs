//! Validates JSON against RFC 8259 and returns the source text of each value. It does not use recursion.

use std::borrow::Cow;
use std::fmt;

use crate::cli::readable::count;

const MAX_DEPTH: usize = 100_000;

/// Why a text is not JSON.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyntaxError {
    /// The text is valid so far, but ends too early.
    Unfinished,
    /// Describes what the parser expected at its current offset.
    Expected(&'static str),
    TooDeep,
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unfinished => out.write_str("the JSON is cut short"),
            Self::Expected(what) => write!(out, "not valid JSON: expected {what}"),
            Self::TooDeep => {
                write!(out, "the JSON is over the limit of {} of nesting", count(MAX_DEPTH as u64, "level"))
            }
        }
    }
}

type Parsed<T> = Result<T, SyntaxError>;

pub struct Parser<'a> {
    text: &'a str,
    pub offset: usize,
}

impl<'a> Parser<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text, offset: 0 }
    }

    /// Skips whitespace and returns the remaining text.
    pub fn rest(&mut self) -> &'a str {
        self.skip_while(|byte| matches!(byte, b' ' | b'\t' | b'\r' | b'\n'));
        &self.text[self.offset..]
    }

    pub fn end(&mut self) -> Parsed<()> {
        if self.rest().is_empty() { Ok(()) } else { self.fail("nothing more") }
    }

    /// Advances to the value of the object's next field, and returns the field's name with its quotes. Returns `None`
    /// at the end of the object.
    pub fn next_field(&mut self, is_first: bool) -> Parsed<Option<&'a str>> {
        if is_first {
            self.expect(b'{', "an object")?;
        }
        if self.skip_token(b'}') {
            return Ok(None);
        } else if !is_first {
            self.expect(b',', "a comma or }")?;
        }
        self.name().map(Some)
    }

    /// Consumes one value and returns its source text.
    pub fn value(&mut self) -> Parsed<&'a str> {
        let source = self.rest();
        let start = self.offset;
        if self.skip(b"\"") {
            return self.string().map(|()| &source[..self.offset - start]);
        }
        let mut closers = Vec::new();
        loop {
            let opened = [(b'[', b']'), (b'{', b'}')].into_iter().find(|&(opener, _)| self.skip_token(opener));
            match opened {
                Some(_) if closers.len() == MAX_DEPTH => return Err(SyntaxError::TooDeep),
                Some((_, closer)) if !self.skip_token(closer) => closers.push(closer),
                _ => {
                    if opened.is_none() {
                        self.scalar()?;
                    }
                    while closers.pop_if(|closer| self.skip_token(*closer)).is_some() {}
                    if closers.is_empty() {
                        return Ok(&source[..self.offset - start]);
                    }
                    self.expect(b',', "a comma or a closing bracket")?;
                }
            }
            if closers.last() == Some(&b'}') {
                self.name()?;
            }
        }
    }

    fn name(&mut self) -> Parsed<&'a str> {
        self.expect(b'"', "a name in double quotes")?;
        let start = self.offset - 1;
        self.string()?;
        let name = &self.text[start..self.offset];
        self.expect(b':', "a colon").map(|()| name)
    }

    fn scalar(&mut self) -> Parsed<()> {
        let word = match self.peek() {
            _ if self.skip(b"\"") => return self.string(),
            Some(b'-' | b'0'..=b'9') => return self.number(),
            Some(b't') => "true",
            Some(b'f') => "false",
            _ => "null",
        };
        if word.bytes().all(|letter| self.skip(&[letter])) { Ok(()) } else { self.fail("a value") }
    }

    /// Consumes the rest of a string whose opening quote has been consumed.
    fn string(&mut self) -> Parsed<()> {
        loop {
            self.offset += plain_len(&self.text.as_bytes()[self.offset..]);
            if self.skip(b"\"") {
                return Ok(());
            } else if !self.skip(b"\\") {
                return self.fail("a closing quote, or an escape for the control character");
            }
            let is_escape = match self.skip(b"u") {
                true => (0..4).all(|_| self.skip(b"0123456789abcdefABCDEF")),
                false => self.skip(b"\"\\/bfnrt"),
            };
            if !is_escape {
                return self.fail("an escape such as \\\\, \\n or \\u00e9");
            }
        }
    }

    fn number(&mut self) -> Parsed<()> {
        self.skip(b"-");
        if !self.skip(b"0") {
            self.digits()?;
        }
        if self.skip(b".") {
            self.digits()?;
        }
        if self.skip(b"eE") {
            self.skip(b"+-");
            self.digits()?;
        }
        Ok(())
    }

    fn digits(&mut self) -> Parsed<()> {
        let start = self.offset;
        self.skip_while(|byte| byte.is_ascii_digit());
        if self.offset > start { Ok(()) } else { self.fail("a digit") }
    }

    fn expect(&mut self, token: u8, what: &'static str) -> Parsed<()> {
        if self.skip_token(token) { Ok(()) } else { self.fail(what) }
    }

    fn skip_token(&mut self, token: u8) -> bool {
        self.rest();
        self.skip(&[token])
    }

    /// Consumes the next byte if it is one of `choices`.
    #[inline]
    fn skip(&mut self, choices: &[u8]) -> bool {
        let is_next = self.peek().is_some_and(|byte| choices.contains(&byte));
        self.offset += usize::from(is_next);
        is_next
    }

    fn skip_while(&mut self, is_wanted: impl Fn(u8) -> bool) {
        while self.peek().is_some_and(&is_wanted) {
            self.offset += 1;
        }
    }

    fn peek(&self) -> Option<u8> {
        self.text.as_bytes().get(self.offset).copied()
    }

    fn fail<T>(&self, expected: &'static str) -> Parsed<T> {
        Err(if self.peek().is_none() { SyntaxError::Unfinished } else { SyntaxError::Expected(expected) })
    }
}

/// The length of the longest prefix of `text` that needs no escaping in a JSON string.
pub(super) fn plain_len(text: &[u8]) -> usize {
    let is_special = |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\');
    // There is no early exit inside a block, so that the compiler can vectorize the test.
    let is_plain = |block: &&[u8; 16]| !block.iter().fold(false, |found, &byte| found | is_special(byte));
    let start = 16 * text.as_chunks().0.iter().take_while(is_plain).count();
    start + text[start..].iter().take_while(|&&byte| !is_special(byte)).count()
}

/// Decodes a validated JSON string. Any other JSON value is returned unchanged. Returns `None` if the string has an
/// unpaired surrogate.
pub fn unquote(json: &str) -> Option<Cow<'_, str>> {
    let Some(mut rest) = json.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) else {
        return Some(json.into());
    };
    let mut text = String::new();
    while let Some(at) = memchr::memchr(b'\\', rest.as_bytes()) {
        text.push_str(&rest[..at]);
        rest = &rest[at..];
        let character = match rest.as_bytes()[1] {
            b'u' => {
                let units = std::iter::from_fn(|| {
                    let digits;
                    (digits, rest) = rest.strip_prefix("\\u")?.split_at(4);
                    u16::from_str_radix(digits, 16).ok()
                });
                text.push(char::decode_utf16(units).next()?.ok()?);
                continue;
            }
            b'b' => '\x08',
            b'f' => '\x0c',
            b'n' => '\n',
            b'r' => '\r',
            b't' => '\t',
            other => char::from(other),
        };
        text.push(character);
        rest = &rest[2..];
    }
    Some(if text.is_empty() { rest.into() } else { (text + rest).into() })
}
