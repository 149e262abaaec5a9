//! Little-endian integers and varints.

/// Encodes seven bits per byte, lowest bits first. A set top bit means that more bytes follow.
#[inline(always)]
pub fn put_varint(mut number: u64, mut emit: impl FnMut(u8)) {
    while number >= 0x80 {
        emit(number as u8 | 0x80);
        number >>= 7;
    }
    emit(number as u8);
}

pub trait Encode {
    fn put_u64(&mut self, number: u64);
    fn put_varint(&mut self, number: u64);
}

impl Encode for Vec<u8> {
    fn put_u64(&mut self, number: u64) {
        self.extend(number.to_le_bytes());
    }

    #[inline]
    fn put_varint(&mut self, number: u64) {
        put_varint(number, |byte| self.push(byte));
    }
}

/// Decodes values from the front of a byte slice. Each method returns `None` if too few bytes are left.
pub struct Decoder<'a>(pub &'a [u8]);

impl<'a> Decoder<'a> {
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (array, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*array)
    }

    pub fn bytes(&mut self, len: u64) -> Option<&'a [u8]> {
        self.0.split_off(..len as usize)
    }

    #[inline]
    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Option<u64> {
        let [first] = self.array()?;
        if first < 0x80 {
            return Some(first.into());
        }
        let mut number = u64::from(first & 0x7f);
        for shift in (7..64).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    /// Decodes a count and then that many items. Nothing is preallocated, so a corrupt count cannot exhaust memory.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.varint()?).map(|_| item(self)).collect()
    }
}
