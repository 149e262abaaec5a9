//! Finds the segment files that make up the log. Some may be damaged or missing, and a crash may have left extra files.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::Findings;
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::units::GIB;
use crate::fs::{Access, Folder};
use crate::log::names::Role;
use crate::log::{FileId, Kind, Manifest, Scanner, Segment, SegmentFiles, header};

/// Where a segment's header holds its salt.
const SALT_OFFSET: u64 = 36;

/// A segment, and the position at which its records are expected to end. They end sooner if a seal comes first.
pub struct Part {
    pub segment: Arc<Segment>,
    pub end: u64,
}

/// The segment files in a folder, whether or not they belong to the log.
pub struct SegmentsOnDisk(BTreeSet<FileId>);

impl SegmentsOnDisk {
    pub fn list(folder: &Folder) -> Result<Self> {
        let segment = |name: &String| match Role::of(name) {
            Role::Segment(id) if id.position >> 62 == 0 => Some(id),
            _ => None,
        };
        Ok(Self(folder.list()?.iter().filter_map(segment).collect()))
    }

    pub fn starting_from(&self, position: u64) -> impl Iterator<Item = FileId> {
        self.0.range(FileId { position, tag: 0 }..).copied()
    }

    /// The next segment of the log: the first one that starts at or after `position`.
    ///
    /// A failed segment rotation leaves two files with the same position. The seal of the previous segment names the
    /// right one. If there is no seal, the longer file is chosen.
    pub fn next(&self, folder: &Folder, previous: Option<&Segment>, position: u64) -> Result<Option<FileId>> {
        let Some(first) = self.starting_from(position).next() else { return Ok(None) };
        let candidates: Vec<FileId> =
            self.starting_from(position).take_while(|id| id.position == first.position).collect();
        let tag_in_seal = match previous {
            Some(previous) if candidates.len() > 1 => successor_tag(previous)?,
            _ => None,
        };
        let rank = |id: FileId| Ok((Some(id.tag) == tag_in_seal, folder.file_len(&id.segment_name())?, id));
        Ok(candidates.into_iter().map(rank).collect::<Result<Vec<_>>>()?.into_iter().max().map(|(.., id)| id))
    }
}

fn successor_tag(segment: &Segment) -> Result<Option<u64>> {
    let mut tag = None;
    Findings::default().read_segment(segment, segment.limit(), &mut Meter::default(), |record| {
        tag = record.number().filter(|_| record.header().kind == Kind::SEAL);
        Ok(())
    })?;
    Ok(tag)
}

/// Opens the segments that hold the log up to `committed`: those of the manifest, and those that follow them.
pub fn open_parts(
    files: &SegmentFiles,
    manifest: &Manifest,
    committed: u64,
    findings: &mut Findings,
) -> Result<Vec<Part>> {
    let on_disk = SegmentsOnDisk::list(&files.folder)?;
    let mut parts = Vec::<Part>::new();
    let Some((&(mut id, mut known_len), sealed)) = manifest.segments.split_last() else { return Ok(parts) };
    for &(id, len) in sealed {
        let end = id.position + len;
        if let Some(segment) = open_segment(files, id, end, findings)? {
            parts.push(Part { segment, end });
        }
    }
    loop {
        // If the segment's header is damaged, assume that it extends to the start of the next file.
        let next_file = on_disk.starting_from(id.position + known_len).next();
        let guessed_limit = next_file.map_or(committed, |next| next.position.min(committed));
        let segment = open_segment(files, id, guessed_limit, findings)?;
        let limit = segment.as_ref().map_or(guessed_limit, |segment| segment.limit());
        let next = on_disk.next(&files.folder, segment.as_deref(), limit)?.filter(|next| next.position < committed);
        if let Some(segment) = segment {
            parts.push(Part { segment, end: limit.min(committed) });
        }

        let resumes_at = next.map_or(committed, |next| next.position);
        if limit < resumes_at {
            // The manifest does not list the file, so its full name is unknown.
            findings.note_problem(&format!("{limit:016x}-*.log"), 0, "the file is missing");
            findings.lost.push((FileId { position: limit, tag: 0 }, limit..resumes_at));
        }
        let Some(next) = next else { return Ok(parts) };
        (id, known_len) = (next, header::LEN);
    }
}

/// Opens a segment whose records end at or before `end`, even if its header is damaged. Returns `None` if the whole
/// segment is lost.
pub fn open_segment(
    files: &SegmentFiles,
    id: FileId,
    end: u64,
    findings: &mut Findings,
) -> Result<Option<Arc<Segment>>> {
    let segment = match findings.note(&id.segment_name(), 0, files.open(id, None))? {
        Some(segment) => Some(segment),
        None => open_without_header(files, id, (end - id.position).min(4 * GIB))?,
    };
    if segment.is_none() {
        findings.lost.push((id, id.position..end));
    }
    Ok(segment)
}

/// Opens a segment with a damaged header by guessing its checksum salt. It tries the salt in the header first, and then
/// the tag in the file's name. The two are equal, except in a copy that a backup has renamed.
fn open_without_header(files: &SegmentFiles, id: FileId, capacity: u64) -> Result<Option<Arc<Segment>>> {
    let name = id.segment_name();
    if files.folder.file_len(&name)? <= Some(header::LEN) {
        return Ok(None);
    }
    let with_salt = |salt| files.adopt(files.open_file(id)?, id, capacity, salt, None);
    let mut salt = [0; 8];
    if files.folder.file(&name, Access::Read)?.read(&mut salt, SALT_OFFSET).is_ok() {
        let segment = with_salt(u64::from_le_bytes(salt))?;
        if Scanner::new(segment.start()..segment.readable_end(u64::MAX)?).next(&segment).is_ok() {
            return Ok(Some(segment));
        }
    }
    with_salt(id.tag).map(Some)
}
