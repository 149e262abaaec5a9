//! Reading every record of a store that may be damaged, and noting what is wrong. It changes nothing.
//!
//! It trusts no hint or checkpoint, and maps nothing, so that a failing device gives errors and not signals.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use crate::engine::{Contents, survey};
use crate::fs::{Access, Disk, Folder};
use crate::log::header::{self, Header};
use crate::log::names::{self, Role};
use crate::log::{
    Control, FileId, Kind, Manifest, Record, Scanner, Segment, SegmentFiles, SegmentSet, Summary, Word, watermark,
};
use crate::progress::Meter;
use crate::state::{Catalog, Change, Context, Ledger, View, find_end};
use crate::tuning::Tuning;
use crate::{Damage, Error, ErrorKind, Result, sys};

pub struct Salvage {
    pub context: Context,
    /// The state that the sound records add up to.
    pub ledger: Ledger,
    pub manifest: Manifest,
    /// Without the manifest, the hashes in hints and in the checkpoint mean nothing.
    pub has_hash_seed: bool,
    pub findings: Findings,
}

#[derive(Default)]
pub struct Findings {
    pub records: u64,
    pub damage: Vec<Damage>,
    /// The stretches of the log that could not be read, each with its segment.
    pub lost: Vec<(FileId, Range<u64>)>,
}

impl Findings {
    /// Notes damage, or a read that the device refused, and passes any other error on.
    pub fn note<T>(&mut self, file: &str, offset: u64, outcome: Result<T>) -> Result<Option<T>> {
        let error = match outcome {
            Ok(value) => return Ok(Some(value)),
            Err(error) => error,
        };
        let is_unreadable = error.raw_os_error().is_some_and(sys::is_device_failure);
        let unreadable = || is_unreadable.then(|| Damage { file: file.into(), offset, problem: error.to_string() });
        self.damage.push(error.damage().cloned().or_else(unreadable).ok_or_else(|| error.clone())?);
        Ok(None)
    }
}

/// Runs `work` on the folder of a store. Writers put off removing files meanwhile, and it is told where their log ends.
pub fn with_store<T>(
    disk: &dyn Disk,
    path: &Path,
    work: impl FnOnce(&Arc<Folder>, Option<&Control>) -> Result<T>,
) -> Result<T> {
    let folder = Arc::new(Folder::open(disk, path, false, 0)?);
    if survey(&folder)? == Contents::Nothing {
        return Err(Folder::no_store_at(folder.path()));
    }
    let Some(control) = Control::open_for_reading(&folder)? else { return work(&folder, None) };
    control.while_loading(|| work(&folder, control.has_other_writers()?.then_some(&control)))
}

pub fn salvage(folder: &Arc<Folder>, writers: Option<&Control>, meter: &mut Meter<'_>) -> Result<Salvage> {
    let mut findings = Findings::default();
    let listed = findings.note(names::MANIFEST, 0, Manifest::read(folder))?;
    let has_hash_seed = listed.is_some();
    let manifest = listed.map_or_else(|| guess_manifest(folder, meter), Ok)?;
    let context = Context::new(folder.clone(), &manifest, false, Tuning::default());
    let mark = findings.note(names::WATERMARK, 0, watermark::read(folder, manifest.store_id))?.flatten();
    let committed = writers.map_or(mark.unwrap_or(0), |control| control.get(Word::Tail)).max(manifest.position());

    let files = context.segment_files();
    let parts = open_segments(&files, &manifest, committed, &mut findings)?;
    let segments: Vec<_> = parts.iter().map(|(segment, _)| segment.clone()).collect();
    let Some(last) = segments.last().cloned() else {
        return Err(folder.damaged(&manifest.segments[0].0.segment_name(), 0, "no segment of the store can be read"));
    };
    meter.expect(parts.iter().map(|(segment, end)| end.min(&segment.limit()) - segment.start()).sum());
    let catalog = Arc::new(Catalog::new(&context, manifest.namespaces.iter().map(|(name, id)| (name.as_str(), *id))));
    let mut ledger =
        Ledger::new(&context, View { files, segments: Arc::new(SegmentSet::new(segments)), catalog }, &manifest);
    for (segment, end) in &parts {
        read_around_damage(segment, *end, &mut findings, meter, |record| {
            apply(&context, &mut ledger, segment, record)
        })?;
    }

    // What lies past the synced position counts up to its first flaw, as it does for an open.
    if writers.is_none() && (last.start()..last.limit()).contains(&committed) && last.reach(committed)? == committed {
        ledger.position = committed;
        last.commit_to(committed);
        ledger.follow(find_end(&context, last.id, committed, meter)?, meter)?;
    }
    Ok(Salvage { context, ledger, manifest, has_hash_seed, findings })
}

