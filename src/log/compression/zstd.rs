//! All that is asked of the zstd library.
//!
//! A frame's header would add ten bytes to each small value, and say only what the record knows. So up to
//! [`BLOCK_LEN`] bytes are stored as the contents of the frame's one block, and the header is made again to read them.

use std::cell::Cell;

use zstd::zstd_safe::{self, CCtx, CDict, DCtx, DDict, zstd_sys};

use super::BLOCK_LEN;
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

thread_local! {
    static COMPRESSING: Cell<Option<CCtx<'static>>> = const { Cell::new(None) };
    static DECOMPRESSING: Cell<Option<(DCtx<'static>, Vec<u8>)>> = const { Cell::new(None) };
}

impl Encoder {
    pub fn new(dictionary: &[u8]) -> Option<Self> {
        CDict::try_create(dictionary, LEVEL).map(Self)
    }
}

impl Decoder {
    pub fn new(dictionary: &[u8]) -> Option<Self> {
        DDict::try_create(dictionary).map(Self)
    }
}

/// Appends the compressed form of `value`. `None` unless that makes `output` no longer than `most` bytes.
pub fn compress_into(output: &mut Vec<u8>, value: &[u8], dictionary: Option<&Encoder>, most: usize) -> Option<()> {
    let start = output.len();
    output.try_reserve_exact(value.len() + MAX_HEADERS_LEN).ok()?;
    output.resize(start + value.len() + MAX_HEADERS_LEN, 0);
    let mut context = COMPRESSING.try_with(Cell::take).ok().flatten().or_else(CCtx::try_create)?;
    let frame_len = match dictionary {
        Some(Encoder(dictionary)) => context.compress_using_cdict(&mut output[start..], value, dictionary),
        None => context.compress(&mut output[start..], value, LEVEL),
    };
    let _ = COMPRESSING.try_with(|kept| kept.set(Some(context)));
    output.truncate(start + frame_len.ok()?);
    if value.len() <= BLOCK_LEN {
        let headers_len = headers_len(&output[start..])?;
        output.drain(start..start + headers_len);
    }
    (output.len() <= most).then_some(())
}

/// How many bytes come before the contents of a frame's block, if it has only one and that is compressed.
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

/// Returns whether `stored` decodes to exactly as many bytes as `value` has room for.
pub fn decompress(stored: &[u8], dictionary: Option<&Decoder>, value: &mut [u8]) -> Result<bool> {
    if stored.len() >= value.len() {
        return Ok(false);
    }
    let kept = DECOMPRESSING.try_with(Cell::take).ok().flatten();
    let (mut context, mut rebuilt) = kept
        .or_else(|| Some((DCtx::try_create()?, Vec::new())))
        .ok_or_else(|| Error::new(ErrorKind::OutOfMemory, "there is no memory to decompress a value"))?;
    let frame = if value.len() <= BLOCK_LEN {
        rebuilt.clear();
        rebuilt.extend(FRAME_START);
        rebuilt.extend((value.len() as u32).to_le_bytes());
        rebuilt.extend(block_header(stored));
        rebuilt.extend_from_slice(stored);
        &rebuilt
    } else {
        stored
    };
    let len = match dictionary {
        Some(Decoder(dictionary)) => context.decompress_using_ddict(value, frame, dictionary),
        None => context.decompress(value, frame),
    };
    let _ = DECOMPRESSING.try_with(|kept| kept.set(Some((context, rebuilt))));
    Ok(len == Ok(value.len()))
}

/// A dictionary of at most `most` bytes for values like these, if they are enough to make one.
pub fn train<'a>(values: impl Iterator<Item = &'a [u8]> + Clone, most: usize) -> Option<Vec<u8>> {
    let (joined, lens): (Vec<u8>, Vec<usize>) =
        (values.clone().collect::<Vec<_>>().concat(), values.map(<[u8]>::len).collect());
    // The library's default tries several lengths of piece. That takes six times as long, for under 1% of space.
    let parameters = zstd_sys::ZDICT_fastCover_params_t {
        k: (most / 16).clamp(64, 1_024) as u32,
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
    let mut dictionary = vec![0; most];
    // SAFETY: the dictionary comes with its length, and the lengths of the values add up to that of `joined`.
    let len = unsafe {
        let (room, count) = (dictionary.as_mut_ptr().cast(), u32::try_from(lens.len()).ok()?);
        zstd_sys::ZDICT_trainFromBuffer_fastCover(room, most, joined.as_ptr().cast(), lens.as_ptr(), count, parameters)
    };
    // An error code is larger than any length.
    dictionary.get(..len).filter(|trained| zstd_safe::get_dict_id(trained).is_some()).map(<[u8]>::to_vec)
}
