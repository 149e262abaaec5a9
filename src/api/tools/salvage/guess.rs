//! Reconstructs a lost manifest from the segments.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Findings;
use super::chain::{SegmentsOnDisk, open_segment};
use crate::base::Result;
use crate::base::progress::Meter;
use crate::base::units::GIB;
use crate::fs::{Access, Folder};
use crate::log::header::{self, FileHeader};
use crate::log::{Encryption, Eviction, Extensions, FileId, Kind, Manifest, Record, Segment, SegmentFiles, names};

/// A manifest that ends with the last sound commit. `None` if no segment has a sound header.
pub fn guess_manifest(folder: &Arc<Folder>, meter: &mut Meter<'_>) -> Result<Option<Manifest>> {
    let on_disk = SegmentsOnDisk::list(folder)?;
    let header_of = |id: FileId| FileHeader::read(&folder.file(&id.segment_name(), Access::Read)?, header::SEGMENT);
    let Some(FileHeader { store_id, .. }) = on_disk.starting_from(0).find_map(|id| header_of(id).ok()) else {
        return Ok(None);
    };
    let files = SegmentFiles::as_stored(folder.clone(), store_id);
    let mut recovered_fields = RecoveredFields::new(folder.status(&names::keys_name(store_id))?.is_some());
    let mut segments = Vec::new();
    let mut next = on_disk.next(folder, None, 0)?;
    while let Some(id) = next {
        let file_end = id.position + folder.file_len(&id.segment_name())?.unwrap_or(0).clamp(header::LEN, 4 * GIB);
        let segment = open_segment(&files, id, file_end, &mut Findings::default())?;
        let limit = segment.as_ref().map_or(file_end, |segment| segment.limit());
        next = on_disk.next(folder, segment.as_deref(), limit)?;
        if let Some(successor) = next
            && is_spare(folder, &on_disk, successor)?
        {
            next = None;
        }
        let end = match &segment {
            Some(segment) => recovered_fields.read(segment, next.is_none(), meter)?,
            None => file_end,
        };
        segments.push((id, end - id.position));
    }
    Ok(Some(Manifest {
        store_id,
        hash_seed: folder.random()?,
        id_ceiling: 1,
        next_keyspace: recovered_fields.next_keyspace,
        expired_through: 0,
        expired_early: Default::default(),
        namespaces: recovered_fields.keyspaces.into_values().collect(),
        segments,
        dictionaries: recovered_fields.is_compressed.then(Vec::new),
        extensions: Extensions {
            evicted_before: recovered_fields.evicted_before,
            is_encrypted: recovered_fields.is_encrypted,
        },
    }))
}

/// Whether this is the last segment and has no records. A writer creates such a spare before it seals the active one.
fn is_spare(folder: &Folder, on_disk: &SegmentsOnDisk, id: FileId) -> Result<bool> {
    if on_disk.starting_from(id.position + 1).next().is_some() {
        return Ok(false);
    }
    let file = folder.file(&id.segment_name(), Access::Read)?;
    let mut is_blank = true;
    file.read_chunks(header::LEN..file.len()?, |chunk, _| {
        is_blank &= chunk.iter().all(|&byte| byte == 0);
        Ok(())
    })?;
    Ok(is_blank)
}

/// The manifest's fields, as far as they can be recovered from the records.
struct RecoveredFields {
    /// The stored name and the keyspace of each namespace.
    keyspaces: BTreeMap<Arc<str>, (String, u64)>,
    next_keyspace: u64,
    is_compressed: bool,
    is_encrypted: bool,
    evicted_before: u64,
}

impl RecoveredFields {
    fn new(is_encrypted: bool) -> Self {
        Self {
            keyspaces: BTreeMap::from([("".into(), (String::new(), 0))]),
            next_keyspace: 1,
            is_compressed: false,
            is_encrypted,
            evicted_before: 0,
        }
    }

    /// Reads a segment's records, and returns the position at which the segment should end.
    fn read(&mut self, segment: &Segment, is_last: bool, meter: &mut Meter<'_>) -> Result<u64> {
        let mut last_commit = segment.start();
        let mut seal = None;
        Findings::default().read_segment(segment, segment.limit(), meter, |record| {
            self.apply(record);
            if record.header().kind == Kind::SEAL {
                seal = Some(record.end());
            } else if !record.header().continues {
                last_commit = record.end();
            }
            Ok(())
        })?;
        // Every segment but the last should have a seal. If it has none, its end is lost.
        Ok(if is_last { last_commit } else { seal.unwrap_or(segment.limit()) })
    }

    fn apply(&mut self, record: &Record<'_>) {
        let header = record.header();
        let stored = String::from_utf8_lossy(record.key());
        self.is_encrypted |= header.encrypted;
        let encryption = if self.is_encrypted { Encryption::Keyless } else { Encryption::Off };
        let name = || encryption.read_name(&stored, None).map_or_else(|| stored.as_ref().into(), |name| name.text);
        self.is_compressed |= header.compressed;
        if header.kind == Kind::BIND_NAMESPACE {
            self.keyspaces.insert(name(), (stored.to_string(), header.keyspace));
            self.next_keyspace = self.next_keyspace.max(header.keyspace.saturating_add(1));
        } else if header.kind == Kind::DROP_NAMESPACE {
            self.keyspaces.remove(&name());
        } else if header.kind == Kind::EVICT {
            self.evicted_before =
                self.evicted_before.max(Eviction::decode(record.value()).map_or(0, |eviction| eviction.before));
        }
    }
}