/// The segments that hold the log up to `committed`, each with the position that it should reach or be sealed by.
fn open_segments(
    files: &SegmentFiles,
    manifest: &Manifest,
    committed: u64,
    findings: &mut Findings,
) -> Result<Vec<(Arc<Segment>, u64)>> {
    let mut wanted: Vec<(FileId, u64)> = manifest.segments.iter().map(|&(id, len)| (id, id.position + len)).collect();
    wanted.last_mut().into_iter().for_each(|last| last.1 = committed);
    let later = segments_on_disk(&files.folder)?
        .into_iter()
        .filter(|(id, _)| (manifest.position()..committed).contains(&id.position));
    wanted.extend(later.map(|(id, _)| (id, committed)));

    let mut parts: Vec<(Arc<Segment>, u64)> = Vec::new();
    let mut covered = wanted[0].0.position;
    for (place, &(id, end)) in wanted.iter().enumerate() {
        if place >= manifest.segments.len() && id.position > covered {
            note_gap(findings, covered..id.position);
        }
        let next = wanted.get(place + 1).map_or(committed, |(next, _)| next.position);
        covered = next;
        let name = id.segment_name();
        let segment = match findings.note(&name, 0, files.open(id, None))? {
            Some(segment) => {
                covered = segment.limit();
                segment
            }
            // Without its header, a segment can still be read: its salt is nearly always its tag.
            None => match files.folder.file_if_present(&name, Access::Read)? {
                Some(file) if file.len()? > header::LEN => {
                    files.adopt(file, id, (next - id.position + 1).min(1 << 32), id.tag, None)?
                }
                _ => {
                    findings.lost.push((id, id.position..end.min(next)));
                    continue;
                }
            },
        };
        parts.push((segment, end.min(next)));
    }
    if covered < committed {
        note_gap(findings, covered..committed);
    }
    Ok(parts)
}

/// A segment newer than the manifest is missing, so its full name is unknown.
fn note_gap(findings: &mut Findings, positions: Range<u64>) {
    let file = format!("{:016x}-*.log", positions.start);
    findings.damage.push(Damage { file, offset: 0, problem: "the file is missing".into() });
    findings.lost.push((FileId { position: positions.start, tag: 0 }, positions));
}

/// Every segment file with its length, in order. Of two that start at one position, a failed rotation left the shorter.
fn segments_on_disk(folder: &Folder) -> Result<Vec<(FileId, u64)>> {
    let mut found: BTreeMap<u64, (FileId, u64)> = BTreeMap::new();
    for name in folder.list()? {
        if let (Role::Segment(id), Some(len)) = (Role::of(&name), folder.file_len(&name)?)
            && id.position >> 62 == 0
            && found.get(&id.position).is_none_or(|other| other.1 < len)
        {
            found.insert(id.position, (id, len));
        }
    }
    Ok(found.into_values().collect())
}

