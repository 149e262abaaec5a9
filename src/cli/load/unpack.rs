//! Decompresses gzip and zstd input, which is detected by its magic number.

use std::cell::Cell;
use std::io::{self, Cursor, Read};
use std::rc::Rc;

use super::gzip;

/// The highest compression ratio allowed once the output exceeds `FREE_BYTES`, as a guard against decompression bombs.
/// Tables and JSON seldom reach a tenth of it.
const MAX_EXPANSION: u64 = 250;
const FREE_BYTES: u64 = 32 << 20;

/// Returns a reader of `source` that decompresses it if necessary.
pub fn unpacked(mut source: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let mut magic = Vec::new();
    (&mut source).take(4).read_to_end(&mut magic)?;
    let packed_bytes = Rc::new(Cell::new(0));
    let source = Cursor::new(magic.clone()).chain(source);
    let counted = |source| Counted { source, bytes: packed_bytes.clone() };
    let (method, decoder): (_, Box<dyn Read>) = match magic[..] {
        _ if gzip::is_member(&magic) => ("gzip", Box::new(gzip::Decoder::new(counted(source)))),
        // The second pattern is a skippable frame, which pzstd writes first. The decoder rejects windows over 128 MiB.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            ("zstd", Box::new(zstd::Decoder::new(counted(source))?))
        }
        _ => return Ok(Box::new(source)),
    };
    Ok(Box::new(Unpacker { method, decoder, packed_bytes, unpacked_bytes: 0 }))
}

struct Counted<R> {
    source: R,
    bytes: Rc<Cell<u64>>,
}

impl<R: Read> Read for Counted<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // Read in small steps, so that the count stays close to what the decoder has really consumed.
        let step = buffer.len().min(16 << 10);
        let length = self.source.read(&mut buffer[..step])?;
        self.bytes.update(|bytes| bytes + length as u64);
        Ok(length)
    }
}

struct Unpacker {
    method: &'static str,
    decoder: Box<dyn Read>,
    packed_bytes: Rc<Cell<u64>>,
    unpacked_bytes: u64,
}

impl Read for Unpacker {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let method = self.method;
        let length = self.decoder.read(buffer).map_err(|error| match error.kind() {
            _ if error.raw_os_error().is_some() => error,
            io::ErrorKind::UnexpectedEof => io::Error::other(format!("the {method} data is cut short")),
            _ => io::Error::other(format!("the {method} data does not unpack: {error}")),
        })?;
        self.unpacked_bytes += length as u64;
        if self.unpacked_bytes > FREE_BYTES.max(MAX_EXPANSION * self.packed_bytes.get()) {
            return Err(io::Error::other(format!(
                "the {method} data is over the limit of unpacking to {MAX_EXPANSION} times its size; \
                 if you trust it, pipe it through {method} -dc"
            )));
        }
        Ok(length)
    }
}
