//! The wrapper around the zstd library.
//!
//! A zstd frame header would add ten bytes to each small value, and only repeat what the record already says. So for
//! values of up to [`BLOCK_LEN`] bytes, only the contents of the frame's single block are stored. The headers are
//! rebuilt before decompression.

use zstd::zstd_safe::{self, CCtx, CDict, DCtx, DDict, zstd_sys};

use super::BLOCK_LEN;
use super::contexts::Contexts;
use crate::base::{Error, ErrorKind, Result};

const LEVEL: i32 = 3;
const MAX_HEADERS_LEN: usize = 18 + 3;
/// The magic number, and a descriptor that says: one segment, whose length follows in four bytes.
const FRAME_START: [u8; 5] = [0x28, 0xb5, 0x2f, 0xfd, 0xa0];
/// The low bits of a block's header: it is the last, and it is compressed.
const ONLY_BLOCK: u32 = 0b101;

/// A dictionary, made ready for compressing.
pub struct Encoder(CDict<'static>);

/// A dictionary, made ready for decompressing.
pub struct Decoder(DDict<'static>);

static COMPRESSING: Contexts<CCtx<'static>> = Contexts::new();
/// Each context has a buffer in which the frame is rebuilt.
static DECOMPRESSING: Contexts<(DCtx<'static>, Vec<u8>)> = Contexts::new();

pub fn context_bytes() -> usize {
    COMPRESSING.memory_bytes(CCtx::sizeof)
        + DECOMPRESSING.memory_bytes(|(context, buffer)| context.sizeof() + buffer.capacity())
}

impl Encoder {
    pub fn new(dictionary: &[u8]) -> Option<Self> {
        CDict::try_create(dictionary, LEVEL).map(Self)
    }

    pub fn size(&self) -> usize {
        self.0.sizeof()
    }
}

impl Decoder {
    pub fn new(dictionary: &[u8]) -> Option<Self> {
        DDict::try_create(dictionary).map(Self)
    }

    pub fn size(&self) -> usize {
        self.0.sizeof()
    }
}

/// Appends the compressed form of `value`. Returns `None` if that fails, or if `output` is then longer than `max_len`
/// bytes.
pub fn compress_into(output: &mut Vec<u8>, value: &[u8], dictionary: Option<&Encoder>, max_len: usize) -> Option<()> {
    let start = output.len();
    output.try_reserve_exact(value.len() + MAX_HEADERS_LEN).ok()?;
    output.resize(start + value.len() + MAX_HEADERS_LEN, 0);
    let frame_len = COMPRESSING.with(CCtx::try_create, |context| match dictionary {
        Some(Encoder(dictionary)) => context.compress_using_cdict(&mut output[start..], value, dictionary),
        None => context.compress(&mut output[start..], value, LEVEL),
    })?;
    output.truncate(start + frame_len.ok()?);
    if value.len() <= BLOCK_LEN {
        let headers_len = headers_len(&output[start..])?;
        output.drain(start..start + headers_len);
    }
    (output.len() <= max_len).then_some(())
}

/// Returns the length of the frame header plus the block header, or `None` unless the frame is one compressed block.
fn headers_len(frame: &[u8]) -> Option<usize> {
    let descriptor = usize::from(*frame.get(4)?);
    let is_one_segment = descriptor & 0x20 != 0;
    let length_len = [usize::from(is_one_segment), 2, 4, 8][descriptor >> 6];
    let block = 5 + usize::from(!is_one_segment) + [0, 1, 2, 4][descriptor & 3] + length_len;
    let (header, contents) = frame.get(block..)?.split_first_chunk()?;
    (*header == block_header(contents)).then_some(block + header.len())
}

fn block_header(contents: &[u8]) -> [u8; 3] {
    let [low, middle, high, _] = ((contents.len() as u32) << 3 | ONLY_BLOCK).to_le_bytes();
    [low, middle, high]
}

/// Decompresses `stored` into `value`. Returns whether that succeeded and filled `value` exactly.
pub fn decompress(stored: &[u8], dictionary: Option<&Decoder>, value: &mut [u8]) -> Result<bool> {
    if stored.len() >= value.len() {
        return Ok(false);
    }
    let create = || Some((DCtx::try_create()?, Vec::new()));
    let is_exact = DECOMPRESSING.with(create, |(context, rebuilt)| {
        let frame = if value.len() <= BLOCK_LEN {
            rebuilt.clear();
            rebuilt.extend(FRAME_START);
            rebuilt.extend((value.len() as u32).to_le_bytes());
            rebuilt.extend(block_header(stored));
            rebuilt.extend_from_slice(stored);
            rebuilt
        } else {
            stored
        };
        let len = match dictionary {
            Some(Decoder(dictionary)) => context.decompress_using_ddict(value, frame, dictionary),
            None => context.decompress(value, frame),
        };
        len == Ok(value.len())
    });
    is_exact.ok_or_else(|| Error::new(ErrorKind::OutOfMemory, "there is no memory to decompress a value"))
}

/// Trains a dictionary of at most `max_len` bytes on these values. Returns `None` if there is too little data.
pub fn train<'a>(values: impl Iterator<Item = &'a [u8]> + Clone, max_len: usize) -> Option<Vec<u8>> {
    let joined: Vec<u8> = values.clone().collect::<Vec<_>>().concat();
    let lens: Vec<usize> = values.map(<[u8]>::len).collect();
    // By default zstd tries several segment sizes (`k`). That takes six times as long and saves less than 1% of space.
    let parameters = zstd_sys::ZDICT_fastCover_params_t {
        k: (max_len / 16).clamp(64, 1_024) as u32,
        d: 8,
        f: joined.len().max(1).ilog2().clamp(12, 18),
        steps: 0,
        nbThreads: 0,
        splitPoint: 1.0,
        accel: if joined.len() > 1 << 20 { 4 } else { 1 },
        shrinkDict: 0,
        shrinkDictMaxRegression: 0,
        zParams: zstd_sys::ZDICT_params_t { compressionLevel: LEVEL, notificationLevel: 0, dictID: 0 },
    };
    let mut dictionary = vec![0; max_len];
    // SAFETY: the dictionary comes with its length, and the lengths of the values add up to that of `joined`.
    let len = unsafe {
        let (room, count) = (dictionary.as_mut_ptr().cast(), u32::try_from(lens.len()).ok()?);
        zstd_sys::ZDICT_trainFromBuffer_fastCover(
            room,
            max_len,
            joined.as_ptr().cast(),
            lens.as_ptr(),
            count,
            parameters,
        )
    };
    // An error code is larger than any length.
    dictionary.get(..len).filter(|trained| zstd_safe::get_dict_id(trained).is_some()).map(<[u8]>::to_vec)
}
