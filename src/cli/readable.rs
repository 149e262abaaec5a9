//! Bytes, sizes and counts as people read them.

use std::borrow::Cow;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};

/// Whether a terminal may treat the character as a command, a line break or a change of text direction.
pub fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Formats a key or a name on one line, escaped as inside a shell's `$'...'`. Different inputs give different results.
pub fn name(bytes: &[u8]) -> String {
    escape(bytes, |character| is_control(character) || character == '\\')
}

/// Escapes control characters and invalid UTF-8, but keeps line ends, tabs and backslashes.
pub fn prose(bytes: &[u8]) -> String {
    escape(bytes, |character| is_control(character) && !matches!(character, '\n' | '\t'))
}

/// Quotes a name for use in a message, and truncates it after 60 characters.
pub fn quoted(bytes: impl AsRef<[u8]>) -> String {
    let bytes = bytes.as_ref();
    // No character takes more than four bytes.
    let text = name(&bytes[..bytes.len().min(4 * 62)]);
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("\"{}...\"", &text[..end]),
        None => format!("\"{text}\""),
    }
}

/// Escapes, in one-line JSON, the control characters that JSON itself allows unescaped.
pub fn json(json: &str) -> Cow<'_, str> {
    if json.bytes().all(|byte| byte < 0x7f) {
        return Cow::Borrowed(json);
    }
    let mut text = String::with_capacity(json.len());
    for character in json.chars() {
        if is_control(character) {
            text.push_str(&format!("\\u{:04x}", u32::from(character)));
        } else {
            text.push(character);
        }
    }
    Cow::Owned(text)
}

fn escape(bytes: &[u8], needs_escape: impl Fn(char) -> bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if needs_escape(character) {
                text.extend(character.to_string().as_bytes().escape_ascii().map(char::from));
            } else {
                text.push(character);
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

pub fn size(bytes: u64) -> String {
    HumanBytes(bytes).to_string()
}

pub fn number(count: u64) -> String {
    HumanCount(count).to_string()
}

/// "1 key", "2,500 keys".
pub fn count(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(count), if count == 1 { "" } else { "s" })
}

/// A duration in a form that `--ttl` reads.
pub fn duration(duration: Duration) -> String {
    let seconds = duration.as_secs_f64();
    match duration.as_secs() {
        0..120 => format!("{seconds:.1}s"),
        120..7_200 => format!("{:.1}m", seconds / 60.0),
        7_200..172_800 => format!("{:.1}h", seconds / 3_600.0),
        _ => format!("{:.1}d", seconds / 86_400.0),
    }
}
