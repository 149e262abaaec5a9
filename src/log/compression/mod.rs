//! Compressed values, and the dictionaries that small ones need.

mod backoff;
#[cfg(feature = "compression")]
mod contexts;
mod dictionaries;
mod dictionary_file;
mod loaded;
mod value;
#[cfg_attr(not(feature = "compression"), path = "without_zstd.rs")]
mod zstd;

pub use backoff::{Backoff, CompressionStats};
pub use dictionaries::{Dictionaries, Dictionary, DictionaryChange, ListedDictionary};
pub use dictionary_file::{Contents, DictionaryFile, Sources};
pub use value::{Compressed, MIN_LEN, compress};
pub use zstd::{Encoder, train};
pub(super) use zstd::{compress_into, decompress};

/// Up to this length, a value is one bare zstd block and may use a dictionary. Blobs are cut into pieces of it.
pub const BLOCK_LEN: usize = 64 << 10;
