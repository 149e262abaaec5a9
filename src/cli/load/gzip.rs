//! A gzip decoder (RFC 1952) that accepts the same files as `gzip -t`.
//!
//! flate2's own decoders reject long names and comments, and the zero padding that tapes and block devices add.

use std::io::{self, BufRead, BufReader, Read};

use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;

const DEFLATE: u8 = 8;
const HAS_HEADER_CRC: u8 = 1 << 1;
const HAS_EXTRA_FIELD: u8 = 1 << 2;
const HAS_NAME: u8 = 1 << 3;
const HAS_COMMENT: u8 = 1 << 4;
const RESERVED_FLAGS: u8 = 0b1110_0000;

/// Whether a member starts here. The second magic number is that of gzip 0.5.
pub fn is_member(start: &[u8]) -> bool {
    matches!(start, [0x1f, 0x8b | 0x9e, ..])
}

/// Unpacks any number of members, one after the other.
pub struct Decoder<R> {
    member: CrcReader<DeflateDecoder<BufReader<R>>>,
    is_in_member: bool,
}

impl<R: Read> Decoder<R> {
    pub fn new(source: R) -> Self {
        Self { member: CrcReader::new(DeflateDecoder::new(BufReader::new(source))), is_in_member: false }
    }

    fn source(&mut self) -> &mut BufReader<R> {
        self.member.get_mut().get_mut()
    }

    /// Returns false at the end of the file.
    fn begin_member(&mut self) -> io::Result<bool> {
        let source = self.source();
        let magic = match source.bytes().next().transpose()? {
            None => return Ok(false),
            Some(0) => return skip_padding(source).map(|()| false),
            Some(first @ 0x1f) => [first, read_array::<1>(source)?[0]],
            Some(_) => return Err(trailing_garbage()),
        };
        if !is_member(&magic) {
            return Err(trailing_garbage());
        }
        skip_header(magic.chain(source))?;
        self.member.reset();
        self.member.get_mut().reset_data();
        Ok(true)
    }

    fn check_trailer(&mut self) -> io::Result<()> {
        let sum = u32::from_le_bytes(read_array(self.source())?);
        let length = u32::from_le_bytes(read_array(self.source())?);
        if sum != self.member.crc().sum() || length != self.member.crc().amount() {
            return Err(io::Error::other("its checksum or length does not match"));
        }
        Ok(())
    }
}

impl<R: Read> Read for Decoder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        while self.is_in_member || self.begin_member()? {
            self.is_in_member = true;
            let length = self.member.read(buffer)?;
            if length > 0 {
                return Ok(length);
            }
            self.check_trailer()?;
            self.is_in_member = false;
        }
        Ok(0)
    }
}

fn skip_header(source: impl BufRead) -> io::Result<()> {
    let mut header = CrcReader::new(source);
    let [_, _, method, flags, ..] = read_array::<10>(&mut header)?;
    if method != DEFLATE || flags & RESERVED_FLAGS != 0 {
        return Err(io::Error::other("its header has an unknown method or flag"));
    }
    if flags & HAS_EXTRA_FIELD != 0 {
        let length = u16::from_le_bytes(read_array(&mut header)?);
        header.read_exact(&mut vec![0; length.into()])?;
    }
    for field in [HAS_NAME, HAS_COMMENT] {
        if flags & field != 0 {
            while read_array(&mut header)? != [0] {}
        }
    }
    // The header's checksum is the lower half of its CRC-32.
    let sum = header.crc().sum() as u16;
    if flags & HAS_HEADER_CRC != 0 && u16::from_le_bytes(read_array(&mut header)?) != sum {
        return Err(io::Error::other("the checksum of its header does not match"));
    }
    Ok(())
}

/// Checks that the padding is all zeros. gzip ignores other trailing data with a warning, but here it is an error
/// because the data could be rows.
fn skip_padding(source: impl BufRead) -> io::Result<()> {
    for byte in source.bytes() {
        if byte? != 0 {
            return Err(trailing_garbage());
        }
    }
    Ok(())
}

fn trailing_garbage() -> io::Error {
    io::Error::other("other data follows its end; to leave that out, pipe the file through gzip -dc")
}

fn read_array<const LENGTH: usize>(source: &mut impl Read) -> io::Result<[u8; LENGTH]> {
    let mut bytes = [0; LENGTH];
    source.read_exact(&mut bytes)?;
    Ok(bytes)
}
