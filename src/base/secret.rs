//! The key or passphrase that a user gives to open an encrypted store.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::base::{Error, ErrorKind, Result};

const KEY_LEN: usize = 32;
const MAX_FILE_LEN: usize = 4_096;

/// A key or a passphrase. It is never shown, and it is wiped from memory when its last clone is dropped.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret {
    bytes: Arc<Zeroizing<Vec<u8>>>,
    is_passphrase: bool,
}

impl Secret {
    /// A key of 32 random bytes.
    pub fn key(bytes: &[u8]) -> Result<Self> {
        if bytes.len() != KEY_LEN {
            return Err(invalid(format!("a key must have 32 bytes, and this one has {}", bytes.len())));
        }
        Ok(Self::new(bytes, false))
    }

    /// A passphrase. Each open spends about 64 MiB and a fraction of a second on it, which makes guessing slow.
    pub fn passphrase(text: &str) -> Result<Self> {
        if text.is_empty() {
            return Err(invalid("the passphrase is empty".into()));
        }
        Ok(Self::new(text.as_bytes(), true))
    }

    /// The key in a file, which holds either 32 bytes or 64 hex digits.
    pub fn from_key_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        if path.to_str().is_some_and(looks_like_key) {
            return Err(misplaced_key());
        }
        let contents = read(path, "key file")?;
        if contents.len() == KEY_LEN {
            return Self::key(&contents);
        }
        let mut digits = decode_text(&contents).unwrap_or_default();
        digits.retain(|character| !character.is_whitespace());
        let mut key = Zeroizing::new([0; KEY_LEN]);
        const_hex::decode_to_slice(&*digits, &mut *key).map_err(|_| {
            let len = contents.len();
            invalid(format!(
                "the key file {path:?} must hold 32 bytes or 64 hex digits; it has {len} bytes of something else"
            ))
        })?;
        Self::key(&*key)
    }

    /// The passphrase that is the only line of a file. Spaces are part of it, but the line ending is not.
    pub fn from_passphrase_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let text = decode_text(&read(path, "passphrase file")?).unwrap_or_default();
        let line = text.trim_matches(['\r', '\n']);
        if line.is_empty() || line.contains(['\r', '\n']) {
            return Err(invalid(format!("the passphrase file {path:?} must hold one line of UTF-8 text")));
        }
        Self::passphrase(line)
    }

    fn new(bytes: &[u8], is_passphrase: bool) -> Self {
        Self { bytes: Arc::new(Zeroizing::new(bytes.to_vec())), is_passphrase }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(crate) fn is_passphrase(&self) -> bool {
        self.is_passphrase
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Secret(..)")
    }
}

/// Whether text that should be a path or an option is a key in hex. An error must then not repeat it.
pub(super) fn looks_like_key(text: &str) -> bool {
    text.len() == 2 * KEY_LEN && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

pub(super) fn misplaced_key() -> Error {
    invalid("a key or passphrase cannot be the text of an option or a path; use key_file=PATH".into())
}

/// The buffer never grows, because that would leave a copy in freed memory.
fn read(path: &Path, what: &str) -> Result<Zeroizing<Vec<u8>>> {
    let failed = |error: io::Error| invalid(format!("cannot read the {what} {path:?}: {error}"));
    let mut file = File::open(path).map_err(failed)?;
    let mut contents = Zeroizing::new(vec![0; MAX_FILE_LEN + 1]);
    let mut len = 0;
    while len <= MAX_FILE_LEN {
        match file.read(&mut contents[len..]) {
            Ok(0) => {
                contents.truncate(len);
                return Ok(contents);
            }
            Ok(more) => len += more,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(failed(error)),
        }
    }
    Err(invalid(format!("the {what} {path:?} is longer than 4 KiB")))
}

/// Decodes UTF-8, or UTF-16 with a byte order mark, which is what PowerShell writes.
fn decode_text(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    let (pairs, decode_pair): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xff, 0xfe, rest @ ..] => (rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => (rest, u16::from_be_bytes),
        _ => {
            text.push_str(str::from_utf8(bytes).ok()?.trim_start_matches('\u{feff}'));
            return Some(text);
        }
    };
    for character in char::decode_utf16(pairs.as_chunks().0.iter().copied().map(decode_pair)) {
        text.push(character.ok()?);
    }
    Some(text)
}

fn invalid(message: String) -> Error {
    Error::new(ErrorKind::InvalidOption, message)
}
