//! Reading the next piece of the log, and giving each of its commits a time.

use std::collections::VecDeque;
use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_64;

use super::entry::{Entry, Extent, Files, Mark, ObjectId};
use super::layout::Layout;
use super::place::Place;
use super::replica::Replica;
use super::store_on_disk::StoreOnDisk;
use super::uploads::Uploads;
use crate::base::Result;
use crate::base::units::MIB;
use crate::fs::Access;
use crate::log::compression::DictionaryChange;
use crate::log::{BlobRef, Kind, Record, Scanner, Segment, header};
use crate::sys::wall_clock_ms;

/// A piece ends at the first commit after this size. In a longer commit, it ends at the first record after twice this size.
const PIECE_BYTES: u64 = 8 * MIB;
/// Enough for hours without a reachable target.
const MAX_SIGHTINGS: usize = 100_000;

/// Where the log ended at recent times. A commit after such a position was made after that time.
///
/// A record's write time is not enough to place its commit: a change of TTL keeps the old write time, and clocks go back.
#[derive(Default)]
pub struct Sightings(VecDeque<Mark>);

impl Sightings {
    pub fn look(&mut self, store: &StoreOnDisk) {
        let time = wall_clock_ms();
        let Some(position) = store.tail() else { return };
        while self.0.back().is_some_and(|last| last.position >= position) || self.0.len() >= MAX_SIGHTINGS {
            self.0.pop_back();
        }
        self.0.push_back(Mark { time, position });
    }

    pub fn forget_before(&mut self, position: u64) {
        while self.0.get(1).is_some_and(|next| next.position <= position) {
            self.0.pop_front();
        }
    }

    fn earliest_time_of(&self, commit_end: u64) -> u64 {
        let earlier = self.0.partition_point(|sighting| sighting.position < commit_end);
        earlier.checked_sub(1).map_or(0, |last| self.0[last].time)
    }
}

pub struct Piece {
    pub entry: Entry,
    pub buffer: Vec<u8>,
    /// The segment in which the piece ends.
    pub segment: Arc<Segment>,
}

pub struct PieceReader<'a> {
    pub replica: &'a Replica,
    pub store: &'a StoreOnDisk,
    pub layout: &'a Layout,
    pub sightings: &'a Sightings,
    pub uploads: &'a mut Uploads,
}

impl PieceReader<'_> {
    /// Reads the synced records after the layout's end, which is in `segment`, and uploads the files that they refer to.
    pub fn read(mut self, segment: Arc<Segment>) -> Result<Piece> {
        let Layout { chain, first_time, end, commit, .. } = *self.layout;
        let entry = Entry {
            source: self.store.identity,
            chain,
            previous_time: first_time,
            end,
            marks: Vec::new(),
            files: Files::new(),
            base: None,
        };
        let mut piece = Piece { entry, buffer: Replica::new_entry_buffer(), segment };
        piece.buffer.reserve((self.store.synced - end.position()).min(PIECE_BYTES + MIB) as usize);
        let mut state =
            PieceState { time: commit.time, now: wall_clock_ms(), file_bytes: 0, extent_start: piece.buffer.len() };
        while let Some(next) = self.read_records(&mut piece, &mut state)? {
            self.finish_extent(&mut piece, &mut state);
            piece.segment = next;
            let file = self.store.folder.file(&piece.segment.id.segment_name(), Access::Read)?;
            piece.buffer.extend(file.read_vec(0, header::LEN)?);
            piece.entry.end = Place::at_start(self.store.store_id(), &piece.segment);
        }
        self.finish_extent(&mut piece, &mut state);
        Ok(piece)
    }

    /// Reads records from one segment. Returns the next segment if it stops at a seal.
    fn read_records(&mut self, piece: &mut Piece, state: &mut PieceState) -> Result<Option<Arc<Segment>>> {
        let Piece { entry, buffer, segment } = piece;
        let mut scanner = Scanner::new(entry.end.position()..segment.readable_end(self.store.synced)?);
        while entry.end.position() < self.store.synced {
            let limit = if entry.ends_with_commit() { PIECE_BYTES } else { 2 * PIECE_BYTES };
            if buffer.len() as u64 + state.file_bytes >= limit {
                break;
            }
            let position = scanner.position;
            let record = scanner.next(segment)?.ok_or_else(|| segment.no_record_at(position))?;
            buffer.extend_from_slice(&record.bytes);
            entry.end.advance(&record);
            state.file_bytes += self.upload_file_of(segment, &record, &mut entry.files)?;
            let header = record.header();
            let is_seal = header.kind == Kind::SEAL;
            state.time = state.time.max(header.written_at);
            if !header.continues {
                let commit_end = if is_seal { segment.limit() + header::LEN } else { record.end() };
                state.time = state.time.max(self.sightings.earliest_time_of(commit_end)).min(state.now);
                entry.marks.pop_if(|last| last.time == state.time);
                entry.marks.push(Mark { time: state.time, position: commit_end });
            }
            if is_seal {
                return self.store.open_segment(segment.successor(&record)?).map(Some);
            }
        }
        Ok(None)
    }

    /// Lists the blob or the dictionary that a record refers to, and returns how many bytes it had to upload.
    fn upload_file_of(&mut self, segment: &Segment, record: &Record<'_>, files: &mut Files) -> Result<u64> {
        let (name, len) = match record.header().kind {
            Kind::PUT_BLOB => {
                let blob = BlobRef::of_record(segment, record.position, record.value())?;
                (blob.id.blob_name(), blob.file_len())
            }
            Kind::DICTIONARY => match DictionaryChange::decode(record.value()) {
                Some(DictionaryChange::Add(file)) => (file.name(), file.len),
                _ => return Ok(0),
            },
            _ => return Ok(0),
        };
        // List a file again even if the replica has it. A base can have a file before its commit, and a standby that
        // started from that base has left the file out.
        let (extents, uploaded) = match self.layout.files.get(&name) {
            Some(extents) => (extents.clone(), 0),
            None => (self.uploads.upload_file(self.replica, &self.store.folder, &name, len)?, len),
        };
        files.insert(name, extents);
        Ok(uploaded)
    }

    /// Lists the bytes that have been read from the current segment.
    fn finish_extent(&self, piece: &mut Piece, state: &mut PieceState) {
        let start = std::mem::replace(&mut state.extent_start, piece.buffer.len());
        let bytes = &piece.buffer[start..];
        if bytes.is_empty() {
            return;
        }
        let end = piece.entry.end;
        let extent = Extent {
            object: ObjectId::of_entry(self.uploads.number),
            object_offset: start as u64,
            file_offset: end.position() - end.segment.position - bytes.len() as u64,
            len: bytes.len() as u64,
            checksum: xxh3_64(bytes),
        };
        piece.entry.files.insert(end.segment.segment_name(), vec![extent]);
    }
}

struct PieceState {
    /// The time of the latest commit so far. Times only go back if the replicator's own clock has.
    time: u64,
    now: u64,
    /// The size of the blobs and dictionaries that were uploaded for the piece.
    file_bytes: u64,
    /// Where the current segment's bytes start in the buffer.
    extent_start: usize,
}
