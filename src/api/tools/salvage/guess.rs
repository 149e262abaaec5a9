//! Working out from the segments what a lost manifest said.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Findings;
use super::chain::{SegmentsOnDisk, open_segment};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::units::GIB;
use crate::fs::{Access, Folder};
use crate::log::header::{self, Header};
use crate::log::{FileId, Kind, Manifest, Record, Segment, SegmentFiles};

/// A manifest that ends with the last sound commit. `None` if no segment has a sound header.
pub fn guess_manifest(folder: &Arc<Folder>, meter: &mut Meter<'_>) -> Result<Option<Manifest>> {
    let on_disk = SegmentsOnDisk::list(folder)?;
    let header_of = |id: FileId| Header::read(&folder.file(&id.segment_name(), Access::Read)?, header::SEGMENT);
    let Some(Header { store_id, .. }) = on_disk.starting_from(0).find_map(|id| header_of(id).ok()) else {
        return Ok(None);
    };
    let files = SegmentFiles::new(folder.clone(), store_id, false);
    let (mut namespaces, mut segments) = (Namespaces::new(), Vec::new());
    let mut next = on_disk.next(folder, None, 0)?;
    while let Some(id) = next {
        let file_end = id.position + folder.file_len(&id.segment_name())?.unwrap_or(0).clamp(header::LEN, 4 * GIB);
        let segment = open_segment(&files, id, file_end, &mut Findings::default())?;
        let limit = segment.as_ref().map_or(file_end, |segment| segment.limit());
        next = on_disk.next(folder, segment.as_deref(), limit)?;
        let end = match &segment {
            Some(segment) => namespaces.read(segment, next.is_none(), meter)?,
            None => file_end,
        };
        segments.push((id, end - id.position));
    }
    Ok(Some(Manifest {
        store_id,
        hash_seed: folder.random()?,
        id_ceiling: 1,
        next_keyspace: namespaces.next_keyspace,
        expired_through: 0,
        expired_early: Default::default(),
        namespaces: namespaces.keyspaces.into_iter().collect(),
        segments,
        dictionaries: namespaces.is_compressed.then(Vec::new),
    }))
}

struct Namespaces {
    keyspaces: BTreeMap<String, u64>,
    next_keyspace: u64,
    is_compressed: bool,
}

impl Namespaces {
    fn new() -> Self {
        Self { keyspaces: BTreeMap::from([(String::new(), 0)]), next_keyspace: 1, is_compressed: false }
    }

    /// Takes in a segment's namespace records, and returns the position at which it should end.
    fn read(&mut self, segment: &Segment, is_last: bool, meter: &mut Meter<'_>) -> Result<u64> {
        let (mut last_commit, mut seal) = (segment.start(), None);
        Findings::default().read_segment(segment, segment.limit(), meter, |record| {
            self.apply(record);
            if record.label().kind == Kind::SEAL {
                seal = Some(record.end());
            } else if !record.label().continues {
                last_commit = record.end();
            }
            Ok(())
        })?;
        // An earlier segment that lacks its seal has lost its end.
        Ok(if is_last { last_commit } else { seal.unwrap_or(segment.limit()) })
    }

    fn apply(&mut self, record: &Record<'_>) {
        let (label, name) = (record.label(), String::from_utf8_lossy(record.key()));
        self.is_compressed |= label.compressed;
        if label.kind == Kind::BIND_NAMESPACE {
            self.keyspaces.insert(name.into_owned(), label.keyspace);
            self.next_keyspace = self.next_keyspace.max(label.keyspace.saturating_add(1));
        } else if label.kind == Kind::DROP_NAMESPACE {
            self.keyspaces.remove(&*name);
        }
    }
}
