//! Composite keys in FoundationDB's tuple encoding. Packed tuples sort element by element, and are the same bytes in
//! Rust, Python and Java.
//!
//! ```
//! use hashkv::tuple::{Element, pack, unpack};
//!
//! let key = pack(&["ann".into(), 7.into()])?;
//! assert!(key < pack(&["ann".into(), 10.into()])?);
//! assert_eq!(unpack(&key)?, [Element::Text("ann".into()), Element::Int(7)]);
//! # Ok::<(), hashkv::Error>(())
//! ```

use crate::base::{Error, ErrorKind, Result};

const NULL: u8 = 0x00;
const BYTES: u8 = 0x01;
const TEXT: u8 = 0x02;
const NESTED: u8 = 0x05;
const LONG_NEGATIVE: u8 = 0x0b;
/// A short integer's code is this plus its length, or minus its length if it is negative.
const ZERO: u8 = 0x14;
const LONG_POSITIVE: u8 = 0x1d;
const FLOAT: u8 = 0x20;
const DOUBLE: u8 = 0x21;
const FALSE: u8 = 0x26;
const TRUE: u8 = 0x27;
const UUID: u8 = 0x30;
/// Follows a zero byte that does not end a string or a nested tuple.
const ESCAPE: u8 = 0xff;

/// How deep tuples may nest. The limit keeps recursion within a small stack.
pub const MAX_DEPTH: usize = 64;

/// One element of a tuple. Elements of different types sort in the order of these variants.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Element {
    /// No value.
    Null,
    /// A byte string.
    Bytes(Vec<u8>),
    /// Text, which sorts by its UTF-8 bytes.
    Text(String),
    /// A nested tuple.
    Tuple(Vec<Element>),
    /// An integer.
    Int(i128),
    /// An integer that does not fit in `Int`. It sorts among the other integers.
    BigInt {
        /// The sign.
        is_negative: bool,
        /// The absolute value in big-endian order, of at most 255 bytes.
        magnitude: Vec<u8>,
    },
    /// A 32-bit float.
    Float(f32),
    /// A 64-bit float.
    Double(f64),
    /// A boolean.
    Bool(bool),
    /// The 16 bytes of a UUID, in network order.
    Uuid([u8; 16]),
}