/// Visits each sound record up to the segment's seal or `end`.
fn read_around_damage(
    segment: &Segment,
    end: u64,
    findings: &mut Findings,
    meter: &mut Meter<'_>,
    mut visit: impl FnMut(&Record<'_>) -> Result<()>,
) -> Result<()> {
    let (name, base, reach) = (segment.id.segment_name(), segment.id.position, segment.reach(end)?);
    let mut scanner = Scanner::new(segment.start()..reach);
    let mut reported = segment.start();
    while scanner.position < reach {
        let position = scanner.position;
        match findings.note(&name, position - base, scanner.next(segment))?.flatten() {
            Some(record) => {
                segment.commit_to(record.end());
                findings.records += 1;
                visit(&record)?;
                if record.label().kind == Kind::SEAL {
                    return meter.advance(record.end() - reported);
                }
            }
            None => {
                scanner.skip_damage(segment);
                let lost_to = if scanner.position < reach { scanner.position } else { end };
                findings.lost.push((segment.id, position..lost_to));
                if scanner.position >= reach {
                    return Ok(());
                }
            }
        }
        if scanner.position - reported > 1 << 20 {
            meter.advance(scanner.position - std::mem::replace(&mut reported, scanner.position))?;
        }
    }
    if reach < end {
        findings.note(&name, 0, Err::<(), _>(segment.damaged(reach, "the file is cut short")))?;
        findings.lost.push((segment.id, reach.max(segment.start())..end));
    }
    meter.advance(scanner.position - reported)
}

fn apply(context: &Context, ledger: &mut Ledger, segment: &Segment, record: &Record<'_>) -> Result<()> {
    let (label, guard) = (record.label(), context.rcu.pin());
    if label.kind.is_put() && label.keyspace >= ledger.next_keyspace {
        // The record that named this namespace is lost.
        ledger.rebind(&format!("recovered-{}", label.keyspace), Some(label.keyspace), record.position, &guard);
    }
    let summary = Summary::new(label, context.hasher.hash(record.key()), record.position, record.bytes.len() as u64);
    ledger.apply(&ledger.view.clone(), &Change { segment, summary, key: record.key(), value: record.value() }, &guard)
}

/// Works out from the segments what a lost manifest said. It ends with the last sound commit.
fn guess_manifest(folder: &Arc<Folder>, meter: &mut Meter<'_>) -> Result<Manifest> {
    let on_disk = segments_on_disk(folder)?;
    let header_of = |(id, _): &(FileId, u64)| {
        Header::read(&folder.file(&id.segment_name(), Access::Read).ok()?, header::SEGMENT).ok()
    };
    let Some(Header { store_id, .. }) = on_disk.iter().find_map(header_of) else {
        return Err(Error::new(
            ErrorKind::Corruption,
            format!("neither the manifest nor any segment of {:?} can be read", folder.path()),
        ));
    };
    let files = SegmentFiles::new(folder.clone(), store_id, false);
    let (mut namespaces, mut next_keyspace, mut segments) = (BTreeMap::from([(String::new(), 0)]), 1, Vec::new());
    for (place, &(id, file_len)) in on_disk.iter().enumerate() {
        let Ok(segment) = files.open(id, None) else {
            segments.push((id, file_len.clamp(header::LEN, 1 << 32)));
            continue;
        };
        let (mut end, is_last) = (segment.start(), place + 1 == on_disk.len());
        let mut is_sealed = false;
        read_around_damage(&segment, segment.reach(u64::MAX)?.max(end), &mut Findings::default(), meter, |record| {
            let (label, name) = (record.label(), String::from_utf8_lossy(record.key()));
            match label.kind {
                Kind::BIND_NAMESPACE => {
                    namespaces.insert(name.into_owned(), label.keyspace);
                    next_keyspace = next_keyspace.max(label.keyspace.saturating_add(1));
                }
                Kind::DROP_NAMESPACE => _ = namespaces.remove(&*name),
                kind => is_sealed = kind == Kind::SEAL,
            }
            if !label.continues || is_sealed {
                end = record.end();
            }
            Ok(())
        })?;
        segments.push((id, if is_sealed || is_last { end - id.position } else { file_len.min(segment.capacity) }));
    }
    let namespaces = namespaces.into_iter().collect();
    Ok(Manifest {
        store_id,
        hash_seed: folder.random()?,
        id_ceiling: 1,
        next_keyspace,
        expired_through: 0,
        namespaces,
        segments,
    })
}
