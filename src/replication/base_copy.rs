//! Making a base. Both kinds refer to the bytes that the replica already has, and upload only the rest.

use std::collections::{HashMap, HashSet};

use super::Notify;
use super::entry::{Base, Entry, Extent, Files, Mark, SmallFiles, file_len};
use super::layout::Layout;
use super::place::Place;
use super::replica::Replica;
use super::store_on_disk::{StoreOnDisk, have_other_settings, replica_id};
use super::uploads::{Uploads, has_extent};
use crate::base::{Result, unless_damaged};
use crate::fs::{Access, File};
use crate::log::blob::file_len_for;
use crate::log::header::{self, FileHeader};
use crate::log::names::Role;
use crate::log::{FileId, Kind, Manifest, Scanner, Segment};
use crate::sys::wall_clock_ms;

/// A run of at least [`MERGED_RUN`] extents below this size is uploaded again as one, so that a restore needs few requests.
const SMALL_EXTENT_BYTES: u64 = 32 << 10;
const MERGED_RUN: usize = 16;
/// With more extents than this, larger ones are merged too, which bounds the memory of the replicator.
const MANY_EXTENTS: usize = 50_000;

/// A base that starts a new chain, because the store's log does not continue the replica's. A busy store may remove a file
/// during the copy. The copy is then tried again, and keeps what it has done.
pub struct FirstBase {
    /// The segments, with their lengths, whose extents in `Uploads` are known to match.
    finished: HashSet<(FileId, u64)>,
    /// See [`Base::gap_start`].
    gap_start: u64,
    notify: Notify,
}

impl FirstBase {
    pub fn new(notify: Notify) -> Self {
        Self { finished: HashSet::new(), gap_start: u64::MAX, notify }
    }

    /// `previous` is the replica's state so far. Its bytes are used again where they equal the store's.
    pub fn copy(
        &mut self,
        replica: &Replica,
        store: &mut StoreOnDisk,
        previous: Option<&Layout>,
        uploads: &mut Uploads,
    ) -> Result<Entry> {
        // A file is removed only after a manifest has made it obsolete. So if the manifest after the listing is not past
        // `end`, the listing has every file that the commit at `end` needs.
        let (end, time, names) = loop {
            let (end, time) = (store.synced, wall_clock_ms());
            let names = store.folder.list()?;
            store.refresh()?;
            if (store.manifest.position()..=store.synced).contains(&end) {
                break (end, time, names);
            }
        };
        let mut files = Files::new();
        for name in names {
            let extents = match previous.and_then(|previous| previous.files.get(&name)) {
                _ if !matches!(Role::of(&name), Role::Blob(_) | Role::Dictionary(_)) => continue,
                Some(extents) => extents.clone(),
                None => match complete_len(&store.folder.file(&name, Access::Read)?, Role::of(&name))? {
                    Some(len) => uploads.upload_file(replica, &store.folder, &name, len)?,
                    None => continue,
                },
            };
            files.insert(name, extents);
        }
        let segments = segments_up_to(store, end)?;
        for &(id, len) in &segments {
            let segment = store.segments.open(id, None)?;
            let name = replica_id(&segment).segment_name();
            if !self.finished.contains(&(id, len)) {
                let extents = self.copy_segment(replica, store, (&segment, len), previous, uploads)?;
                uploads.files.insert(name.clone(), extents);
                self.finished.retain(|(other, _)| other.position != id.position);
                self.finished.insert((id, len));
            }
            files.insert(name.clone(), uploads.files[&name].clone());
        }
        let last = store.segments.open(segments[segments.len() - 1].0, None)?;
        Ok(Entry {
            source: store.identity,
            chain: store.folder.random()?,
            previous_time: previous.map_or(0, |previous| previous.first_time),
            end: Place::at(store.store_id(), &last, end)?,
            marks: vec![Mark { time, position: end }],
            files,
            base: Some(Base {
                small_files: store.small_files.clone(),
                file_mode: store.file_mode,
                former_sources: previous.map_or(Vec::new(), |previous| previous.former_sources_for(store.identity)),
                gap_start: self.gap_start.min(time),
            }),
        })
    }

    fn copy_segment(
        &mut self,
        replica: &Replica,
        store: &StoreOnDisk,
        (segment, len): (&Segment, u64),
        previous: Option<&Layout>,
        uploads: &Uploads,
    ) -> Result<Vec<Extent>> {
        let name = replica_id(segment).segment_name();
        let file = store.folder.file(&segment.id.segment_name(), Access::Read)?;
        let mut extents = Vec::new();
        for extent in
            uploads.files.get(&name).or(previous.and_then(|previous| previous.files.get(&name))).into_iter().flatten()
        {
            if !has_extent(&file, len, extent)? {
                break;
            }
            extents.push(*extent);
        }
        let start = file_len(&extents);
        if start < len {
            self.inspect(
                segment,
                start.max(header::LEN),
                len,
                previous.map_or(u64::MAX, |previous| previous.commit.time),
            )?;
            extents.push(uploads.upload_range(replica, &store.folder, &file, start..len)?);
        }
        Ok(extents)
    }

    /// Reads the records that are about to be uploaded, to find damage and the first write that the replica has missed.
    fn inspect(&mut self, segment: &Segment, start: u64, end: u64, replicated_until: u64) -> Result<()> {
        let mut scanner = Scanner::new(segment.id.position + start..segment.id.position + end);
        loop {
            match scanner.next(segment) {
                Ok(None) => return Ok(()),
                Ok(Some(record)) if record.header().written_at > replicated_until => {
                    self.gap_start = self.gap_start.min(record.header().written_at);
                }
                Ok(Some(_)) => {}
                // The rest of a damaged store is worth copying all the more.
                Err(error) if error.damage().is_some() && error.missing_file().is_none() => {
                    (self.notify)(&format!("the replica gets the store's damage too: {error}"));
                    return Ok(());
                }
                Err(error) => return Err(error),
            }
        }
    }
}