macro_rules! convert {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Element {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

convert!(&[u8] => Bytes, Vec<u8> => Bytes, &str => Text, String => Text, f32 => Float, f64 => Double, bool => Bool);
convert!(i32 => Int, i64 => Int, i128 => Int, u32 => Int, u64 => Int);

/// Encodes a tuple as a key.
pub fn pack(elements: &[Element]) -> Result<Vec<u8>> {
    let mut key = Vec::new();
    elements.iter().try_for_each(|element| encode(element, 0, &mut key))?;
    Ok(key)
}

/// Decodes a key that [`pack`] made.
pub fn unpack(key: &[u8]) -> Result<Vec<Element>> {
    let mut rest = key;
    let mut elements = Vec::new();
    while !rest.is_empty() {
        let offset = key.len() - rest.len();
        elements.push(decode(&mut rest, 0).ok_or_else(|| {
            let message = format!("the key is not a packed tuple: it has no valid element at byte {offset}");
            Error::new(ErrorKind::InvalidArgument, message)
        })?);
    }
    Ok(elements)
}

fn encode(element: &Element, depth: usize, key: &mut Vec<u8>) -> Result<()> {
    match element {
        Element::Null if depth > 0 => key.extend([NULL, ESCAPE]),
        Element::Null => key.push(NULL),
        Element::Bytes(bytes) => encode_string(BYTES, bytes, key),
        Element::Text(text) => encode_string(TEXT, text.as_bytes(), key),
        Element::Tuple(_) if depth == MAX_DEPTH => {
            return Err(Error::new(ErrorKind::TooLarge, format!("tuples can nest at most {MAX_DEPTH} deep")));
        }
        Element::Tuple(elements) => {
            key.push(NESTED);
            elements.iter().try_for_each(|element| encode(element, depth + 1, key))?;
            key.push(NULL);
        }
        Element::Int(number) => encode_integer(*number < 0, &number.unsigned_abs().to_be_bytes(), key)?,
        Element::BigInt { is_negative, magnitude } => encode_integer(*is_negative, magnitude, key)?,
        Element::Float(number) => encode_float(FLOAT, number.to_be_bytes(), key),
        Element::Double(number) => encode_float(DOUBLE, number.to_be_bytes(), key),
        Element::Bool(is_true) => key.push(if *is_true { TRUE } else { FALSE }),
        Element::Uuid(bytes) => key.extend([UUID].iter().chain(bytes)),
    }
    Ok(())
}

fn encode_string(code: u8, bytes: &[u8], key: &mut Vec<u8>) {
    key.push(code);
    for &byte in bytes {
        key.push(byte);
        if byte == NULL {
            key.push(ESCAPE);
        }
    }
    key.push(NULL);
}

fn encode_integer(is_negative: bool, magnitude: &[u8], key: &mut Vec<u8>) -> Result<()> {
    let magnitude = &magnitude[magnitude.iter().take_while(|&&byte| byte == 0).count()..];
    let len = u8::try_from(magnitude.len())
        .map_err(|_| Error::new(ErrorKind::TooLarge, "an integer in a tuple can have at most 255 bytes"))?;
    // FoundationDB's Python package uses the long form for 2^64 - 1 too.
    let is_long = len > 8 || magnitude == [0xff; 8];
    match (is_long, is_negative) {
        (false, false) => key.push(ZERO + len),
        (false, true) => key.push(ZERO - len),
        (true, false) => key.extend([LONG_POSITIVE, len]),
        (true, true) => key.extend([LONG_NEGATIVE, !len]),
    }
    key.extend(magnitude.iter().map(|&byte| if is_negative { !byte } else { byte }));
    Ok(())
}

/// Flips the sign bit of a positive number and every bit of a negative one, so that the bytes sort as the numbers do.
fn encode_float<const N: usize>(code: u8, mut bytes: [u8; N], key: &mut Vec<u8>) {
    if bytes[0] & 0x80 == 0 {
        bytes[0] ^= 0x80;
    } else {
        bytes = bytes.map(|byte| !byte);
    }
    key.push(code);
    key.extend(bytes);
}

fn decode(rest: &mut &[u8], depth: usize) -> Option<Element> {
    let code = *rest.split_off_first()?;
    Some(match code {
        NULL if depth > 0 => rest.split_off_first().map(|_escape| Element::Null)?,
        NULL => Element::Null,
        BYTES => Element::Bytes(decode_string(rest)?),
        TEXT => Element::Text(String::from_utf8(decode_string(rest)?).ok()?),
        NESTED if depth < MAX_DEPTH => {
            let mut elements = Vec::new();
            while !take_terminator(rest) {
                elements.push(decode(rest, depth + 1)?);
            }
            Element::Tuple(elements)
        }
        LONG_NEGATIVE..=LONG_POSITIVE => {
            let len = match code {
                LONG_NEGATIVE => !*rest.split_off_first()?,
                LONG_POSITIVE => *rest.split_off_first()?,
                _ => code.abs_diff(ZERO),
            };
            decode_integer(code < ZERO, rest.split_off(..usize::from(len))?)
        }
        FLOAT => Element::Float(f32::from_be_bytes(decode_float(rest)?)),
        DOUBLE => Element::Double(f64::from_be_bytes(decode_float(rest)?)),
        FALSE | TRUE => Element::Bool(code == TRUE),
        UUID => Element::Uuid(rest.split_off(..16)?.try_into().ok()?),
        _ => return None,
    })
}

/// Consumes the zero byte that ends a string or a nested tuple, and returns whether it came next.
fn take_terminator(rest: &mut &[u8]) -> bool {
    let is_terminator = rest.first() == Some(&NULL) && rest.get(1) != Some(&ESCAPE);
    if is_terminator {
        *rest = &rest[1..];
    }
    is_terminator
}

fn decode_string(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    while !take_terminator(rest) {
        let byte = *rest.split_off_first()?;
        if byte == NULL {
            rest.split_off_first();
        }
        bytes.push(byte);
    }
    Some(bytes)
}

fn decode_integer(is_negative: bool, encoded: &[u8]) -> Element {
    let magnitude: Vec<u8> = encoded.iter().map(|&byte| if is_negative { !byte } else { byte }).collect();
    let absolute = magnitude.iter().try_fold(0_u128, |sum, &byte| Some(sum.checked_mul(256)? + u128::from(byte)));
    let number = match absolute {
        Some(absolute) if is_negative => 0_i128.checked_sub_unsigned(absolute),
        Some(absolute) => i128::try_from(absolute).ok(),
        None => None,
    };
    number.map_or(Element::BigInt { is_negative, magnitude }, Element::Int)
}

fn decode_float<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    let mut bytes: [u8; N] = rest.split_off(..N)?.try_into().ok()?;
    if bytes[0] & 0x80 == 0 {
        return Some(bytes.map(|byte| !byte));
    }
    bytes[0] ^= 0x80;
    Some(bytes)
}
