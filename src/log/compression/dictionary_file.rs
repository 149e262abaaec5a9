//! A dictionary's file. It holds two copies, each with a header and in blocks of its own, and either will do.

use crate::base::{COMPRESSED_FORMAT_VERSION, Result};
use crate::fs::{Access, File, Folder, SyncPoint};
use crate::log::FileId;
use crate::log::codec::{Decoder, Encode};
use crate::log::header::{self, Header, read_section};
use crate::sys::checksum::crc32c;

const BLOCK: u64 = 4 << 10;
/// Far more than training makes.
const MAX_FILE_LEN: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DictionaryFile {
    /// Where the log ended when it was trained, and its number above 32 random bits.
    pub id: FileId,
    pub len: u64,
}

impl DictionaryFile {
    pub fn new(id: FileId, len: u64) -> Option<Self> {
        let is_sane = (1..=MAX_FILE_LEN).contains(&len) && len.is_multiple_of(2 * BLOCK) && id.position >> 62 == 0;
        (is_sane && id.dictionary_number() != 0).then_some(Self { id, len })
    }

    /// The longest dictionary whose file has at most `len` bytes, or else fills the shortest file.
    pub fn capacity_within(len: u64) -> usize {
        ((len / 2 / BLOCK).max(1) * BLOCK - header::LEN) as usize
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
    pub fn write(folder: &Folder, store_id: u64, id: FileId, dictionary: &[u8]) -> Result<Self> {
        let (file, mut padded) = (Self { id, len: Self::len_for(dictionary) }, dictionary.to_vec());
        padded.resize((file.len / 2 - header::LEN) as usize, 0);
        let fields = [id.position, id.tag, dictionary.len() as u64, crc32c([&padded]).into(), 0];
        let header = Header { store_id, fields }.encode_as(header::DICTIONARY, COMPRESSED_FORMAT_VERSION);
        folder.replace(&file.name(), |file| {
            file.write(&[header, padded].concat().repeat(2), 0)?;
            file.sync(SyncPoint::Dictionary)
        })?;
        folder.sync(SyncPoint::DictionaryName)?;
        Ok(file)
    }

    pub fn read(&self, folder: &Folder, store_id: u64) -> Result<Vec<u8>> {
        let file = folder.file(&self.name(), Access::Read)?;
        self.read_copy(&file, store_id, 0)
            .or_else(|error| self.read_copy(&file, store_id, self.len / 2).map_err(|_| error))
    }

    /// Fails unless both copies are sound.
    pub fn check(&self, folder: &Folder, store_id: u64) -> Result<()> {
        let file = folder.file(&self.name(), Access::Read)?;
        [0, self.len / 2].into_iter().try_for_each(|offset| self.read_copy(&file, store_id, offset).map(drop))
    }

    /// Writes the file in `folder` again if it is damaged there, and a sound copy can be read from `source`.
    pub fn mend(&self, folder: &Folder, source: &Folder, store_id: u64) -> Result<()> {
        let mended = self.check(folder, store_id).or_else(|error| match error.damage() {
            Some(_) => Self::write(folder, store_id, self.id, &self.read(source, store_id)?).map(drop),
            None => Err(error),
        });
        mended.or_else(|error| error.damage().map(drop).ok_or(error))
    }

    fn read_copy(&self, file: &File, store_id: u64, offset: u64) -> Result<Vec<u8>> {
        let Header { store_id: owner, fields: [position, tag, len, checksum, _] } =
            Header::read_at(file, header::DICTIONARY, offset)?;
        let padded_len = self.len / 2 - header::LEN;
        if owner != store_id || (FileId { position, tag }) != self.id || len > padded_len {
            return Err(file.damaged(offset, "the header is that of another dictionary"));
        }
        let mut dictionary = read_section(file, offset + header::LEN, padded_len, checksum)?;
        dictionary.truncate(len as usize);
        Ok(dictionary)
    }
}
