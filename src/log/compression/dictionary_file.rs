//! A dictionary's file. It holds two copies, each with its own header and in separate disk blocks. One valid copy is
//! enough.

use crate::base::{COMPRESSED_FORMAT_VERSION, Result, unless_damaged};
use crate::fs::{Access, File, Folder, SyncPoint};
use crate::log::FileId;
use crate::log::codec::{Decoder, Encode};
use crate::log::encryption::{Cipher, Purpose};
use crate::log::header::{self, FileHeader, read_section};
use crate::sys::checksum::crc32c;

const BLOCK: u64 = 4 << 10;
/// A sanity limit, far above the size of any trained dictionary.
const MAX_FILE_LEN: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryFile {
    /// The position is the end of the log when the dictionary was trained. The tag is its number and 32 random bits.
    pub id: FileId,
    pub len: u64,
}

/// Describes the values that a dictionary was trained on. A dictionary contains pieces of those values, so this is used
/// to detect that one of them has been deleted or overwritten.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sources {
    /// The training values all have a key hash below this.
    pub hashes_end: u64,
    /// No training value was written after this time.
    pub written_by: u64,
    /// The sum of the digests of all values that met those two conditions.
    pub digest: u64,
}

impl Sources {
    const LEN: usize = 24;

    fn encode(sources: Option<Self>) -> Vec<u8> {
        sources.map_or([0; 3], |it| [it.hashes_end, it.written_by, it.digest]).map(u64::to_le_bytes).concat()
    }

    /// Zeros stand for unknown sources.
    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut bytes = Decoder(bytes);
        let sources = Self { hashes_end: bytes.u64()?, written_by: bytes.u64()?, digest: bytes.u64()? };
        (sources.hashes_end != 0).then_some(sources)
    }
}

/// What a dictionary's file holds.
pub struct Contents {
    pub dictionary: Vec<u8>,
    pub sources: Option<Sources>,
}

impl Contents {
    /// The contents that an encrypted store writes in place of these. The sources are sealed with the dictionary.
    pub(super) fn seal(&self, cipher: &Cipher, id: FileId) -> Result<Self> {
        let bytes = [&Sources::encode(self.sources)[..], &self.dictionary].concat();
        Ok(Self { dictionary: cipher.seal(Purpose::Dictionary(id), &bytes)?, sources: None })
    }

    pub(super) fn open(mut self, cipher: &Cipher, id: FileId) -> Option<Self> {
        let (sources, dictionary) =
            cipher.open(Purpose::Dictionary(id), &mut self.dictionary)?.split_at_checked(Sources::LEN)?;
        Some(Self { dictionary: dictionary.to_vec(), sources: Sources::decode(sources) })
    }
}

impl DictionaryFile {
    pub fn new(id: FileId, len: u64) -> Option<Self> {
        let is_sane = (1..=MAX_FILE_LEN).contains(&len) && len.is_multiple_of(2 * BLOCK) && id.position >> 62 == 0;
        (is_sane && id.dictionary_number() != 0).then_some(Self { id, len })
    }

    /// Returns the largest dictionary size whose file fits in `len` bytes. If no file fits, uses the smallest possible
    /// file.
    pub fn capacity_within(len: u64) -> usize {
        ((len / 2 / BLOCK).max(1) * BLOCK - header::LEN) as usize - Sources::LEN
    }

    pub fn len_for(dictionary: &[u8]) -> u64 {
        2 * (header::LEN + dictionary.len() as u64).next_multiple_of(BLOCK)
    }

    pub fn name(&self) -> String {
        self.id.dictionary_name()
    }

    pub fn encode(&self, bytes: &mut Vec<u8>) {
        self.id.encode(bytes);
        bytes.put_varint(self.len);
    }

    pub fn decode(bytes: &mut Decoder<'_>) -> Option<Self> {
        Self::new(FileId::decode(bytes)?, bytes.varint()?)
    }

    /// Creates or replaces the file, atomically and durably.
    pub fn write(folder: &Folder, store_id: u64, id: FileId, contents: &Contents) -> Result<Self> {
        let Contents { dictionary, sources } = contents;
        let file = Self { id, len: Self::len_for(dictionary) };
        let padded_len = (file.len / 2 - header::LEN) as usize;
        let mut padded = dictionary.clone();
        if dictionary.len() + Sources::LEN <= padded_len {
            padded.resize(padded_len - Sources::LEN, 0);
            padded.extend(Sources::encode(*sources));
        }
        padded.resize(padded_len, 0);
        let fields = [id.position, id.tag, dictionary.len() as u64, crc32c([&padded]).into(), 0];
        let header = FileHeader { store_id, fields }.encode_as(header::DICTIONARY, COMPRESSED_FORMAT_VERSION);
        folder.replace_durably(
            &file.name(),
            &[header, padded].concat().repeat(2),
            (SyncPoint::Dictionary, SyncPoint::DictionaryName),
        )?;
        Ok(file)
    }

    pub fn read(&self, folder: &Folder, store_id: u64) -> Result<Contents> {
        let file = folder.file(&self.name(), Access::Read)?;
        self.read_copy(&file, store_id, 0)
            .or_else(|error| self.read_copy(&file, store_id, self.len / 2).map_err(|_| error))
    }

    /// Fails unless both copies are valid.
    pub fn check(&self, folder: &Folder, store_id: u64) -> Result<()> {
        let file = folder.file(&self.name(), Access::Read)?;
        [0, self.len / 2].into_iter().try_for_each(|offset| self.read_copy(&file, store_id, offset).map(drop))
    }

    /// Repairs the file in `folder` if it is damaged and `source` has a valid copy. Damage that it cannot repair is not
    /// an error.
    pub fn mend(&self, folder: &Folder, source: &Folder, store_id: u64) -> Result<()> {
        let mended = self.check(folder, store_id).or_else(|error| match error.damage() {
            Some(_) => Self::write(folder, store_id, self.id, &self.read(source, store_id)?).map(drop),
            None => Err(error),
        });
        unless_damaged(mended).map(drop)
    }

    fn read_copy(&self, file: &File, store_id: u64, offset: u64) -> Result<Contents> {
        let FileHeader { store_id: owner, fields: [position, tag, len, checksum, _] } =
            FileHeader::read_at(file, header::DICTIONARY, offset)?;
        let padded_len = self.len / 2 - header::LEN;
        if owner != store_id || (FileId { position, tag }) != self.id || len > padded_len {
            return Err(file.damaged(offset, "the header is that of another dictionary"));
        }
        let mut dictionary = read_section(file, offset + header::LEN, padded_len, checksum)?;
        let padding = dictionary.split_off(len as usize);
        let sources = padding.last_chunk::<{ Sources::LEN }>().and_then(|bytes| Sources::decode(bytes));
        Ok(Contents { dictionary, sources })
    }
}