/// Returns `None` for a blob that is still being written. Its header is written last.
fn complete_len(file: &File, role: Role) -> Result<Option<u64>> {
    if matches!(role, Role::Dictionary(_)) {
        return file.len().map(Some);
    }
    let header = unless_damaged(FileHeader::read(file, header::BLOB))?;
    Ok(header.map(|header| file_len_for(header.fields[2])))
}

/// The manifest's segments and those after them, each with its length at the position `end`.
fn segments_up_to(store: &StoreOnDisk, end: u64) -> Result<Vec<(FileId, u64)>> {
    let mut segments = store.manifest.segments.clone();
    while let Some((id, known_len)) = segments.pop() {
        let segment = store.segments.open(id, None)?;
        if end < segment.limit() {
            segments.push((id, end - id.position));
            break;
        }
        let mut scanner = Scanner::new(id.position + known_len..segment.readable_end(end)?);
        let mut next = None;
        while let Some(record) = scanner.next(&segment)? {
            if record.header().kind == Kind::SEAL {
                next = Some(segment.successor(&record)?);
            }
        }
        let next = next.ok_or_else(|| segment.no_record_at(scanner.position))?;
        segments.push((id, scanner.position - id.position));
        segments.push((next, header::LEN));
    }
    Ok(segments)
}

/// A base that continues a chain. It drops the files that compaction has removed, so that restores and standbys need not
/// have them. It can be made once the log has been shipped up to its manifest.
pub struct NextBase {
    manifest: Manifest,
    small_files: SmallFiles,
    /// The blobs and dictionaries that the manifest had made obsolete.
    removed: HashSet<String>,
}

impl NextBase {
    pub fn plan(store: &mut StoreOnDisk, layout: &Layout) -> Result<Self> {
        let present: HashSet<String> = store.folder.list()?.into_iter().collect();
        store.refresh()?;
        let removed = layout.files.keys().filter(|name| !present.contains(*name)).cloned().collect();
        Ok(Self { manifest: store.manifest.clone(), small_files: store.small_files.clone(), removed })
    }

    pub fn is_ready(&self, layout: &Layout) -> bool {
        layout.commit.position == layout.end.position() && layout.commit.position >= self.manifest.position()
    }

    /// False for a promoted standby that still has a segment which its former source had already removed.
    pub fn is_covered_by(&self, layout: &Layout) -> bool {
        let lens: HashMap<u64, u64> = layout
            .files
            .iter()
            .filter_map(|(name, extents)| {
                if let Role::Segment(id) = Role::of(name) { Some((id.position, file_len(extents))) } else { None }
            })
            .collect();
        self.manifest.segments.iter().all(|(id, len)| lens.get(&id.position).is_some_and(|present| present >= len))
    }

    pub fn make(&self, replica: &Replica, store: &StoreOnDisk, layout: &Layout, uploads: &Uploads) -> Result<Entry> {
        let listed: HashSet<u64> = self.manifest.segments.iter().map(|(id, _)| id.position).collect();
        let has_many_extents = layout.files.values().map(Vec::len).sum::<usize>() > MANY_EXTENTS;
        let small_bytes = if has_many_extents { 32 * SMALL_EXTENT_BYTES } else { SMALL_EXTENT_BYTES };
        // Merge only the extents that are newer than the last base, so that no byte is uploaded more than twice.
        let is_small = |extent: &Extent| extent.len < small_bytes && extent.object.entry > layout.base_number;
        let mut files = Files::new();
        for (name, extents) in &layout.files {
            let extents = match Role::of(name) {
                Role::Segment(id) if id.position < self.manifest.position() && !listed.contains(&id.position) => {
                    continue;
                }
                Role::Segment(id) => merge_small_extents(replica, store, id, extents, &is_small, uploads)?,
                _ if self.removed.contains(name) => continue,
                _ => extents.clone(),
            };
            files.insert(name.clone(), extents);
        }
        // Earlier moments must keep the earlier settings. With commits still to ship, the present time would be too late.
        let is_new_moment =
            have_other_settings(&self.small_files, &layout.base.small_files) && store.synced <= layout.end.position();
        let time = if is_new_moment { wall_clock_ms() } else { layout.commit.time };
        Ok(Entry {
            source: store.identity,
            chain: layout.chain,
            previous_time: layout.first_time,
            end: layout.end,
            marks: vec![Mark { time, ..layout.commit }],
            files,
            base: Some(Base {
                small_files: self.small_files.clone(),
                file_mode: store.file_mode,
                former_sources: layout.former_sources_for(store.identity),
                gap_start: 0,
            }),
        })
    }
}

fn merge_small_extents(
    replica: &Replica,
    store: &StoreOnDisk,
    segment: FileId,
    extents: &[Extent],
    is_small: &dyn Fn(&Extent) -> bool,
    uploads: &Uploads,
) -> Result<Vec<Extent>> {
    let mut merged = Vec::new();
    for run in extents.chunk_by(|left, right| is_small(left) && is_small(right)) {
        if run.len() >= MERGED_RUN
            && let Some(file) = store.folder.file_if_present(&store.local_id(segment).segment_name(), Access::Read)?
            && let len = file.len()?
            && run.iter().all(|extent| has_extent(&file, len, extent).unwrap_or(false))
        {
            merged.push(uploads.upload_range(replica, &store.folder, &file, run[0].file_offset..file_len(run))?);
        } else {
            merged.extend(run);
        }
    }
    Ok(merged)
}
