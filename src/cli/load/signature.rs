//! Recognises, by their magic numbers, binary formats that users often try to load as text.

/// Enough for every signature.
pub const BYTES: u64 = 512;

const ZIP: &str = "this is a ZIP archive or a workbook (xlsx, ods); save it as CSV, or unpack it";
const TWICE: &str = "this is compressed twice; unpack it once";
const BEFORE_GZIP: &str = "this is compressed with compress, pack or LZH; pipe it through gzip -dc";
const UTF_32: &str = "this is UTF-32; save it as UTF-8";
const LMDB: &str = "this is an LMDB database; pipe mdb_dump of it into load";

/// The offset, the magic bytes and the error message. No text table starts with any of these.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"\x1f\x8b", TWICE),
    (0, b"\x28\xb5\x2f\xfd", TWICE),
    (1, b"\x2a\x4d\x18", TWICE),
    (0, b"\x1f\x9d", BEFORE_GZIP),
    (0, b"\x1f\x1e", BEFORE_GZIP),
    (0, b"\x1f\xa0", BEFORE_GZIP),
    (0, b"\xfd7zXZ\0", "this is compressed with xz; pipe it through xzcat"),
    (4, b"1AY&SY", "this is compressed with bzip2; pipe it through bzcat"),
    (0, b"\x04\x22\x4d\x18", "this is compressed with lz4; pipe it through lz4cat"),
    (0, b"PK\x03\x04", ZIP),
    (0, b"PK\x05\x06", ZIP),
    (0, b"PK\x07\x08", ZIP),
    (0, b"7z\xbc\xaf\x27\x1c", "this is a 7z archive; unpack it"),
    (0, b"Rar!\x1a\x07", "this is a RAR archive; unpack it"),
    (257, b"ustar\x0000", "this is a tar archive; unpack it"),
    (257, b"ustar  \0", "this is a tar archive; unpack it"),
    (0, b"\xd0\xcf\x11\xe0", "this is a workbook (xls) or another Office file; save it as CSV"),
    (0, b"SQLite format 3\0", "this is an SQLite database; export a table with sqlite3 -header -csv"),
    (16, b"\xde\xc0\xef\xbe", LMDB),
    (12, b"\xde\xc0\xef\xbe", LMDB),
    (0, b"PAR1\x15", "this is a Parquet file; export it as CSV or JSON Lines"),
    (0, b"ARROW1\0\0", "this is an Arrow file; export it as CSV or JSON Lines"),
    (0, b"Obj\x01", "this is an Avro file; export it as CSV or JSON Lines"),
    (0, b"%PDF-", "this is a PDF document; export its table as CSV"),
    (0, b"\xff\xfe\0\0", UTF_32),
    (0, b"\0\0\xfe\xff", UTF_32),
];

/// Returns an error message with advice if `start` is the beginning of a known format that cannot be loaded.
pub fn identify(start: &[u8]) -> Option<&'static str> {
    let is_there = |offset: usize, bytes| start.get(offset..).is_some_and(|rest| rest.starts_with(bytes));
    SIGNATURES.iter().find(|&&(offset, bytes, _)| is_there(offset, bytes)).map(|&(_, _, advice)| advice)
}
